//! Each phase's entry, exit and time-out.

use fse_core::PacketFeedback;

use super::fixture::*;
use crate::Limit;
use crate::api::mechanism::Mechanism;
use crate::engine::estimate::Need;
use crate::engine::estimate::machine::{Machine, Phase, Verdict};
use crate::engine::estimate::round::Delays;

fn steady() -> Machine {
    let mut machine = Machine::default();
    decide(&mut machine, scene(0).calm(1), 1000);
    machine
}

/// A probe at 6 Mbit/s if it is the first, else at 2, began at 1000 and has left by 1005.
fn probing(first: bool) -> Machine {
    let mut machine = Machine::default();
    if !first {
        machine.prober.on_abandoned(at(0));
    }
    machine.consider_probe(at(1000), &scene(0).calm(1000).delays, &greedy(1000), ms(0));
    let Phase::Probing(probe) = &mut machine.phase else { panic!("{machine:?}") };
    probe.sent = sent_between(1000, 1005);
    machine
}

/// That probe's packets, arriving `gap` apart.
fn train(gap: u64) -> impl Iterator<Item = PacketFeedback> {
    (0..6).map(move |index| received(1000 + index, 1050 + gap * index))
}

fn draining(mut machine: Machine) -> Machine {
    decide(&mut machine, slow(0, 65), 1000);
    assert!(matches!(machine.phase, Phase::Draining(_)));
    machine
}

/// Since 1001, with a queue of 75 ms.
fn competing() -> Machine {
    let mut machine = draining(steady());
    decide(&mut machine, slow(1001, 75), 1000);
    assert!(matches!(machine.phase, Phase::Competing(_)));
    machine
}

/// Since 100, at 744 kbit/s.
fn testing_loss() -> Machine {
    let mut machine = steady();
    decide(&mut machine, losing(100, 50), 1000);
    assert!(matches!(machine.phase, Phase::TestingLoss(_)));
    machine
}

/// From 1000 until 1700.
fn recovering(mut machine: Machine) -> Machine {
    machine.on_silence_end(at(1000), &delays(), kbps(1000));
    machine
}

fn is_steady(machine: &Machine) -> bool {
    matches!(machine.phase, Phase::Steady)
}

/// Whether the phase has ended by `now`. The flows want no probe.
fn times_out(mut machine: Machine, now: u64, unheard: u64, need: Need) -> bool {
    machine.consider_probe(at(now), &delays(), &need, ms(unheard));
    is_steady(&machine)
}

fn suspended(idle: u64) -> Need {
    Need { to_resume: Some(kbps(100)), idle: ms(idle), ..Need::default() }
}

#[test]
fn starting_has_no_time_out_and_ends_with_the_first_report() {
    let mut machine = Machine::default();
    machine.consider_probe(at(60_000), &delays(), &Need::default(), ms(60_000));
    assert!(matches!(machine.phase, Phase::Starting));
    assert_eq!(decide(&mut machine, scene(60_000), 1100), verdict(1100, Limit::Controllers));
    assert!(is_steady(&machine));
}

#[test]
fn steady_has_no_time_out() {
    assert!(times_out(steady(), 60_000, 60_000, Need::default()));
}

#[test]
fn probing_begins_from_starting_or_steady_and_from_no_other_phase() {
    let probes = |mut machine: Machine| {
        machine.consider_probe(at(1100), &delays(), &greedy(300), ms(0));
        matches!(&machine.phase, Phase::Probing(probe) if probe.train.rate == kbps(1800))
    };
    assert_eq!([Machine::default(), steady()].map(probes), [true; 2]);
    let busy =
        [probing(true), draining(steady()), competing(), testing_loss(), recovering(steady())];
    assert_eq!(busy.map(probes), [false; 5]);
    assert!(!probes(machine_without(Mechanism::Probes)));
}

#[test]
fn the_estimate_holds_while_probing() {
    let mut machine = probing(false);
    assert_eq!(
        decide(&mut machine, scene(1100).news(train(5).take(5)), 500),
        verdict(1000, Limit::Probe)
    );
    assert!(matches!(machine.phase, Phase::Probing(_)));
}

#[test]
fn probing_ends_at_the_rate_found_or_else_the_old_one() {
    for (gap, rate) in [(5, 2000), (16, 1000)] {
        let mut machine = probing(false);
        assert_eq!(
            decide(&mut machine, scene(1100).news(train(gap)), 500),
            verdict(rate, Limit::Probe)
        );
        assert!(is_steady(&machine));
    }
}

#[test]
fn a_collapsed_first_probe_sets_a_loss_ceiling() {
    let mut machine = probing(true);
    assert_eq!(decide(&mut machine, scene(1200).news(train(25)), 1000), verdict(400, Limit::Probe));
    assert_eq!(decide(&mut machine, scene(1200).rate(400), 400), verdict(388, Limit::LossCeiling));
}

#[test]
fn a_swamped_probe_gives_way_to_draining_unless_it_is_among_the_first() {
    for (first, queue, drains) in [(false, 141, true), (false, 140, false), (true, 1000, false)] {
        let mut machine = probing(first);
        decide(&mut machine, slow(1002, queue), 1000);
        assert_eq!(matches!(machine.phase, Phase::Draining(_)), drains, "{queue}");
    }
}

#[test]
fn probing_times_out_and_a_suspended_flow_does_not_wait_for_the_round_trip() {
    let ended = |now, need| times_out(probing(true), now, 5000, need);
    assert_eq!([2605, 2606].map(|now| ended(now, Need::default())), [false, true]);
    assert_eq!([2505, 2506].map(|now| ended(now, suspended(0))), [false, true]);
}

#[test]
fn a_probe_that_timed_out_is_not_repeated_at_once() {
    assert!(times_out(probing(true), 2606, 5000, greedy(1000)));
}

#[test]
fn an_overload_starts_draining_at_once() {
    for mut machine in [Machine::default(), steady(), testing_loss(), recovering(steady())] {
        assert_eq!(decide(&mut machine, slow(1100, 65), 1000), verdict(640, Limit::Drain));
        assert!(matches!(machine.phase, Phase::Draining(_)));
    }
    let mut machine = machine_without(Mechanism::Draining);
    assert_eq!(decide(&mut machine, slow(0, 65), 1000), verdict(1000, Limit::Controllers));
}

#[test]
fn a_queue_well_over_its_target_starts_draining_once_it_has_lasted() {
    for (queue, response, now, drains) in [
        (29, 200, 1501, true),
        (29, 200, 1500, false),
        (28, 200, 1501, false),
        (29, 600, 1801, true),
        (29, 600, 1800, false),
    ] {
        let mut machine = Machine::default();
        for now in [0, now] {
            decide(
                &mut machine,
                slow(now, queue).with(|it| it.delays.response = ms(response)),
                1000,
            );
        }
        assert_eq!(matches!(machine.phase, Phase::Draining(_)), drains, "{queue} {now}");
    }
}

#[test]
fn draining_ends_at_the_links_rate_and_a_high_queue_must_then_last_anew() {
    let mut machine = draining(steady());
    assert_eq!(decide(&mut machine, slow(100, 25), 1000), verdict(800, Limit::Drain));
    assert!(is_steady(&machine));
    decide(&mut machine, slow(1600, 29), 1000);
    assert!(is_steady(&machine));
}

#[test]
fn a_flat_delay_that_does_not_yield_ends_draining_as_a_longer_route() {
    for (machine, longer_route) in
        [(steady(), true), (machine_without(Mechanism::LongerRoute), false)]
    {
        let mut machine = draining(machine);
        let expected = Verdict { longer_route, ..verdict(1000, Limit::Drain) };
        assert_eq!(decide(&mut machine, slow(1001, 65).rate(640), 640), expected);
        assert!(is_steady(&machine));
    }
}

#[test]
fn draining_competing_a_loss_trial_and_recovering_time_out_after_three_silent_responses() {
    let phases = || [draining(steady()), competing(), testing_loss(), recovering(steady())];
    assert_eq!(phases().map(|it| times_out(it, 1650, 600, Need::default())), [false; 4]);
    assert_eq!(phases().map(|it| times_out(it, 1650, 601, Need::default())), [true; 4]);
}

#[test]
fn draining_times_out_once_a_suspended_flow_has_been_idle_for_a_second() {
    let ended = |need| times_out(draining(steady()), 1100, 0, need);
    assert_eq!([suspended(1000), suspended(1001)].map(ended), [false, true]);
    assert!(!ended(Need { idle: ms(1001), ..Need::default() }));
}

#[test]
fn a_queue_that_does_not_yield_starts_competing() {
    let mut machine = steady();
    decide(&mut machine, slow(0, 55), 1000);
    assert_eq!(
        decide(&mut machine, slow(1001, 50).rate(400), 400),
        verdict(500, Limit::CompetingFlow)
    );
    assert!(matches!(machine.phase, Phase::Competing(_)));
}

#[test]
fn a_queue_under_50_ms_that_does_not_yield_is_left_to_the_controllers() {
    for (mut machine, queue) in [(steady(), 49), (machine_without(Mechanism::Competing), 50)] {
        decide(&mut machine, slow(0, 55), 1000);
        assert_eq!(
            decide(&mut machine, slow(1001, queue).rate(400), 400),
            verdict(500, Limit::Drain)
        );
        assert!(is_steady(&machine));
    }
}

#[test]
fn competing_ignores_the_controllers() {
    assert_eq!(decide(&mut competing(), slow(1101, 75), 300), verdict(1096, Limit::CompetingFlow));
}

#[test]
fn competing_ends_when_the_queue_has_gone() {
    let mut machine = competing();
    decide(&mut machine, scene(2001), 300);
    assert_eq!(decide(&mut machine, scene(3001), 300), verdict(1000, Limit::CompetingFlow));
    assert!(is_steady(&machine));
}

#[test]
fn a_fast_growing_queue_is_drained_and_competing_resumes_a_fifth_lower() {
    let mut machine = competing();
    assert_eq!(decide(&mut machine, slow(2001, 200), 1000), verdict(320, Limit::Drain));
    assert!(matches!(machine.phase, Phase::Draining(_)));
    assert_eq!(
        decide(&mut machine, slow(3002, 210).rate(320), 320),
        verdict(800, Limit::CompetingFlow)
    );
}

#[test]
fn rising_loss_starts_a_trial() {
    assert_eq!(decide(&mut steady(), losing(100, 50), 1000), verdict(744, Limit::LossTrial));
    let mut machine = machine_without(Mechanism::LossTrials);
    assert_eq!(decide(&mut machine, losing(100, 50), 1000), verdict(1000, Limit::Controllers));
}

#[test]
fn losses_of_packets_sent_in_an_overload_or_a_silence_start_no_trial() {
    for (sent, limit) in [(0, Limit::Controllers), (1, Limit::LossTrial)] {
        let mut machine = draining(steady());
        decide(&mut machine, slow(100, 0), 1000);
        assert_eq!(decide(&mut machine, losing(200, sent), 1000).limited_by, limit);

        let mut machine = recovering(steady());
        assert_eq!(decide(&mut machine, losing(1700, 1000 + sent), 1000).limited_by, limit);
    }
}

#[test]
fn during_a_trial_the_controllers_may_cut_but_not_raise() {
    for (rate, proposed, expected) in
        [(744, 900, 744), (744, 700, 700), (700, 700, 744), (700, 720, 744)]
    {
        let mut machine = testing_loss();
        let decided = decide(&mut machine, slow(200, 0).rate(rate), proposed);
        assert_eq!(decided, verdict(expected, Limit::LossTrial), "{rate} {proposed}");
        assert!(matches!(machine.phase, Phase::TestingLoss(_)));
    }
}

#[test]
fn a_second_trial_begins_at_its_own_rate_whatever_the_controllers_say() {
    let heavy = slow(500, 0).traffic(744, 600).rate(744).news(lossy(400, 80, 20));
    assert_eq!(decide(&mut testing_loss(), heavy, 300), verdict(558, Limit::LossTrial));
}

#[test]
fn a_trial_ends_under_a_ceiling_if_the_loss_stops_and_higher_if_it_is_random() {
    for (losses, expected) in
        [(0, verdict(776, Limit::LossCeiling)), (12, verdict(1000, Limit::LossTrial))]
    {
        let mut machine = testing_loss();
        assert_eq!(decide(&mut machine, slow(500, 0).news(lossy(400, 100, losses)), 744), expected);
        assert!(is_steady(&machine));
    }
}

#[test]
fn forgetting_loss_ends_a_trial_but_no_other_phase() {
    let ends = |mut machine: Machine| {
        machine.forget_loss(kbps(1000));
        is_steady(&machine)
    };
    assert_eq!([testing_loss(), draining(steady())].map(ends), [true, false]);
}

#[test]
fn the_end_of_a_silence_starts_recovering_only_where_the_controllers_steer() {
    let recovers = |machine| matches!(recovering(machine).phase, Phase::Recovering { .. });
    assert_eq!([Machine::default(), steady(), testing_loss()].map(recovers), [true; 3]);
    assert_eq!([probing(true), draining(steady()), competing()].map(recovers), [false; 3]);
    assert!(!recovers(machine_without(Mechanism::Recovering)));
}

#[test]
fn recovering_holds_the_rate_for_a_response_and_half_a_second() {
    let mut machine = recovering(steady());
    assert_eq!(decide(&mut machine, scene(1699), 500), verdict(1000, Limit::Silence));
    assert_eq!(decide(&mut machine, scene(1700), 500), verdict(500, Limit::Controllers));
    assert!(is_steady(&machine));
}

#[test]
fn recovering_counts_at_most_a_second_of_the_response_time() {
    let mut machine = steady();
    machine.on_silence_end(at(1000), &Delays { response: ms(5000), ..delays() }, kbps(1000));
    assert!(matches!(machine.phase, Phase::Recovering { until } if until == at(2500)));
}

#[test]
fn recovering_times_out_without_a_report() {
    let ended = |now| times_out(recovering(steady()), now, 0, Need::default());
    assert_eq!([1700, 1701].map(ended), [false, true]);
}
