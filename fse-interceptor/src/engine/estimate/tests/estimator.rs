//! The whole stage, on a real `Path`.

use fse_core::{Bitrate, PacketFeedback};

use super::fixture::*;
use crate::Limit;
use crate::api::mechanism::{Mechanism, Switches};
use crate::engine::estimate::{Decision, Estimator, Need, Situation};

/// Sends 1 Mbit/s with a round trip of 100 ms, and gets a report every 50 ms.
struct Sender {
    estimator: Estimator,
    flows: Situation,
    proposed: Bitrate,
    /// When the last report came.
    now: u64,
}

impl Sender {
    fn new(switches: Switches) -> Self {
        let mut estimator = Estimator::new(switches);
        estimator.set_enabled(true);
        Self { estimator, flows: scene(0).flows, proposed: kbps(1000), now: 100 }
    }

    /// Has run without a queue until 2000.
    fn settled(switches: Switches) -> Self {
        let mut sender = Self::new(switches);
        sender.run(2000, 0);
        sender
    }

    /// The next report, given each packet's fate by the time at which it left.
    fn report(&mut self, fate: impl Fn(u64) -> PacketFeedback) -> Decision {
        self.now += 50;
        let news = [140, 130, 120, 110, 100].map(|age| fate(self.now - age));
        assert_eq!(self.estimator.observe(at(self.now), &news).packets, news);
        self.estimator.decide(at(self.now), &news, &self.flows, self.proposed)
    }

    fn run_with(&mut self, until: u64, fate: impl Fn(u64) -> PacketFeedback) -> Decision {
        loop {
            let decision = self.report(&fate);
            if self.now >= until {
                return decision;
            }
        }
    }

    fn run(&mut self, until: u64, queue: u64) -> Decision {
        self.run_with(until, |sent| received(sent, sent + 20 + queue))
    }

    /// Loses one packet in each of five reports, which starts a trial.
    fn lose(&mut self) -> Decision {
        let fate = |sent| if sent % 50 == 20 { lost(sent) } else { received(sent, sent + 20) };
        self.run_with(self.now + 250, fate)
    }

    fn decision(&self, now: u64) -> Decision {
        self.estimator.decision(Some(at(now)))
    }
}

fn settled() -> Sender {
    Sender::settled(Switches::default())
}

fn settled_without(mechanism: Mechanism) -> Sender {
    Sender::settled(Switches::default().without(mechanism))
}

#[test]
fn a_steady_path_follows_the_controllers_and_raises_no_flag() {
    let mut sender = settled();
    sender.proposed = kbps(900);
    let it = sender.run(2050, 0);
    assert_eq!((it.rate, it.limited_by, it.proven), (kbps(900), Limit::Controllers, kbps(1000)));
    assert_eq!((it.probe, it.draining_at, it.under_floors), (None, kbps(0), None));
    assert_eq!(
        [it.starved, it.dipping, it.shallow, it.losing, it.congested, it.climbing],
        [false; 6]
    );
    assert_eq!(sender.estimator.path().rtt(), ms(100));
}

#[test]
fn only_an_enabled_estimator_overrules_the_controllers() {
    let mut sender = settled_without(Mechanism::GentleGrowth);
    sender.proposed = kbps(5000);
    let it = sender.run(2050, 0);
    assert_eq!((it.rate, it.limited_by), (kbps(1250), Limit::UnprovenRate));
    assert!(it.calm && it.starting);

    sender.estimator.set_enabled(false);
    let it = sender.run(2100, 0);
    assert_eq!((it.rate, it.limited_by, it.window), (kbps(5000), Limit::Controllers, None));
    assert!(!it.calm && !it.starting);
}

#[test]
fn disabling_keeps_the_path_and_the_switches() {
    let mut sender = settled_without(Mechanism::Window);
    sender.estimator.set_enabled(false);
    assert_eq!(sender.decision(2000).proven, kbps(1000));
    sender.estimator.set_enabled(true);
    assert_eq!(sender.run(2050, 0).window, None);
}

#[test]
fn the_path_is_calm_after_more_than_a_second_without_a_queue() {
    let mut sender = Sender::new(Switches::default());
    assert!(!sender.run(1150, 0).calm);
    assert!(sender.run(1200, 0).calm);
}

#[test]
fn the_window_follows_the_rate_and_the_paths_delays() {
    let mut sender = settled();
    sender.proposed = kbps(800);
    // 100 + 75 + 14.3 + 40 ms, and 4000 bytes.
    assert_eq!(sender.run(2050, 0).window.map(|size| size.as_bytes()), Some(26_930));
}

#[test]
fn a_probe_is_stated_until_its_packets_are_reported() {
    let mut sender = settled_without(Mechanism::GentleGrowth);
    sender.estimator.consider_probe(at(2000), &greedy(1000));
    let it = sender.decision(2000);
    assert_eq!((it.probe.map(|train| train.rate), it.limited_by), (Some(kbps(6000)), Limit::Probe));
    assert!(it.starting && it.climbing);

    sender.estimator.on_probe_progress(sent_between(2010, 2060));
    assert!(sender.run(2150, 0).probe.is_some());
    let it = sender.run(2200, 0);
    assert_eq!((it.probe, it.starting, it.climbing), (None, false, false));

    sender.estimator.consider_probe(at(2700), &greedy(1000));
    let it = sender.decision(2700);
    assert_eq!((it.probe.map(|train| train.rate), it.climbing), (Some(kbps(2000)), false));
}

#[test]
fn a_probe_proves_its_rate_for_a_while() {
    let mut sender = settled();
    sender.estimator.consider_probe(at(2000), &Need { wanted: kbps(2000), ..greedy(1000) });
    sender.estimator.on_probe_progress(sent_between(2000, 2025));
    let news = [2000, 2005, 2010, 2015, 2020, 2025].map(|sent| received(sent, sent + 20));
    let it = sender.estimator.decide(at(2125), &news, &sender.flows, kbps(1000));
    assert_eq!((it.rate, it.proven), (kbps(2000), kbps(2000)));
    assert_eq!(sender.decision(5125).proven, kbps(1000));
}

#[test]
fn a_long_queue_is_stated_as_congestion_with_the_links_rate() {
    let it = settled().run(2500, 70);
    assert_eq!((it.limited_by, it.draining_at), (Limit::Drain, kbps(1000)));
    assert_eq!([it.congested, it.starved, it.losing, it.calm], [true, false, false, false]);
}

#[test]
fn a_longer_route_becomes_the_base_delay() {
    let mut sender = settled();
    sender.run(2500, 70);
    assert_eq!(sender.estimator.path().queuing_delay(), ms(70));
    assert!(!sender.run(3900, 70).congested);
    assert_eq!(sender.estimator.path().queuing_delay(), ms(0));
}

#[test]
fn a_link_under_the_minimums_is_stated_as_starved() {
    let mut sender = settled();
    (sender.flows.rate, sender.flows.floors) = (kbps(2000), kbps(2000));
    assert!(!sender.run(2500, 70).starved);
    assert!(sender.run(3200, 70).starved);
}

#[test]
fn minimums_that_keep_the_queue_from_draining_are_stated_with_a_lower_rate() {
    let under = |mut sender: Sender| {
        sender.flows.floors = kbps(900);
        sender.flows.in_flight = kbps(1000) * ms(500);
        sender.run(3000, 70).under_floors
    };
    assert_eq!(under(settled()), Some(kbps(400)));
    assert_eq!(under(settled_without(Mechanism::UnderMinimums)), None);
}

#[test]
fn a_loss_trial_is_stated_until_the_loss_is_forgotten() {
    let mut sender = settled();
    let it = sender.lose();
    assert_eq!(
        (it.limited_by, [it.losing, it.shallow, it.congested]),
        (Limit::LossTrial, [true; 3])
    );
    sender.estimator.forget_loss();
    let it = sender.decision(sender.now);
    assert_eq!([it.losing, it.shallow, it.congested], [false; 3]);
    assert!(!settled_without(Mechanism::SmoothPacing).lose().shallow);
}

/// A trial has just ended at a ceiling.
fn under_a_ceiling() -> (Sender, Decision) {
    let mut sender = settled();
    sender.lose();
    let ended = (0..100)
        .map(|_| sender.run(sender.now + 50, 0))
        .find(|it| it.limited_by == Limit::LossCeiling);
    (sender, ended.unwrap())
}

#[test]
fn a_ceiling_counts_as_losing_for_three_seconds_and_as_shallow_for_longer() {
    let (sender, ended) = under_a_ceiling();
    assert!(!ended.congested);
    let flags =
        [2999, 3000].map(|age| sender.decision(sender.now + age)).map(|it| (it.losing, it.shallow));
    assert_eq!(flags, [(true, true), (false, true)]);
}

#[test]
fn a_group_that_changes_the_estimate_scales_the_ceiling() {
    let (mut sender, before) = under_a_ceiling();
    sender.estimator.set_group_part(0.5, Some(0.5));
    let it = sender.run(sender.now + 50, 0);
    assert_eq!(it.limited_by, Limit::LossCeiling);
    assert!((it.rate / before.rate - 0.5).abs() < 1e-4, "{} after {}", it.rate, before.rate);
}

#[test]
fn a_path_with_half_of_a_groups_traffic_keeps_half_the_bytes_queued() {
    let mut sender = settled();
    assert_eq!(sender.estimator.path().target_delay().as_micros(), 14_300);
    sender.estimator.set_group_part(0.5, None);
    sender.run(2050, 0);
    assert_eq!(sender.estimator.path().target_delay().as_micros(), 7900);
}

#[test]
fn a_standing_queue_brings_a_dip_four_seconds_after_the_first_report() {
    let mut sender = settled();
    sender.run(3900, 10);
    let dipping = [4014, 4015, 4149, 4150].map(|now| sender.estimator.is_dipping(at(now)));
    assert_eq!(dipping, [false, true, true, false]);
    let stated = [4014, 4015].map(|now| sender.decision(now)).map(|it| (it.dipping, it.limited_by));
    assert_eq!(stated, [(false, Limit::Controllers), (true, Limit::BaseDelay)]);
    assert!(!sender.estimator.decision(None).dipping);
    assert!(!settled_without(Mechanism::Dips).run(4100, 10).dipping);
}

#[test]
fn after_a_silence_the_rate_holds_and_the_window_is_no_wider() {
    let mut sender = settled();
    sender.now += 1000;
    sender.estimator.on_silence_end(at(3050));
    sender.proposed = kbps(500);
    let it = sender.run(3050, 0);
    assert_eq!((it.rate, it.limited_by), (kbps(1000), Limit::Silence));
    // The gap alone would make it over 100 kB.
    assert!(it.window.unwrap().as_bytes() < 60_000, "{it:?}");
}
