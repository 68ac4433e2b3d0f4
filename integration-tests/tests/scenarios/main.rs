//! Real PeerConnections through the shaped link, in virtual time.

mod coupling;
mod ecn;
mod groups;
mod harm;
mod l4s;
mod layers;
mod links;
mod loss;
mod priorities;
mod properties;
mod rate;
mod real_links;
mod reasons;
mod releases;
mod sharing;

use fse_lab::{ControllerName, Results, Scenario};

const TUNED: [ControllerName; 2] = [ControllerName::Nada, ControllerName::Gcc];

fn scenario(text: &str) -> Scenario {
    text.parse().unwrap()
}

fn built_in(name: &str, controller: ControllerName) -> Results {
    Scenario::built_in(name).unwrap().with_controller(controller).run().unwrap()
}

/// The mean of the media over these seconds.
fn mean_kbps(results: &Results, seconds: std::ops::Range<usize>) -> u64 {
    results.media_kbps_by_second[seconds.clone()].iter().sum::<u64>() / seconds.len() as u64
}

fn longest_queue_ms(results: &Results, seconds: std::ops::Range<usize>) -> f64 {
    results.links[0].queue_max_ms_by_second[seconds].iter().copied().fold(0.0, f64::max)
}

/// The use of the link by media, repairs and protection together.
fn total_use(results: &Results) -> f64 {
    results.media_use + results.other_use
}

#[track_caller]
fn assert_ratio(rates: &[u64], weights: &[u64], tolerance: f64) {
    let (total, weight) = (rates.iter().sum::<u64>() as f64, weights.iter().sum::<u64>() as f64);
    for (&rate, &share) in rates.iter().zip(weights) {
        assert!(
            (rate as f64 / total / (share as f64 / weight) - 1.0).abs() <= tolerance,
            "{rates:?} is not {weights:?}"
        );
    }
}

#[track_caller]
fn assert_full_and_short(results: &Results, media_use: f64, queue_ms: f64) {
    let Results { media_use: used, queue_ms: queue, .. } = results;
    assert!(*used >= media_use && queue.p95 <= queue_ms, "use {used}, queue p95 {} ms", queue.p95);
}
