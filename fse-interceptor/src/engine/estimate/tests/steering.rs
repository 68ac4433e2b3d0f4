//! What the machine makes of the controllers' proposals, and when it sees room for a probe.

use fse_core::Bitrate;

use super::fixture::*;
use crate::Limit;
use crate::api::mechanism::Mechanism;
use crate::engine::estimate::Need;
use crate::engine::estimate::machine::{Machine, Phase, Verdict};

fn first(scene: Scene, proposed: u64) -> Verdict {
    decide(&mut Machine::default(), scene, proposed)
}

/// The flows average 400 kbit/s of the estimate, and have just sent a large frame.
fn burst(sent: u64, delivered: u64) -> Scene {
    scene(0).with(|it| it.flows.shares = kbps(400)).traffic_over(40, sent, delivered)
}

/// The link filled at 1 Mbit/s at time zero.
fn filled(mut machine: Machine) -> Machine {
    decide(&mut machine, scene(0).queue(20), 1000);
    machine
}

/// The first probe is over.
fn started(mut machine: Machine) -> Machine {
    machine.prober.on_abandoned(at(0));
    machine
}

/// The rate of the probe that starts, if one does.
fn probe(mut machine: Machine, scene: Scene, need: Need, unheard: u64) -> Option<Bitrate> {
    machine.consider_probe(scene.now, &scene.delays, &need, ms(unheard));
    if let Phase::Probing(probe) = machine.phase { Some(probe.train.rate) } else { None }
}

#[test]
fn a_raise_stops_a_quarter_over_what_was_delivered() {
    let proven = || scene(0).traffic_over(500, 1000, 1200);
    assert_eq!(first(proven(), 1500), verdict(1500, Limit::Controllers));
    assert_eq!(first(proven(), 1501), verdict(1500, Limit::UnprovenRate));
    let mut machine = machine_without(Mechanism::ProvenRate);
    assert_eq!(decide(&mut machine, proven(), 5000), verdict(5000, Limit::Controllers));
}

#[test]
fn low_delivery_does_not_lower_the_estimate() {
    assert_eq!(first(scene(0).traffic(100, 100), 1100), verdict(1000, Limit::UnprovenRate));
}

#[test]
fn a_raise_is_gentle_near_the_rate_that_filled_the_link() {
    let raise = |mut machine| decide(&mut machine, scene(100).calm(50), 1100);
    assert_eq!(raise(filled(Machine::default())), verdict(1003, Limit::NearCapacity));
    assert_eq!(
        raise(filled(machine_without(Mechanism::GentleGrowth))),
        verdict(1100, Limit::Controllers)
    );
}

#[test]
fn neither_a_calm_report_nor_a_probes_queue_shows_the_full_rate() {
    let mut machine = Machine::default();
    decide(&mut machine, scene(0).calm(50), 1000);
    machine.consider_probe(at(0), &delays(), &greedy(1000), ms(0));
    decide(&mut machine, scene(100).queue(20), 1000);
    assert!(!machine.full.is_near(kbps(1000)));
}

#[test]
fn an_overload_shows_the_rate_that_is_sent_as_the_full_rate() {
    let mut machine = Machine::default();
    decide(&mut machine, slow(0, 65), 1000);
    assert_eq!([479, 480].map(|rate| machine.full.is_near(kbps(rate))), [false, true]);
}

#[test]
fn a_falling_part_of_a_busy_link_makes_us_give_way() {
    for (mut machine, patience) in
        [(Machine::default(), 8000), (machine_without(Mechanism::GivingWay), 1000)]
    {
        for (now, delivered) in [(0, 1000), (700, 1000), (1000, 900), (1501, 900)] {
            decide(&mut machine, scene(now).queue(20).traffic(1000, delivered), 1000);
        }
        assert_eq!(machine.full.patience(at(1501), kbps(1000)), ms(patience));
    }
}

#[test]
fn a_cut_is_ignored_while_the_flows_do_not_use_their_rate() {
    let idle = |queue| scene(0).queue(queue).application_limited();
    assert_eq!(first(idle(19), 900), verdict(1000, Limit::Application));
    assert_eq!(first(idle(25), 900), verdict(1000, Limit::Application));
    assert_eq!(first(scene(0).queue(19), 900), verdict(900, Limit::Controllers));
    assert_eq!(first(idle(19), 1000), verdict(1000, Limit::Controllers));
}

#[test]
fn a_cut_is_ignored_if_all_video_is_simulcast() {
    let simulcast = || scene(0).queue(25).with(|it| it.flows.layers_only = true);
    assert_eq!(first(simulcast(), 900), verdict(1000, Limit::Application));
    let mut machine = machine_without(Mechanism::IgnoringCuts);
    assert_eq!(decide(&mut machine, simulcast(), 900), verdict(900, Limit::Controllers));
}

#[test]
fn a_cut_after_a_burst_is_taken_from_the_rate_at_which_it_arrived() {
    assert_eq!(first(burst(501, 800), 300), verdict(600, Limit::Controllers));
    assert_eq!(first(burst(501, 2000), 300).rate, kbps(750));
    assert_eq!(first(burst(501, 200), 300).rate, kbps(300));
}

#[test]
fn a_cut_stands_without_a_burst_or_if_it_spares_the_shares() {
    assert_eq!(first(burst(500, 800), 300).rate, kbps(300));
    assert_eq!(first(burst(501, 800), 400).rate, kbps(400));
    assert_eq!(
        decide(&mut machine_without(Mechanism::BurstCuts), burst(501, 800), 300).rate,
        kbps(300)
    );
}

#[test]
fn the_rate_stays_at_the_flows_minimums() {
    assert_eq!(first(scene(0).floors(600), 599), verdict(600, Limit::Minimums));
    assert_eq!(first(scene(0).floors(600), 600), verdict(600, Limit::Controllers));
}

#[test]
fn the_rate_falls_under_the_minimums_once_the_link_has_shown_that_it_cannot_carry_them() {
    let mut machine = Machine::default();
    let verdicts = [0, 700, 701].map(|now| decide(&mut machine, slow(now, 65).floors(900), 1000));
    let held = verdict(900, Limit::Minimums);
    assert_eq!(verdicts, [held, held, verdict(800, Limit::Drain)]);
}

#[test]
fn two_calm_responses_show_room_for_a_probe() {
    let after = |calm| probe(started(Machine::default()), scene(5000).calm(calm), greedy(1000), 0);
    assert_eq!([400, 401].map(after), [None, Some(kbps(2000))]);
}

#[test]
fn near_the_full_rate_a_probe_takes_a_calm_second_and_is_small() {
    let after =
        |calm| probe(started(filled(Machine::default())), scene(5000).calm(calm), greedy(1000), 0);
    assert_eq!([1000, 1001].map(after), [None, Some(kbps(1350))]);
}

#[test]
fn a_suspended_flow_gets_a_large_probe_even_near_the_full_rate() {
    let need = Need { to_resume: Some(kbps(100)), ..greedy(1000) };
    let machine = started(filled(Machine::default()));
    assert_eq!(probe(machine, scene(5000).calm(1001), need, 0), Some(kbps(2000)));
}

#[test]
fn a_queue_last_seen_three_responses_ago_does_not_prevent_a_probe() {
    let after =
        |unheard| probe(started(Machine::default()), scene(5000).queue(40), greedy(1000), unheard);
    assert_eq!([600, 601].map(after), [None, Some(kbps(2000))]);
}

#[test]
fn two_seconds_a_tenth_under_the_target_show_room_too() {
    let probes = |mut machine, queue, now| {
        decide(&mut machine, scene(0).queue(queue), 1000);
        probe(started(machine), scene(now), greedy(1000), 0).is_some()
    };
    assert!(probes(Machine::default(), 17, 2001));
    assert!(!probes(Machine::default(), 17, 2000));
    assert!(!probes(Machine::default(), 18, 2001));
    assert!(!probes(machine_without(Mechanism::SlackProbes), 17, 2001));
}

#[test]
fn a_fresh_loss_ceiling_prevents_a_probe_until_the_loss_is_forgotten() {
    for forget in [false, true] {
        let mut machine = started(Machine::default());
        machine.loss.on_probe(at(0), kbps(2000), kbps(1000));
        if forget {
            machine.forget_loss(kbps(1000));
        }
        assert_eq!(probe(machine, scene(900).calm(900), greedy(1000), 0).is_some(), forget);
    }
}

#[test]
fn passing_the_full_rate_without_a_queue_cuts_the_pause_between_probes_short() {
    let probes = |rate| {
        let machine = started(started(filled(Machine::default())));
        probe(machine, scene(500).calm(1001), greedy(rate), 0).is_some()
    };
    assert_eq!([1050, 1051].map(probes), [false, true]);
}

#[test]
fn a_delay_that_is_not_ours_is_drained_only_by_flows_that_would_take_more() {
    let foreign = |queue| scene(0).queue(queue).with(|it| it.foreign_delay = ms(100));
    let drains = |scene| first(scene, 1000).limited_by == Limit::Drain;
    assert_eq!([148, 149].map(|queue| drains(foreign(queue).application_limited())), [false, true]);
    assert!(drains(foreign(49)));
}
