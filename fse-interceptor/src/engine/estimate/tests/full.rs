use fse_core::Bitrate;

use super::fixture::*;
use crate::engine::estimate::full::FullRate;

fn queue(full: &mut FullRate, scene: Scene) {
    full.on_queue(&scene.round(), kbps(1000));
}

fn report(full: &mut FullRate, scene: Scene) {
    full.on_report(&scene.round(), ms(0));
}

/// The link filled at 1 Mbit/s.
fn filled() -> FullRate {
    let mut full = FullRate::default();
    queue(&mut full, scene(0));
    full
}

/// It stayed busy at that rate for 700 ms, and then this came.
fn busy_until(last: Scene) -> FullRate {
    let mut full = filled();
    queue(&mut full, scene(700));
    queue(&mut full, last);
    full
}

/// Our part of it sank to 900 kbit/s at 1000.
fn squeezed() -> FullRate {
    busy_until(scene(1000).traffic(1000, 900))
}

/// From 1501 on, that counts as another sender.
fn shared() -> FullRate {
    let mut full = squeezed();
    report(&mut full, scene(1501));
    full
}

fn is_shared(full: &FullRate, now: u64) -> bool {
    full.patience(at(now), kbps(1000)) > ms(1000)
}

fn turns_out_shared(mut full: FullRate) -> bool {
    report(&mut full, scene(5000));
    is_shared(&full, 5000)
}

/// The limit on growth in 200 ms.
fn limit(full: &FullRate, scene: Scene) -> Bitrate {
    full.limit(&scene.round(), ms(200))
}

#[test]
fn a_rate_is_near_from_three_quarters_of_the_full_rate_to_a_fifth_over() {
    let near = [749, 750, 1199, 1200].map(|rate| filled().is_near(kbps(rate)));
    assert_eq!(near, [false, true, true, false]);
    assert!(!FullRate::default().is_near(kbps(1000)));
}

#[test]
fn a_near_rate_over_five_percent_higher_is_just_past() {
    let past = [1050, 1051, 1199, 1200].map(|rate| filled().is_just_past(kbps(rate)));
    assert_eq!(past, [false, true, true, false]);
}

#[test]
fn the_full_rate_is_the_delivery_rate_if_the_controllers_have_backed_off() {
    let mut full = FullRate::default();
    queue(&mut full, scene(0).traffic_over(500, 2000, 2000));
    assert_eq!([1499, 1500].map(|rate| full.is_near(kbps(rate))), [false, true]);
}

#[test]
fn an_overload_can_only_raise_the_full_rate() {
    let mut full = filled();
    full.on_overload(kbps(400));
    assert!(full.is_near(kbps(1000)));
    full.on_overload(kbps(2000));
    assert_eq!([1499, 1500].map(|rate| full.is_near(kbps(rate))), [false, true]);
}

#[test]
fn growth_near_the_full_rate_speeds_up_with_the_square_of_the_calm() {
    let limits = [1, 1000, 3000].map(|calm| limit(&filled(), scene(0).calm(calm)));
    assert_eq!(limits, [1003, 1003, 1027].map(kbps));
}

#[test]
fn growth_is_free_far_from_the_full_rate_or_with_a_queue() {
    assert_eq!(limit(&filled(), scene(0).calm(1000).rate(700)), Bitrate::MAX);
    assert_eq!(limit(&filled(), scene(0)), Bitrate::MAX);
}

#[test]
fn a_probe_waits_a_second_near_the_full_rate_and_eight_on_a_narrow_shared_link() {
    assert_eq!(filled().patience(at(2000), kbps(1000)), ms(1000));
    assert_eq!(shared().patience(at(2000), kbps(1000)), ms(8000));
    assert_eq!(shared().patience(at(2000), kbps(700)), ms(0));
}

#[test]
fn that_wait_shortens_to_four_seconds_at_2_mbit() {
    for (factor, patience) in [(1.6, 5000), (2.0, 4000), (9.0, 4000)] {
        let mut full = shared();
        full.rescale(factor);
        assert_eq!(full.patience(at(2000), kbps(1000) * factor), ms(patience));
    }
}

#[test]
fn a_fall_in_delivery_beyond_the_noise_shows_another_sender() {
    for (jitter, delivered, shared) in
        [(0, 972, true), (0, 973, false), (5, 942, true), (5, 943, false)]
    {
        // However long the link has been busy, the span is a second.
        let full = busy_until(scene(2000).jitter(jitter).traffic_over(1000, 1000, delivered));
        assert_eq!(turns_out_shared(full), shared, "{delivered}");
    }
}

#[test]
fn a_fall_that_loss_of_up_to_a_half_explains_shows_no_other_sender() {
    assert!(!turns_out_shared(busy_until(scene(1000).traffic(1000, 800).loss(0.2))));
    assert!(turns_out_shared(busy_until(scene(1000).traffic(1000, 400).loss(0.6))));
}

#[test]
fn delivery_is_compared_only_once_the_link_has_been_busy_for_700_ms() {
    let mut early = filled();
    queue(&mut early, scene(699));
    queue(&mut early, scene(1000).traffic(1000, 900));
    assert!(!turns_out_shared(early));

    let mut interrupted = busy_until(scene(800));
    interrupted.on_calm();
    queue(&mut interrupted, scene(1000).traffic(1000, 900));
    assert!(!turns_out_shared(interrupted));
}

#[test]
fn a_link_counts_as_shared_from_half_a_second_after_the_fall_for_45_seconds() {
    let mut full = squeezed();
    report(&mut full, scene(1500));
    assert!(!is_shared(&full, 1500));
    assert_eq!([1501, 46_500, 46_501].map(|now| is_shared(&shared(), now)), [true, true, false]);
}

#[test]
fn a_fall_that_ends_in_an_overload_was_one_of_capacity() {
    let mut full = squeezed();
    full.on_overload(kbps(900));
    assert!(!turns_out_shared(full));
}

#[test]
fn the_sign_of_another_sender_can_be_dropped() {
    let mut full = shared();
    full.assume_alone();
    assert!(!is_shared(&full, 2000));
}

#[test]
fn giving_way_ends_at_half_of_our_best_rate() {
    for (rate, patience) in [(501, 8000), (500, 1000)] {
        let mut full = shared();
        full.on_queue(&scene(1600).traffic(rate, rate).round(), kbps(rate));
        assert_eq!(full.patience(at(1600), kbps(rate)), ms(patience));
    }
}

#[test]
fn the_best_rate_fades_by_a_thousandth_per_second() {
    for (elapsed, gives_way) in [(285_000, false), (286_000, true)] {
        let mut full = shared();
        report(&mut full, scene(1600).traffic_over(1000, 2800, 2800));
        full.on_report(&scene(1700).round(), ms(elapsed));
        assert_eq!(is_shared(&full, 1700), gives_way, "{elapsed}");
    }
}

#[test]
fn a_shared_queue_is_refilled_at_barely_over_the_delivery_rate() {
    assert_eq!(limit(&shared(), scene(2000).rate(800)), Bitrate::bps(901_800));
    assert_eq!(limit(&shared(), scene(2000)), kbps(1000));
    assert_eq!(limit(&shared(), scene(2000).rate(800).calm(500)), Bitrate::bps(802_400));
}

#[test]
fn refilling_ends_at_the_target_after_twelve_busy_seconds_or_with_an_overload() {
    assert_eq!(limit(&shared(), scene(11_999).queue(19)), kbps(1000));
    assert_eq!(limit(&shared(), scene(11_999).queue(20)), Bitrate::MAX);
    assert_eq!(limit(&shared(), scene(12_000).queue(19)), Bitrate::MAX);
    let mut full = shared();
    full.on_overload(kbps(1000));
    assert_eq!(limit(&full, scene(2000)), Bitrate::MAX);
}

#[test]
fn room_on_a_shared_link_is_taken_only_after_eight_calm_seconds() {
    let mut full = shared();
    full.on_calm();
    assert_eq!(
        [8000, 11_000].map(|calm| limit(&full, scene(9000).calm(calm))),
        [1000, 1027].map(kbps)
    );
}

#[test]
fn the_remembered_rates_scale_with_the_paths_part_of_a_group() {
    let mut full = shared();
    full.rescale(0.5);
    assert_eq!(limit(&full, scene(2000).rate(400)), Bitrate::bps(450_900));
}
