//! What the `metrics` facade and `serde` are given.

use std::collections::BTreeMap;

use fse_interceptor::{Bitrate, DataSize, FlowConfig, Priority};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use serde_json::json;

use integration_tests::rig::{OTHER, Rig, Source, VIDEO, link};

/// Every series, by its name and labels.
fn scrape(handle: &PrometheusHandle) -> BTreeMap<String, f64> {
    let series = |line: &str| {
        let (name, value) = line.rsplit_once(' ').filter(|_| !line.starts_with('#'))?;
        Some((name.to_owned(), value.parse().unwrap()))
    };
    handle.render().lines().filter_map(series).collect()
}

fn sum(series: &BTreeMap<String, f64>, name: &str) -> f64 {
    series.iter().filter(|(it, _)| it.starts_with(name)).map(|(_, value)| value).sum()
}

#[test]
fn connections_add_up_in_series_that_do_not_name_them_and_leave_the_gauges_when_they_close() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let handle = recorder.handle();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let mut rigs = [link(1000).loss(0.03), link(1000), link(300)].map(Rig::new);
    for rig in &mut rigs {
        rig.add(VIDEO, FlowConfig::new().min(Bitrate::kbps(100)).priority(Priority::High));
        rig.add(OTHER, FlowConfig::new().min(Bitrate::kbps(400)));
    }
    rigs[1].track(VIDEO).source = Source::Fixed(3000);
    rigs.iter_mut().for_each(|rig| rig.run(15.0));

    let series = scrape(&handle);
    let gauges = ["fse_connections{", "fse_limited_connections{", "fse_suspended_flows"];
    assert_eq!(gauges.map(|name| sum(&series, name)), [3.0, 3.0, 1.0], "{series:#?}");
    for state in [
        "connections{state=\"no_feedback\"}",
        "limited_connections{limited_by=\"circuit_breaker\"}",
    ] {
        assert_eq!(series.get(&format!("fse_{state}")), Some(&0.0), "{series:#?}");
    }
    assert!(series["fse_suspensions_total"] >= 1.0 && series["fse_breaker_trips_total"] == 0.0);
    for name in ["estimate_bits_per_second", "loss_ratio", "rtt_seconds", "queuing_delay_seconds"] {
        assert!((39.0..=48.0).contains(&series[&format!("fse_{name}_count")]), "{series:#?}");
        assert!(series[&format!("fse_{name}_sum")] > 0.0);
    }
    let labels = series.keys().filter_map(|name| name.split_once('{')?.1.split('=').next());
    assert!(labels.into_iter().all(|label| ["state", "limited_by", "quantile"].contains(&label)));

    rigs[0].tamper = Box::new(|_, _| Vec::new());
    rigs[0].run(30.0);
    let flows: Vec<_> = rigs.iter().flat_map(|rig| rig.control.stats().flows).collect();
    drop(rigs);
    let series = scrape(&handle);
    assert_eq!(gauges.map(|name| sum(&series, name)), [0.0; 3]);
    assert_eq!(series["fse_breaker_trips_total"], 1.0);
    let counts = flows.iter().map(|it| [it.sent_packets, it.sent_repairs, it.dropped_packets]);
    for (at, name) in ["sent_packets", "repairs", "dropped_packets"].into_iter().enumerate() {
        let total: u64 = counts.clone().map(|counts| counts[at]).sum();
        assert!(total > 0 && series[&format!("fse_{name}_total")] == total as f64, "{name}");
    }
}

#[test]
fn the_stats_serialise_with_their_units_and_an_external_flow_is_found_by_its_id() {
    let mut rig = Rig::new(link(1000));
    rig.add(VIDEO, FlowConfig::new());
    let [first, second] = [Priority::Low, Priority::High]
        .map(|priority| rig.control.external_flow(FlowConfig::new().priority(priority)).unwrap());
    let gone = first.id();
    drop(first);
    second.count(DataSize::bytes(100));
    rig.run(5.0);
    let stats = rig.control.stats();
    assert_eq!(stats.external_flow(second.id()).unwrap().weight.get(), 8.0);
    assert!(stats.external_flow(gone).is_none() && stats.flows[0].id != second.id());

    let value = serde_json::to_value(&stats).unwrap();
    for (path, expected) in [
        ("/state", json!("steady")),
        ("/limited_by", json!(stats.limited_by.to_string())),
        ("/estimate_bps", json!(stats.estimate.as_bps())),
        ("/rtt_s", json!(stats.rtt.unwrap().as_secs_f64())),
        ("/padding_bytes", json!(stats.padding.as_bytes())),
        ("/feedback", json!("twcc")),
        ("/group", json!(null)),
        ("/flows/0/target_bps", json!(stats.flows[0].target.as_bps())),
        ("/external_flows/0/state", json!("idle")),
        ("/external_flows/0/weight", json!(8.0)),
        ("/external_flows/0/id", json!(second.id())),
    ] {
        assert_eq!(value.pointer(path), Some(&expected), "{path} in {value}");
    }
}

#[test]
fn a_connection_that_has_been_silent_for_a_minute_is_in_no_gauge_until_it_sends_again() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let handle = recorder.handle();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let mut rig = Rig::new(link(1000));
    rig.add(VIDEO, FlowConfig::new());
    rig.run(2.0);
    rig.tamper = Box::new(|_, _| Vec::new());
    for (kbps, seconds, connections) in [(0, 55.0, 1.0), (0, 15.0, 0.0), (100, 2.0, 1.0)] {
        rig.track(VIDEO).source = Source::Fixed(kbps);
        rig.run(seconds);
        assert_eq!(sum(&scrape(&handle), "fse_connections{"), connections);
    }
}
