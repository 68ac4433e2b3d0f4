use super::fixture::*;
use crate::engine::estimate::margin::Margin;

/// A link of 1 Mbit/s falls to `rate` for a report every 50 ms, with a packet's `wait`.
fn fade(margin: &mut Margin, reports: u64, wait: u64, rate: u64, deadline: u64) -> f64 {
    let scene = |now| scene(now).with(|it| it.flows.deadline = ms(deadline));
    for report in 0..reports {
        margin.on_report(&scene(50 * report).round(), ms(0), ms(wait), kbps(rate));
    }
    margin.on_report(&scene(50 * reports).round(), ms(0), ms(0), kbps(1000));
    (margin.size * 100.0).round()
}

fn after_ten(reports: u64, wait: u64, rate: u64, deadline: u64) -> f64 {
    let mut margin = Margin::default();
    [(); 10].map(|()| fade(&mut margin, reports, wait, rate, deadline))[9]
}

#[test]
fn the_first_fade_costs_nothing_and_further_ones_up_to_half() {
    let mut margin = Margin::default();
    assert_eq!([(); 4].map(|()| fade(&mut margin, 9, 200, 100, 150)), [0.0, 32.0, 43.0, 48.0]);
}

#[test]
fn a_shallow_fade_counts_for_less() {
    let mut margin = Margin::default();
    assert_eq!([(); 3].map(|()| fade(&mut margin, 9, 200, 500, 150)), [0.0, 0.0, 20.0]);
}

#[test]
fn a_stall_a_short_wait_or_a_delay_at_the_full_rate_is_no_fade() {
    assert_eq!([after_ten(2, 200, 100, 150), after_ten(3, 200, 100, 150)], [0.0, 50.0]);
    assert_eq!([after_ten(9, 65, 100, 150), after_ten(9, 66, 100, 150)], [0.0, 50.0]);
    assert_eq!(after_ten(9, 200, 700, 150), 0.0);
}

#[test]
fn a_longer_deadline_needs_less_margin() {
    assert_eq!(
        [50, 150, 1000].map(|deadline| after_ten(9, 500, 100, deadline)),
        [75.0, 50.0, 13.0]
    );
}

#[test]
fn fades_are_forgotten() {
    let mut margin = Margin::default();
    (0..2).for_each(|_| assert!(fade(&mut margin, 9, 200, 100, 150) < 50.0));
    let mut gone_after = |millis| {
        margin.on_report(&scene(0).round(), ms(millis), ms(0), kbps(1000));
        margin.size == 0.0
    };
    assert_eq!([31_000, 1000].map(&mut gone_after), [false, true]);
}
