use fse_core::PacketFeedback;

use super::fixture::*;
use crate::engine::estimate::probe::{Probe, Purpose, Reading};

fn probe(rate: u64, jitter: u64) -> Probe {
    Probe::new(at(0), kbps(rate), Purpose::default(), &scene(0).jitter(jitter).delays)
}

/// A probe at 2 Mbit/s that left from 100 to 125.
fn sent_probe() -> Probe {
    let mut probe = probe(2000, 0);
    probe.sent = sent_between(100, 125);
    probe
}

/// Its packets, arriving `gap` apart.
fn train(gap: u64) -> [PacketFeedback; 6] {
    [0, 1, 2, 3, 4, 5].map(|index| received(100 + 5 * index, 200 + gap * index))
}

fn read(scene: Scene) -> Option<Reading> {
    sent_probe().read(&scene.round())
}

fn complete(carried: u64, loss: f64) -> Option<Reading> {
    Some(Reading::Complete { carried: kbps(carried), loss })
}

#[test]
fn a_train_lasts_25_ms_and_longer_with_jitter_within_limits() {
    let size = |rate, jitter| probe(rate, jitter).train.size.as_bytes();
    assert_eq!([size(800, 0), size(800, 5), size(800, 100)], [2500, 5500, 15_000]);
    assert_eq!(size(1_000_000, 0), 500_000);
}

#[test]
fn padding_splits_a_train_into_six_packets_of_a_sensible_size() {
    assert_eq!([100, 960, 8000].map(|rate| probe(rate, 0).train.padding_len), [160, 500, 1100]);
    assert_eq!(probe(960, 0).train.packets, 6);
}

#[test]
fn a_probe_expires_a_time_out_and_a_round_trip_after_its_start_or_its_last_packet() {
    assert_eq!(probe(2000, 0).train.deadline, at(1500));
    assert_eq!([1600, 1601].map(|now| probe(2000, 0).has_expired(at(now), ms(100))), [false, true]);
    assert_eq!([1725, 1726].map(|now| sent_probe().has_expired(at(now), ms(100))), [false, true]);
}

#[test]
fn a_queue_over_twice_what_the_probe_explains_swamps_it_unless_a_flow_waits() {
    // The train takes 50 ms at the estimate, on top of a target of 20 ms.
    let mut probe = sent_probe();
    assert!(!probe.is_swamped(&scene(0).queue(140).round()));
    assert!(probe.is_swamped(&scene(0).queue(141).round()));
    probe.purpose.waiting = true;
    assert!(!probe.is_swamped(&scene(0).queue(141).round()));
}

#[test]
fn a_probe_that_has_not_left_has_no_reading() {
    assert_eq!(probe(2000, 0).read(&scene(300).news(train(8)).round()), None);
}

#[test]
fn a_probe_is_complete_once_its_last_packet_is_reported() {
    let (mut probe, train) = (sent_probe(), train(8));
    assert_eq!(probe.read(&scene(300).news(train[..5].to_vec()).round()), None);
    assert_eq!(probe.read(&scene(350).news([train[5]]).round()), complete(1250, 0.0));
}

#[test]
fn only_the_probes_own_packets_count() {
    let news = [lost(99), lost(100), received(105, 200), received(110, 208), received(115, 216)];
    let news = news.into_iter().chain([lost(120), lost(125), lost(126)]);
    assert_eq!(read(scene(300).news(news)), complete(1250, 0.5));
}

#[test]
fn a_probe_that_is_all_lost_has_carried_nothing() {
    assert_eq!(read(scene(300).news([100, 105, 110, 115, 120, 125].map(lost))), complete(0, 1.0));
}

#[test]
fn random_loss_is_added_back_up_to_the_probes_own_rate() {
    assert_eq!(read(scene(300).news(train(10)).background_loss(0.2)), complete(1250, 0.0));
    assert_eq!(read(scene(300).news(train(5)).background_loss(0.2)), complete(2000, 0.0));
}

#[test]
fn arrival_at_under_half_the_estimate_is_a_collapse() {
    assert_eq!(read(scene(300).news(train(20))), complete(500, 0.0));
    assert_eq!(read(scene(300).news(train(20)).rate(1001)), Some(Reading::Collapsed(kbps(500))));
}

#[test]
fn a_collapse_is_seen_before_the_whole_probe_has_left_unless_loss_explains_it() {
    for (loss, reading) in [(None, Some(Reading::Collapsed(kbps(400)))), (Some(lost(115)), None)] {
        let mut probe = sent_probe();
        probe.sent.last = None;
        let news = train(25).into_iter().take(3).chain(loss);
        assert_eq!(probe.read(&scene(300).news(news).round()), reading);
    }
}
