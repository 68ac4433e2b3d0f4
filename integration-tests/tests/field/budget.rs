//! Frame budgets and deadlines, as an application sees them.

use std::time::Duration;

use fse_interceptor::{Algorithm, Builder, DataSize, Flow, FlowConfig, FrameBudget};
use integration_tests::rig::{AUDIO, Reports, Rig, Source, VIDEO, link, secs};

const UNLIMITED: FrameBudget = FrameBudget::AtMost(DataSize::bytes(u64::MAX));

fn bytes(flow: &Flow) -> u64 {
    flow.frame_budget().limit(DataSize::bytes(u64::MAX)).map_or(0, DataSize::as_bytes)
}

fn settled(kbps: u64, config: FlowConfig) -> (Rig, Flow) {
    let mut rig = Rig::new(link(kbps));
    let flow = rig.add(VIDEO, config);
    rig.track(VIDEO).source = Source::Budgeted;
    rig.run(10.0);
    (rig, flow)
}

#[test]
fn on_a_steady_link_the_budget_is_about_a_frame_and_none_is_skipped() {
    let (mut rig, flow) = settled(2000, FlowConfig::new());
    assert!(!rig.run_until(10.0, |_| !(5000..12_000).contains(&bytes(&flow))), "{}", bytes(&flow));
    assert!(rig.kbps(VIDEO, 10.0) > 1940);
}

#[test]
fn the_budget_falls_with_the_first_report_of_a_fade_and_returns_with_the_link() {
    let (mut rig, flow) = settled(4000, FlowConfig::new());
    rig.forward.reconfigure(link(400).queue(fse_net::link::QueueLimit::Packets(999))).unwrap();
    // A round trip of 50 ms, and a report every 100 ms.
    assert!(rig.run_until(0.2, |_| flow.frame_budget() == FrameBudget::Skip));
    rig.run(0.3);
    rig.forward.reconfigure(link(4000)).unwrap();
    assert!(rig.run_until(0.5, |_| bytes(&flow) > 5000));
    rig.run(5.0);
    assert!(rig.control.stats().flows[0].dropped_packets == 0 && !flow.take_key_frame_request());
}

#[test]
fn only_a_least_frame_now_and_then_goes_into_a_stall() {
    let (mut rig, flow) = settled(4000, FlowConfig::new());
    rig.forward.reconfigure(link(4000).outage(rig.now..rig.now + secs(3.0))).unwrap();
    rig.run(2.3);
    let frames = rig.recent(VIDEO..VIDEO + 1, 2.0).filter(|sent| sent.header.marker).count();
    assert!((2..8).contains(&frames) && rig.kbps(VIDEO, 2.0) < 80, "{frames}");
    // Padding takes their place, so that the link's return shows as soon.
    assert!(rig.recent(VIDEO..VIDEO + 2, 2.0).count() >= 14);
    rig.run(0.7);
    assert!(rig.run_until(0.35, |_| flow.frame_budget() != FrameBudget::Skip
        && flow.target().as_bps() > 100_000));
}

#[test]
fn a_large_frame_shrinks_the_next_ones_and_skips_none() {
    let (mut rig, flow) = settled(2000, FlowConfig::new());
    rig.write_frame(VIDEO, 60_000);
    assert!(bytes(&flow) < 1000);
    assert!(!rig.run_until(1.0, |_| flow.frame_budget() == FrameBudget::Skip));
    assert!(bytes(&flow) > 5000);
}

#[test]
fn a_longer_deadline_allows_larger_frames() {
    let budget =
        |millis| bytes(&settled(2000, FlowConfig::new().deadline(Duration::from_millis(millis))).1);
    let [short, long] = [50, 1000].map(budget);
    assert!(short < 11_000 && long > 50_000, "{short} {long}");
}

#[test]
fn a_short_deadline_leaves_a_fifth_of_a_full_link_unused_and_nothing_of_an_ample_one() {
    let short = FlowConfig::new().deadline(Duration::from_millis(50));
    let used = |kbps, config| {
        let (mut rig, _) = settled(kbps, config);
        rig.run(20.0);
        rig.kbps(VIDEO, 20.0)
    };
    let (full, ample) =
        (used(2000, short.clone()), used(9000, short.max(fse_interceptor::Bitrate::mbps(2))));
    assert!((1450..1800).contains(&full) && ample > 2000, "{full} {ample}");
}

#[test]
fn a_paused_flow_skips_and_audio_and_the_literal_profiles_have_no_limit() {
    let (mut rig, video) = settled(2000, FlowConfig::new());
    let audio = rig.add(AUDIO, FlowConfig::new());
    rig.run(1.0);
    video.set_paused(true).unwrap();
    assert_eq!([video.frame_budget(), audio.frame_budget()], [FrameBudget::Skip, UNLIMITED]);

    let builder = Builder::new().controller(Algorithm::nada_rfc8698());
    let mut rig = Rig::with(builder, link(2000), Reports::Twcc);
    let literal = rig.add(VIDEO, FlowConfig::new());
    rig.run(5.0);
    assert_eq!(literal.frame_budget(), UNLIMITED);
}

#[test]
fn a_deadline_out_of_range_is_refused_by_name() {
    let rig = Rig::new(link(2000));
    for deadline in [Duration::ZERO, Duration::from_millis(5001), Duration::MAX] {
        let error = rig.control.flow(VIDEO, FlowConfig::new().deadline(deadline)).unwrap_err();
        assert!(error.to_string().contains(&format!("{deadline:?}")), "{error}");
    }
}
