use fse_core::Path;

use super::fixture::*;
use crate::engine::estimate::round::{Delays, Streak, before_loss};

#[test]
fn an_overload_is_more_than_twice_the_target_and_a_margin() {
    assert!(!scene(0).queue(48).delays.is_overloaded());
    assert!(scene(0).queue(49).delays.is_overloaded());
}

#[test]
fn patience_is_three_responses_and_at_least_a_second() {
    assert_eq!(delays().patience(), ms(1000));
    assert_eq!(Delays { response: ms(500), ..delays() }.patience(), ms(1500));
}

#[test]
fn a_span_is_widened_by_six_jitters() {
    assert_eq!(scene(0).jitter(5).delays.widen(ms(100)), ms(130));
}

#[test]
fn the_delays_are_those_of_the_path() {
    let mut path = Path::new();
    path.on_feedback(at(70), &[received(0, 30)]);
    let delays = Delays::of(&path);
    assert_eq!((delays.rtt, delays.report_interval, delays.queue), (ms(70), ms(100), ms(0)));
    assert_eq!((delays.target, delays.response), (path.target_delay(), path.response_time()));
}

#[test]
fn the_newest_packet_is_the_last_and_an_empty_report_is_of_now() {
    assert_eq!(scene(90).news([received(10, 50), lost(20)]).round().newest_sent(), at(20));
    assert_eq!(scene(90).round().newest_sent(), at(90));
}

#[test]
fn random_loss_is_added_back_to_the_delivery_rate() {
    assert_eq!(before_loss(kbps(800), 0.2), kbps(1000));
    assert_eq!(before_loss(kbps(800), 0.0), kbps(800));
}

#[test]
fn a_streak_runs_from_its_first_report_until_a_break() {
    let mut streak = Streak::default();
    streak.update(at(100), true);
    streak.update(at(200), true);
    assert_eq!(streak.length(at(300)), Some(ms(200)));
    assert!(!streak.exceeds(at(300), ms(200)));
    assert!(streak.exceeds(at(301), ms(200)));

    streak.update(at(400), false);
    assert_eq!(streak.length(at(400)), None);
    assert!(!streak.exceeds(at(900), ms(0)));
}
