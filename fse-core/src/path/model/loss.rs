//! The path's loss: how much, in what bursts, and how much of it is known to be random.
//!
//! When loss rises above that *background*, a [trial](super::trial) finds out whether it answers to
//! our rate.

use std::time::{Duration, Instant};

use super::sample::Sample;
use super::trial::{Count, HEAVY_LOSS, Stretch, Trial, Verdict};
use crate::{Bitrate, Outcome};

/// Long enough to hold several losses at 1%, and short enough to follow a radio link.
const MEMORY: Duration = Duration::from_secs(8);
/// So many bursts of loss may be chance.
const CHANCE: f64 = 1.5;
/// A longer run of losses is an outage, and counts as this many packets.
const MAX_BURST: u32 = 16;
/// The loss that raises no suspicion: a multiple of the background, plus a fraction of all packets.
const TOLERATED: (f64, f64) = (1.5, 0.004);

/// The loss to expect of the next packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LossPattern {
    /// The fraction of packets that are lost.
    pub rate: f64,
    /// The mean number lost in a row, at least one.
    pub burst: f64,
}

impl LossPattern {
    /// The chance that a burst goes on for this many more packets.
    pub fn lasts(self, packets: f64) -> f64 {
        (1.0 - 1.0 / self.burst).powf(packets)
    }
}

/// What is known of the path's loss.
#[derive(Debug, Default)]
pub struct Loss {
    /// Set while a lower rate would show whether the present loss is congestion.
    pub trial: Option<Trial>,
    /// Decaying counts of the packets whose loss a lower rate would not have prevented.
    recent: Count,
    /// The most loss that trials have shown to be random.
    random: f64,
    /// How many of the latest packets were lost in a row.
    run: u32,
    /// The packets that have arrived since the last report with a loss.
    clean: f64,
    /// When a packet last came late, and the last report's counts, which wait for such packets.
    reordered: Option<Instant>,
    waiting: [Count; 2],
    /// A cumulative sum of the bursts beyond the background. Since it was last zero: all packets,
    /// the time, and what has passed between the losses.
    suspicion: f64,
    suspects: (Count, Duration),
    stretch: Stretch,
    /// The losses of packets sent up to this time have been explained.
    explained: Option<Instant>,
}

impl Loss {
    /// The loss that a lower rate would not prevent. `None` on a clean path.
    pub fn pattern(&self) -> Option<LossPattern> {
        let Count { packets, lost, bursts } = self.recent;
        let (counted, burst) = (bursts - CHANCE, (lost / bursts).max(1.0));
        (counted > 0.0).then(|| LossPattern { rate: (counted * burst / packets).min(1.0), burst })
    }

    /// The fraction of packets that the path is known to lose at any rate.
    pub fn background(&self) -> f64 {
        self.recent.fraction().min(self.random)
    }

    /// Whether there is more loss than that.
    pub fn is_suspect(&self) -> bool {
        self.suspicion > CHANCE || self.trial.is_some()
    }

    /// The losses so far have another cause, and so have those of packets `sent` up to a time.
    pub(super) fn explain(&mut self, sent: Option<Instant>) {
        self.explained = self.explained.max(sent);
        (self.suspicion, self.suspects, self.trial) = Default::default();
    }

    /// Leaves out the packets sent up to this time, which were a probe's.
    pub(super) fn skip(&mut self, sent: Instant) {
        self.explained = self.explained.max(Some(sent));
    }

    /// Counts a report's packets: all of them, and those whose loss is unexplained.
    fn count(&mut self, sample: &Sample<'_>) -> [Count; 2] {
        let (mut counts, mut late) = ([Count::default(); 2], 0.0);
        let first = sample.packets.partition_point(|packet| Some(packet.sent) <= self.explained);
        for (index, packet) in sample.packets.iter().enumerate() {
            match packet.outcome {
                Outcome::Late => {
                    late += 1.0;
                    continue;
                }
                Outcome::Lost => self.run = self.run.saturating_add(1),
                _ => self.run = 0,
            }
            self.stretch.add(packet, self.run > 0);
            let count = &mut counts[usize::from(index >= first)];
            count.packets += 1.0;
            count.lost += f64::from((1..=MAX_BURST).contains(&self.run));
            count.bursts += f64::from(self.run == 1);
        }
        counts[0] = counts[0].with(1.0, counts[1]);

        let [mut all, mut unexplained] = std::mem::take(&mut self.waiting);
        unexplained.take_back(late);
        let older = all.take_back(late);
        self.recent.take_back(older);
        self.suspicion -= older;
        // On a path that reorders, a packet counts as lost only if the next report does not bring it.
        self.reordered = (late > 0.0).then_some(sample.now).or(self.reordered);
        if self.reordered.is_some_and(|at| sample.now - at < MEMORY) {
            self.waiting = std::mem::take(&mut counts);
        }
        [all.with(1.0, counts[0]), unexplained.with(1.0, counts[1])]
    }

    /// Takes in a report. Its losses are `avoidable` if our own queue or an outage explains them,
    /// and `recurring` if we will test their cause again. Returns whether it has an unexplained
    /// loss or mark.
    pub(super) fn update(&mut self, sample: &Sample<'_>, avoidable: bool, recurring: bool) -> bool {
        let [all, new] = self.count(sample);
        let flooded = all.bursts > CHANCE && 2.0 * all.lost > all.packets;
        if !avoidable && !flooded {
            let memory = if recurring { MEMORY * 2 } else { MEMORY };
            self.recent = self.recent.with(sample.kept(memory), all);
        }
        // So long a run without loss is no chance: the loss has ended.
        self.clean = if all.lost > 0.0 { 0.0 } else { self.clean + all.packets };
        let ended = self.clean * self.recent.frequency() > 2.0 * Trial::EVIDENCE;
        if ended && self.trial.is_none() && sample.sending.heeds_model {
            self.recent = Count { packets: self.clean, ..Count::default() };
        }
        if self.pattern().is_none() {
            self.random = 0.0;
        }
        if let Some(trial) = &mut self.trial {
            trial.count(new);
            return false;
        }
        let usual = self.background() * self.recent.bursts / self.recent.lost.max(1.0);
        self.suspicion += new.bursts - new.packets * (TOLERATED.0 * usual + TOLERATED.1);
        self.suspects = (self.suspects.0.with(1.0, new), self.suspects.1 + sample.elapsed);
        if self.suspicion <= 0.0 {
            (self.suspicion, self.suspects, self.stretch) = Default::default();
        }
        let mut fresh = sample.packets.iter().rev().take_while(|it| Some(it.sent) > self.explained);
        new.bursts > 0.0 || fresh.any(|packet| matches!(packet.outcome, Outcome::Marked(_)))
    }

    /// Begins, follows and ends trials. Loss is `expected` at a rate that has caused it before.
    pub(super) fn test(
        &mut self,
        sample: &Sample<'_>,
        upper: Option<Bitrate>,
        expected: bool,
    ) -> Option<Verdict> {
        let Some(trial) = &mut self.trial else {
            self.suspect(sample, upper, expected);
            return None;
        };
        let verdict = trial.judge(sample, self.stretch, self.random, self.recent);
        let (began, seen, heavy) = (trial.began, trial.seen, trial.heavy);
        self.skip(began);
        match verdict? {
            Verdict::Random(_) => self.accept(seen.fraction()),
            // A policer's loss is no reason for FEC, which it would count against the rate.
            Verdict::Congestion { .. } if heavy => self.recent = seen,
            Verdict::Congestion { .. } => {}
        }
        self.explain(None);
        verdict
    }

    fn suspect(&mut self, sample: &Sample<'_>, upper: Option<Bitrate>, expected: bool) {
        // The more random losses there are, the more they cluster by chance.
        let per_second = self.recent.bursts / MEMORY.as_secs_f64() * f64::from(self.random > 0.0);
        let evidence = if expected { CHANCE } else { Trial::EVIDENCE };
        if self.suspicion < evidence + 2.0 * per_second.ln_1p() {
            return;
        }
        let trial = Trial::new(sample, self.suspects, self.stretch, expected);
        self.explain(Some(sample.now));
        // At under half of the link's rate, light loss is not of our making.
        match !trial.heavy && Some(trial.rate * 2.0) < upper {
            true => self.accept(0.0),
            false => self.trial = Some(trial),
        }
    }

    /// Takes the recent loss for random. It is heavy only if a trial has `seen` that much.
    fn accept(&mut self, seen: f64) {
        let most = seen.clamp(HEAVY_LOSS, 2.0 * HEAVY_LOSS);
        self.random = (seen.max(self.recent.fraction()) * TOLERATED.0).min(most);
    }
}
