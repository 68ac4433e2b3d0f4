//! The reasons that a sender gives for its rate.

use fse_lab::{ControllerName, Results};

use crate::{built_in, scenario};

fn percent(results: &Results, reason: &str) -> f64 {
    results.limited_by_pct.as_ref().unwrap().get(reason).copied().unwrap_or(0.0)
}

#[test]
fn each_kind_of_link_is_named_for_most_of_the_run() {
    for (name, reason, least) in [
        ("steady", "controllers", 80.0),
        ("key-frames", "application", 90.0),
        ("policer", "loss_ceiling", 70.0),
        ("beside-tcp", "competing_flow", 50.0),
        // Three of its 35 seconds are silent.
        ("outage", "silence", 7.0),
    ] {
        let results = built_in(name, ControllerName::Nada);
        let all = results.limited_by_pct.as_ref().unwrap();
        assert!(percent(&results, reason) >= least, "{name}: {all:?}");
        assert!((all.values().sum::<f64>() - 100.0).abs() < 1.0, "{name}: {all:?}");
    }
}

#[test]
fn a_literal_profile_is_never_overruled() {
    let results = built_in("steady", ControllerName::NadaRfc);
    let reasons: Vec<_> = results.limited_by_pct.unwrap().into_keys().collect();
    assert_eq!(reasons, ["controllers", "start_rate"]);
}

#[test]
fn a_peer_without_transport_feedback_is_named() {
    let text = "duration = '15s'\nlink.capacity = '2Mbit'\ntrack = [{}]\n[[connection]]\nfeedback = 'none'";
    let results = scenario(text).run().unwrap();
    assert!(percent(&results, "receiver_reports") > 50.0, "{:?}", results.limited_by_pct);
}
