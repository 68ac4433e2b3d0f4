use std::time::Duration;

use super::fixture::*;
use crate::engine::estimate::base::Dips;

/// The first dip ends at 4000.
fn dips() -> Dips {
    let mut dips = Dips::default();
    assert_eq!(renew(&mut dips, 0, false, None), None);
    dips
}

/// How far the base delay may rise, if it is renewed. The lowest delay was seen at `lowest`.
fn renew(dips: &mut Dips, now: u64, overloaded: bool, lowest: Option<u64>) -> Option<Duration> {
    let mut rise = None;
    dips.renew_base(at(now), at(now), overloaded, |most| {
        rise = Some(most);
        lowest.map(at)
    });
    rise
}

/// The first and the last millisecond of the dip that is planned for this scene.
fn plan(dips: &mut Dips, scene: Scene, overloaded: bool) -> Option<(u64, u64)> {
    dips.plan(scene.now, &scene.delays, overloaded);
    let mut times = (0..20_000).filter(|&now| dips.is_dipping(at(now)));
    times.next().zip(times.next_back())
}

#[test]
fn a_dip_lasts_a_frame_and_ten_times_the_queue() {
    assert_eq!(plan(&mut dips(), scene(100).queue(10), false), Some((3865, 3999)));
}

#[test]
fn a_dip_lasts_at_most_half_a_second() {
    assert_eq!(plan(&mut dips(), scene(100).queue(47), false), Some((3500, 3999)));
}

#[test]
fn a_queue_under_a_third_of_the_target_needs_no_dip() {
    let with_queue = |queue| scene(100).queue(queue).with(|it| it.delays.target = ms(30));
    assert_eq!(plan(&mut dips(), with_queue(9), false), None);
    assert_eq!(plan(&mut dips(), with_queue(10), false), Some((3865, 3999)));
}

#[test]
fn there_is_no_dip_in_an_overload() {
    assert_eq!(plan(&mut dips(), scene(100).queue(10), true), None);
}

#[test]
fn a_dip_keeps_its_length_once_it_has_begun() {
    for (now, dip) in [(3864, None), (3865, Some((3865, 3999))), (4000, Some((3865, 3999)))] {
        let mut dips = dips();
        plan(&mut dips, scene(100).queue(10), false);
        assert_eq!(plan(&mut dips, scene(now), false), dip, "{now}");
    }
}

#[test]
fn the_base_is_renewed_once_packets_from_two_frames_after_the_dip_are_reported() {
    let mut dips = dips();
    assert_eq!(renew(&mut dips, 4070, false, None), None);
    assert_eq!(renew(&mut dips, 4071, false, None), Some(Duration::from_nanos(2_035_500)));
}

#[test]
fn the_base_may_rise_by_the_drift_since_its_last_renewal_over_at_most_two_periods() {
    let mut dips = dips();
    assert_eq!(renew(&mut dips, 20_000, false, None), Some(ms(4)));
    assert_eq!(renew(&mut dips, 26_000, false, None), Some(ms(3)));
}

#[test]
fn the_base_may_not_rise_in_an_overload() {
    assert_eq!(renew(&mut dips(), 6000, true, None), Some(ms(0)));
}

#[test]
fn the_next_dip_ends_a_period_after_the_lowest_delay_or_two_if_that_is_too_soon() {
    for (lowest, last) in [(Some(3900), 7899), (Some(1501), 5500), (Some(1500), 9499), (None, 8999)]
    {
        let mut dips = dips();
        renew(&mut dips, 5000, false, lowest);
        let dip = plan(&mut dips, scene(5000).queue(10), false);
        assert_eq!(dip, Some((last - 134, last)), "{lowest:?}");
    }
}
