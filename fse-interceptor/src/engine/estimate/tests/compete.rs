//! With a round trip of 100 ms, the rate grows by 96 kbit/s in each.

use fse_core::Outcome;

use super::fixture::*;
use crate::engine::estimate::compete::{Competition, Step};

fn competition() -> Competition {
    Competition::new(at(0), ms(100))
}

fn step(competition: &mut Competition, scene: Scene) -> Step {
    competition.step(&scene.round())
}

fn goes_on(rate: u64) -> Step {
    Step::Continue(kbps(rate))
}

#[test]
fn the_rate_grows_by_a_packet_per_round_trip_every_round_trip() {
    let mut competition = competition();
    assert_eq!(step(&mut competition, scene(50).queue(100)), goes_on(1048));
    assert_eq!(step(&mut competition, scene(250).queue(100)), goes_on(1192));
}

#[test]
fn a_gap_in_the_reports_earns_at_most_a_second_of_growth() {
    assert_eq!(step(&mut competition(), scene(5000).queue(100)), goes_on(1960));
}

#[test]
fn a_tiny_round_trip_grows_like_one_of_ten_milliseconds() {
    let lan = scene(5).queue(100).with(|it| it.delays.rtt = ms(1));
    assert_eq!(step(&mut competition(), lan), goes_on(1480));
}

#[test]
fn an_unused_rate_does_not_grow() {
    assert_eq!(step(&mut competition(), scene(50).queue(100).application_limited()), goes_on(1000));
}

#[test]
fn a_loss_or_a_mark_cuts_a_fifth() {
    for (outcome, rate) in [
        (Outcome::Lost, 800),
        (Outcome::Marked(ms(40)), 800),
        (Outcome::Received(ms(40)), 1048),
        (Outcome::Late, 1048),
    ] {
        let scene = scene(50).queue(100).news([packet(10, outcome)]);
        assert_eq!(step(&mut competition(), scene), goes_on(rate), "{outcome:?}");
    }
}

#[test]
fn packets_sent_before_a_cut_cause_no_second_cut() {
    let mut competition = competition();
    let mut lose = |now, sent| step(&mut competition, scene(now).queue(100).news([lost(sent)]));
    assert_eq!(lose(50, 10), goes_on(800));
    assert_eq!(lose(100, 50), goes_on(1048));
    assert_eq!(lose(150, 51), goes_on(800));
}

#[test]
fn a_queue_that_grows_by_over_100_ms_in_a_second_is_our_own() {
    assert_eq!(step(&mut competition(), scene(1000).queue(201)), Step::OwnQueue);
    assert_eq!(step(&mut competition(), scene(1000).queue(200)), goes_on(1960));
    assert!(matches!(step(&mut competition(), scene(999).queue(201)), Step::Continue(_)));
}

#[test]
fn a_whole_second_with_a_short_queue_that_does_not_grow_means_the_other_flow_has_left() {
    for (queue, expected) in [(13, Step::Alone), (14, goes_on(1960))] {
        let mut competition = competition();
        assert_eq!(step(&mut competition, scene(1000).queue(10)), goes_on(1960));
        assert_eq!(step(&mut competition, scene(2000).queue(queue)), expected);
    }
}

#[test]
fn one_overloaded_report_in_that_second_keeps_the_competition_going() {
    let mut competition = competition();
    step(&mut competition, scene(1000).queue(10));
    step(&mut competition, scene(1500).queue(49));
    assert_eq!(step(&mut competition, scene(2000).queue(10)), goes_on(1480));
}
