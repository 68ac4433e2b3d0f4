use fse_core::DataSize;

use super::fixture::*;
use crate::engine::estimate::outlook::{Forecaster, Outlook};

/// 200 ms at 1 Mbit/s.
const IN_FLIGHT: DataSize = DataSize::bytes(25_000);

/// A report on a link of 1 Mbit/s, whose newest packet has this age and has waited so long.
fn report(forecaster: &mut Forecaster, now: u64, age: u64, wait: u64) -> Outlook {
    let scene = scene(now).news([received(now - age, now)]).traffic(1000, 250);
    forecaster.on_report(&scene.round(), ms(wait), kbps(1000))
}

/// Reports have come every 50 ms until 1000, after a round trip of 100 ms.
fn steady() -> (Forecaster, Outlook) {
    let mut forecaster = Forecaster::default();
    let outlook = [900, 950, 1000].map(|now| report(&mut forecaster, now, 100, 0))[2];
    (forecaster, outlook)
}

#[test]
fn the_link_works_off_what_is_in_flight_until_a_report_is_overdue() {
    let (_, outlook) = steady();
    let queues = [1000, 1057, 1058, 5000].map(|now| outlook.queue(at(now), IN_FLIGHT));
    assert_eq!(queues, [100, 43, 100, 100].map(ms));
    assert_eq!([1019, 1020].map(|now| outlook.is_queuing(at(now), IN_FLIGHT)), [true, false]);
}

#[test]
fn a_long_wait_shows_the_links_new_rate_at_once() {
    let queue = |wait| report(&mut steady().0, 1050, 100 + wait, wait).queue(at(1050), IN_FLIGHT);
    assert_eq!([48, 49].map(queue), [100, 700].map(ms));
}

#[test]
fn an_old_newest_packet_shows_a_stall_unless_the_next_is_as_old() {
    let (mut forecaster, _) = steady();
    let queue = |now| report(&mut forecaster, now, 170, 0).queue(at(now), IN_FLIGHT);
    assert_eq!([1050, 1100].map(queue), [80, 30].map(ms));
}

#[test]
fn a_gap_between_reports_is_tolerated_later_unless_it_was_a_stall() {
    for (first_arrival, stalled) in [(1020, false), (1150, true)] {
        let (mut forecaster, _) = steady();
        let scene = scene(1200).news([received(920, first_arrival), received(1100, 1200)]);
        let outlook = forecaster.on_report(&scene.round(), ms(0), kbps(1000));
        assert_eq!([1420, 1431].map(|now| outlook.is_stalled(at(now))), [stalled, true]);
    }
}
