//! The rate without transport feedback. The model and the policy are tested in the lab.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use super::{Fallback, Sending};
use crate::engine::feedback::Tally;

fn kbps(kbps: u64) -> Bitrate {
    Bitrate::kbps(kbps)
}

fn at(millis: u64) -> Instant {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    *START + Duration::from_millis(millis)
}

fn sending() -> Sending {
    let (frames, sent) = Default::default();
    Sending { estimate: kbps(1000), offered: kbps(1000), floors: kbps(0), frames, sent }
}

/// Steers after a receiver report of 100 packets.
fn report(fallback: &mut Fallback, now: u64, lost: u8, sending: Sending) -> (Bitrate, bool) {
    fallback.on_loss(Tally { packets: 100.0, lost: lost.into() });
    fallback.steer(at(now), sending)
}

#[test]
fn the_rate_holds_without_a_report() {
    assert_eq!(Fallback::default().steer(at(0), sending()), (kbps(1000), false));
}

#[test]
fn the_rate_grows_under_two_percent_loss_and_falls_by_half_the_loss_over_ten() {
    for (lost, rate) in [(1, 1080), (2, 1000), (10, 1000), (11, 945), (40, 800)] {
        assert_eq!(report(&mut Fallback::default(), 0, lost, sending()), (kbps(rate), true));
    }
}

#[test]
fn growth_stops_at_half_more_than_is_offered_and_never_becomes_a_cut() {
    for (offered, rate) in [(700, 1050), (100, 1000)] {
        let sending = Sending { offered: kbps(offered), ..sending() };
        assert_eq!(report(&mut Fallback::default(), 0, 0, sending).0, kbps(rate));
    }
}

#[test]
fn reports_within_half_a_second_count_as_one() {
    let mut fallback = Fallback::default();
    report(&mut fallback, 0, 0, sending());
    assert_eq!(report(&mut fallback, 499, 40, sending()), (kbps(1000), false));
    assert_eq!(report(&mut fallback, 500, 0, sending()), (kbps(900), true));
    assert_eq!(fallback.loss, 0.2);
}

#[test]
fn a_remb_caps_the_rate_for_ten_seconds() {
    let mut fallback = Fallback::default();
    fallback.on_remb(at(0), kbps(600));
    assert_eq!(fallback.steer(at(9999), sending()), (kbps(600), false));
    assert_eq!(fallback.steer(at(10_000), sending()), (kbps(1000), false));
}

#[test]
fn without_loss_the_rate_goes_straight_up_to_a_remb() {
    for (lost, remb, rate) in [(0, 1400, 1400), (0, 5000, 1500), (5, 1400, 1000)] {
        let mut fallback = Fallback::default();
        fallback.on_remb(at(0), kbps(remb));
        assert_eq!(report(&mut fallback, 0, lost, sending()).0, kbps(rate));
    }
}

#[test]
fn the_send_rate_is_measured_between_reports_unless_they_span_a_pause() {
    let sent = |bytes| Sending { sent: DataSize::bytes(bytes), ..sending() };
    for (now, rate) in [(7999, 800), (8000, 1000)] {
        let mut fallback = Fallback::default();
        report(&mut fallback, 0, 0, sent(5000));
        report(&mut fallback, now, 0, sent(804_900));
        assert_eq!(fallback.send_rate, kbps(rate));
    }
}

#[test]
fn pacing_begins_with_loss_at_four_times_the_send_rate_less_the_loss() {
    for (lost, floors, pace) in
        [(10, 0, None), (20, 0, Some(3200)), (70, 0, Some(2000)), (70, 2500, Some(2500))]
    {
        let mut fallback = Fallback::default();
        report(&mut fallback, 0, lost, Sending { floors: kbps(floors), ..sending() });
        assert_eq!(fallback.pace, pace.map(kbps));
    }
}

#[test]
fn the_pace_follows_later_reports_and_grows_from_at_least_the_estimate() {
    for (lost, estimate, pace) in
        [(20, 1000, 2560), (5, 1000, 3200), (0, 1000, 3456), (0, 5000, 5400)]
    {
        let mut fallback = Fallback::default();
        report(&mut fallback, 0, 20, sending());
        let later =
            Sending { estimate: kbps(estimate), sent: DataSize::bytes(125_000), ..sending() };
        report(&mut fallback, 1000, lost, later);
        assert_eq!(fallback.pace, Some(kbps(pace)));
    }
}

#[test]
fn heavy_loss_that_persists_at_the_minimums_is_overlooked() {
    let mut fallback = Fallback::default();
    let rates: Vec<_> = (0..30)
        .map(|second| {
            let sent = DataSize::bytes(125_000 * second);
            report(
                &mut fallback,
                1000 * second,
                20,
                Sending { floors: kbps(1000), sent, ..sending() },
            )
            .0
        })
        .collect();
    assert_eq!([rates[0], rates[29]], [kbps(900), kbps(1080)]);
}

#[test]
fn a_growing_queue_cuts_the_rate_and_one_that_stays_becomes_the_base() {
    let mut fallback = Fallback::default();
    let mut second = 0;
    let rates = [40, 40, 200, 200, 200, 200].map(|millis| {
        fallback.on_ages(Some(Duration::from_millis(millis)), Duration::from_millis(millis));
        second += 1000;
        report(&mut fallback, second, 0, sending()).0.as_bps() / 1000
    });
    assert_eq!(rates, [1080, 1080, 800, 1000, 1000, 1080]);
}
