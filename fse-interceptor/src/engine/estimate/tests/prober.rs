use fse_core::{Bitrate, DataSize};

use super::fixture::*;
use crate::engine::estimate::Need;
use crate::engine::estimate::probe::{Probe, Purpose, Reading};
use crate::engine::estimate::prober::{Prober, Room};

const PLAIN: Purpose = Purpose { climbing: false, waiting: false, cautious: false };
const CLIMBING: Purpose = Purpose { climbing: true, ..PLAIN };
const WAITING: Purpose = Purpose { waiting: true, ..PLAIN };
const CAUTIOUS: Purpose = Purpose { cautious: true, ..PLAIN };

/// So many probes have failed, the last at time zero.
fn failed(probes: usize) -> Prober {
    let mut prober = Prober::default();
    (0..probes).for_each(|_| prober.on_abandoned(at(0)));
    prober
}

/// Ends a probe at time zero that tried this rate, from an estimate of 1 Mbit/s.
fn end(prober: &mut Prober, tried: u64, purpose: Purpose, reading: Reading) -> Option<Bitrate> {
    let probe = Probe::new(at(0), kbps(tried), purpose, &delays());
    prober.conclude(at(0), &probe, reading, kbps(1000))
}

fn carried(rate: u64) -> Reading {
    Reading::Complete { carried: kbps(rate), loss: 0.0 }
}

fn tried(prober: &mut Prober, need: Need) -> Option<Bitrate> {
    prober.plan(at(10_000), &need, Room::Much).map(|(rate, _)| rate)
}

/// The first millisecond at which a probe is due.
fn pause(prober: &mut Prober, need: Need) -> Option<u64> {
    (0..10_000).find(|&now| prober.plan(at(now), &need, Room::Much).is_some())
}

fn wanting(wanted: u64) -> Need {
    Need { wanted: kbps(wanted), ..greedy(1000) }
}

fn for_frames(rate: u64) -> Need {
    Need { rate: kbps(rate), wanted_for_frames: kbps(9000), ..Need::default() }
}

#[test]
fn the_first_probe_tries_six_times_the_estimate_without_a_sign_of_room() {
    let mut prober = Prober::default();
    assert_eq!(prober.plan(at(0), &greedy(300), Room::None), Some((kbps(1800), PLAIN)));
    assert!(!prober.has_started());
}

#[test]
fn a_later_probe_is_sized_to_the_room() {
    let plan = |room| failed(1).plan(at(500), &greedy(1000), room);
    assert_eq!(plan(Room::Much), Some((kbps(2000), PLAIN)));
    assert_eq!(plan(Room::Little), Some((kbps(1350), CAUTIOUS)));
    assert_eq!(plan(Room::None), None);
}

#[test]
fn a_probe_needs_flows_that_want_over_a_tenth_more_and_goes_no_further() {
    assert_eq!(tried(&mut failed(1), wanting(1100)), None);
    assert_eq!(tried(&mut failed(1), wanting(1101)), Some(kbps(1101)));
}

#[test]
fn any_gain_is_worth_a_probe_to_a_waiting_flow() {
    assert_eq!(tried(&mut failed(1), Need { waiting: true, ..wanting(1000) }), None);
    let plan = failed(1).plan(at(500), &Need { waiting: true, ..wanting(1001) }, Room::Much);
    assert_eq!(plan, Some((kbps(1001), Purpose { waiting: true, ..CAUTIOUS })));
}

#[test]
fn an_unproven_estimate_is_probed_at_its_own_rate() {
    assert_eq!(tried(&mut failed(1), Need { unproven: true, ..wanting(500) }), Some(kbps(1000)));
}

#[test]
fn a_probe_for_a_suspended_flow_goes_past_its_minimum_up_to_600_kbps() {
    let resume = |rate| tried(&mut failed(1), Need { to_resume: Some(kbps(rate)), ..greedy(50) });
    assert_eq!([resume(200), resume(1000)], [Some(kbps(270)), Some(kbps(600))]);
}

#[test]
fn the_pause_doubles_with_each_failure_up_to_eight_seconds() {
    let pauses = [1, 2, 3, 4, 5, 6].map(|probes| pause(&mut failed(probes), greedy(1000)));
    assert_eq!(pauses, [500, 1000, 2000, 4000, 8000, 8000].map(Some));
}

#[test]
fn waiting_and_suspended_flows_shorten_the_pause() {
    let waiting = Need { waiting: true, ..greedy(1000) };
    assert_eq!(pause(&mut failed(5), waiting), Some(2000));
    assert_eq!(pause(&mut failed(5), Need { to_resume: Some(kbps(100)), ..waiting }), Some(1000));
}

#[test]
fn a_gain_resets_the_pause() {
    let mut prober = failed(5);
    end(&mut prober, 2000, PLAIN, carried(1500));
    assert_eq!(pause(&mut prober, greedy(1300)), Some(500));
}

#[test]
fn failures_are_forgotten_once_the_estimate_has_fallen_by_over_three_tenths() {
    for (rate, expected) in [(700, 8000), (699, 500)] {
        let mut prober = failed(5);
        end(&mut prober, 2000, PLAIN, carried(1000));
        assert_eq!(pause(&mut prober, greedy(rate)), Some(expected));
    }
}

#[test]
fn a_probe_that_came_through_is_followed_at_once_by_one_of_three_times_the_rate() {
    let mut prober = Prober::default();
    assert_eq!(end(&mut prober, 2000, PLAIN, carried(2000)), Some(kbps(2000)));
    assert!(!prober.has_started());
    assert_eq!(prober.plan(at(0), &greedy(2000), Room::None), Some((kbps(6000), CLIMBING)));
    assert_eq!(prober.plan(at(0), &greedy(2000), Room::Much), None);
}

#[test]
fn climbing_takes_three_quarters_of_a_first_probe_and_nine_tenths_of_a_later_one() {
    for (failures, rate, climbs) in
        [(0, 1500, false), (0, 1501, true), (1, 1800, false), (1, 1801, true)]
    {
        let mut prober = failed(failures);
        end(&mut prober, 2000, PLAIN, carried(rate));
        assert_eq!(prober.has_started(), failures > 0 || !climbs, "{rate}");
        assert_eq!(prober.plan(at(0), &greedy(1500), Room::Much).is_some(), climbs, "{rate}");
    }
}

#[test]
fn the_start_ends_when_the_flows_are_content_but_not_before_a_first_probe() {
    let mut prober = Prober::default();
    tried(&mut prober, wanting(1000));
    assert!(!prober.has_started());
    end(&mut prober, 2000, PLAIN, carried(2000));
    for _ in 0..2 {
        tried(&mut prober, wanting(1000));
        assert!(prober.has_started());
    }
}

#[test]
fn a_probe_that_arrives_at_95_percent_counts_in_full() {
    assert_eq!(end(&mut failed(1), 2000, CAUTIOUS, carried(1900)), Some(kbps(1900)));
    assert_eq!(end(&mut failed(1), 2000, CAUTIOUS, carried(1899)), None);
}

#[test]
fn a_partly_carried_probe_counts_for_three_fifths_of_its_rise() {
    assert_eq!(end(&mut failed(1), 2000, PLAIN, carried(1500)), Some(kbps(1300)));
}

#[test]
fn a_partly_carried_probe_counts_almost_in_full_at_the_start_or_for_a_waiting_flow() {
    assert_eq!(end(&mut failed(0), 2000, PLAIN, carried(1500)), Some(kbps(1425)));
    assert_eq!(end(&mut failed(1), 2000, WAITING, carried(1500)), Some(kbps(1425)));
}

#[test]
fn a_rise_of_up_to_a_tenth_counts_only_if_carried_in_full_or_waited_for() {
    assert_eq!(end(&mut failed(1), 2000, PLAIN, carried(1166)), None);
    assert_eq!(end(&mut failed(1), 2000, PLAIN, carried(1170)), Some(kbps(1102)));
    assert_eq!(end(&mut failed(1), 2000, WAITING, carried(1100)), Some(kbps(1045)));
    assert_eq!(end(&mut failed(1), 1001, PLAIN, carried(1001)), Some(kbps(1001)));
    assert_eq!(end(&mut failed(1), 1000, PLAIN, carried(1000)), None);
}

#[test]
fn heavy_loss_in_a_climb_lowers_the_estimate_to_the_policers_rate() {
    let found = |purpose, rate, loss| {
        end(&mut failed(1), 3000, purpose, Reading::Complete { carried: kbps(rate), loss })
    };
    assert_eq!(found(CLIMBING, 600, 0.31), Some(kbps(600)));
    assert_eq!(found(CLIMBING, 600, 0.3), None);
    assert_eq!(found(PLAIN, 600, 0.31), None);
    assert_eq!(found(CLIMBING, 1000, 0.31), None);
    assert_eq!(found(CLIMBING, 0, 1.0), None);
}

#[test]
fn a_collapse_lowers_only_the_start_rate() {
    assert_eq!(end(&mut failed(0), 6000, PLAIN, Reading::Collapsed(kbps(200))), Some(kbps(200)));
    assert_eq!(end(&mut failed(1), 2000, PLAIN, Reading::Collapsed(kbps(200))), None);
}

#[test]
fn a_result_vouches_for_the_link_for_three_seconds() {
    let mut prober = Prober::default();
    assert_eq!(prober.shown(at(0)), kbps(0));
    end(&mut prober, 2000, PLAIN, carried(1500));
    assert_eq!([2999, 3000].map(|now| prober.shown(at(now))), [kbps(1500), kbps(0)]);
}

/// A probe has found the link's limit at 1 Mbit/s.
fn limited() -> Prober {
    let mut prober = failed(1);
    end(&mut prober, 2000, PLAIN, carried(1000));
    prober
}

#[test]
fn large_frames_alone_probe_only_back_up_to_a_known_limit_from_well_below() {
    assert_eq!(tried(&mut failed(1), for_frames(700)), Some(kbps(1400)));
    assert_eq!(tried(&mut limited(), for_frames(700)), None);
    assert_eq!(tried(&mut limited(), for_frames(699)), Some(kbps(1000)));
}

#[test]
fn a_waiting_frame_of_100_ms_probes_past_the_known_limit() {
    let backlog = |bytes| Need { backlog: DataSize::bytes(bytes), ..for_frames(800) };
    assert_eq!(tried(&mut limited(), backlog(9999)), None);
    assert_eq!(tried(&mut limited(), backlog(10_000)), Some(kbps(1600)));
}

#[test]
fn the_limit_is_forgotten_once_a_tenth_more_has_come_through_in_full() {
    for (rate, probes) in [(1099, false), (1100, true)] {
        let mut prober = limited();
        end(&mut prober, rate, PLAIN, carried(rate));
        assert_eq!(tried(&mut prober, for_frames(1100)).is_some(), probes, "{rate}");
    }
}
