//! One model of the link. It measures, and decides nothing.
//!
//! Each belief is a field of [`LinkModel`], and has a file of its own.

mod base;
mod bounds;
mod fades;
mod fit;
mod gaps;
mod loss;
mod marks;
mod neighbours;
mod probe;
mod queue;
mod regression;
mod reports;
mod sample;
mod trial;

use std::time::{Duration, Instant};

use super::Learned;
use crate::{Bitrate, PacketFeedback, Path, Report};
pub use base::{Base, DIP};
pub use bounds::{Bounds, Sign, Upper};
pub use fades::Fades;
pub use loss::{Loss, LossPattern};
pub use marks::Marks;
use neighbours::Neighbours;
pub use probe::{Probes, Progress, Reading, Train};
pub use queue::{DEEP, LongQueue, Owner, Queue};
pub use reports::{Outlook, Reports};
use sample::Sample;
pub use sample::{BURST_WINDOW, DRAIN_TIME, MEASURING_ERROR, NEAR, PATIENCE, Sending, is_near};
use trial::Verdict;
pub use trial::{HEAVY_LOSS, MUCH_LOWER, Trial};

/// A question that a report has settled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    /// A probe has ended.
    Probe(Reading),
    /// A long queue has gone, or is no queue, or is others'. The link carries this rate for us.
    Queue(Bitrate),
    /// A trial has shown whether loss is congestion. The link carries this rate for us.
    Loss(Bitrate),
    /// In others' queue, a packet was lost or marked for the first time in a round trip.
    Overflow,
}

/// What a sender believes about the link to its receiver.
#[derive(Debug, Default)]
pub struct LinkModel {
    /// The signals that the controllers read.
    pub path: Path,
    /// What the last report has settled.
    pub finding: Option<Finding>,
    /// The base delay.
    pub base: Base,
    /// The rate's bounds, and the bucket.
    pub bounds: Bounds,
    /// The queue, and whose it is.
    pub queue: Queue,
    /// Loss, and whether it answers to our rate.
    pub loss: Loss,
    /// When the next report is due.
    pub reports: Reports,
    /// How often the capacity falls.
    pub fades: Fades,
    /// What probes have shown.
    pub probes: Probes,
    /// ECN marks, while packets may be sent for L4S.
    pub marks: Option<Box<Marks>>,
    neighbours: Neighbours,
}

impl LinkModel {
    /// Takes in a report's packets, in the order of sending, and takes any L4S marks out of them.
    pub fn update(&mut self, now: Instant, packets: &mut [PacketFeedback], sending: Sending) {
        // In others' queue, each mark counts as a loss does.
        let shared = self.queue.owner() == Some(Owner::Others);
        if let Some(marks) = self.marks.as_mut().filter(|_| !shared) {
            marks.take(now, packets, &self.path, sending.estimate);
        }
        let elapsed = self.path.last_report.map_or(Duration::ZERO, |last| now - last);
        self.path.on_feedback(now, packets);
        let mut path = std::mem::take(&mut self.path);
        // Loss that has stopped must not make the link look faster than it delivers.
        let background_loss = self.loss.background().min(path.window(PATIENCE).loss);
        let sample = Sample { now, elapsed, packets, path: &path, sending, background_loss };
        self.finding = None;
        if sending.heeds_model {
            self.learn(&sample);
            self.teach(now, &mut path);
        } else {
            let long = path.queuing_delay() > path.long_queue();
            self.loss.update(&sample, long || sending.after_silence, false);
            self.reports.newest_sent = Some(sample.newest_sent());
            path.learned = Learned::default();
        }
        self.path = path;
    }

    fn learn(&mut self, sample: &Sample<'_>) {
        self.bounds.update(sample);
        let overlooked = self.learn_queue(sample);
        self.learn_loss(sample);
        if let Some(reading) = self.probes.read(sample) {
            self.bounds.on_probe(reading);
            self.finding = Some(Finding::Probe(reading));
        }

        let wait = sample.path.delay.latest().saturating_sub(overlooked);
        let before = self.queue.long.map_or(sample.sending.estimate, |queue| queue.before);
        let (wait, rate) = match (self.finding, self.queue.long) {
            (_, Some(queue)) if queue.owner == Owner::Others => {
                (Duration::ZERO, sample.sending.estimate)
            }
            (Some(Finding::Queue(rate) | Finding::Loss(rate)), _) => (wait, rate),
            (_, Some(queue)) => (wait, queue.capacity),
            (Some(Finding::Probe(reading)), _) => (wait, reading.carried.max(before)),
            _ => (wait, before),
        };
        // The link has been busy for as long as the newest packet waited, so a fall shows at once.
        // Only later do the gaps tell whether others' packets have kept it busy.
        let lasted = self.queue.long.is_some_and(|it| sample.now - it.since > DRAIN_TIME);
        let fallen = wait > sample.path.long_queue() && !(lasted && self.queue.is_foreign());
        let rate = if fallen {
            rate.min(sample.carried(wait.clamp(BURST_WINDOW, DRAIN_TIME)))
        } else {
            rate
        };
        self.reports.update(sample, wait, rate, before);
        let refilled = self.queue.long.is_some_and(|it| it.owner == Owner::Others && it.refilling);
        let mistaken = refilled || self.bounds.bucket.is_some();
        self.fades.update(sample, wait, rate, mistaken);
    }

    /// Returns how much delay a lower rate would not shorten.
    fn learn_queue(&mut self, sample: &Sample<'_>) -> Duration {
        let (sending, before) = (sample.sending, self.queue.long);
        // On a link that keeps fading, any delay may be the start of the next fade.
        let overlooked = self.queue.measure_gaps(sample) * u32::from(self.fades.count <= 1.0);
        // A flow that would take more must heed any queue, or it would crowd out its makers.
        let explained = self.probes.queue(sample).max(overlooked * u32::from(sending.limited));
        let rate = self.queue.update(sample, explained, self.bounds.best);
        self.finding = rate.map(Finding::Queue);
        self.neighbours.update(sample, &self.queue);

        if self.queue.long.is_some() {
            self.probes.abandon(sample.now, sending.estimate);
        } else if let Some((queue, rate)) = before.zip(rate) {
            // Among others' packets, ours show only our share.
            let shown = queue.shown.filter(|_| !self.queue.is_mostly_others());
            if let Some(shown) = shown.filter(|&shown| is_near(shown, rate)) {
                self.bounds.on_long_queue(shown, queue.owner == Owner::Us);
            }
        } else if self.probes.train().is_none() {
            self.bounds.on_short_queue(sample, self.is_shared());
        }
        overlooked
    }

    fn learn_loss(&mut self, sample: &Sample<'_>) {
        let (owner, upper) = (self.queue.owner(), self.bounds.upper);
        let dropping = upper.filter(|upper| upper.sign == Sign::Loss);
        let policed = dropping.is_some() && self.bounds.bucket.is_some();
        if self.probes.train().is_some() {
            self.loss.skip(sample.newest_sent());
        }
        let avoidable = self.queue.may_be_ours() || policed || sample.sending.after_silence;
        let overflow = self.loss.update(sample, avoidable, dropping.is_some());
        if owner == Some(Owner::Others) && self.finding.is_none() {
            self.finding = overflow.then_some(Finding::Overflow);
            return self.loss.explain(overflow.then_some(sample.now));
        }
        if owner.is_some() || sample.sending.after_silence {
            return self.loss.explain(Some(sample.now));
        }
        let expected =
            dropping.is_some_and(|it| (it.steady || policed) && sample.sending.estimate > it.rate);
        match self.loss.test(sample, upper.map(|it| it.rate), expected) {
            Some(Verdict::Random(rate)) => self.finding = Some(Finding::Loss(rate)),
            Some(Verdict::Congestion { rate, queue, sharp }) => {
                self.bounds.on_loss(rate, queue, sharp);
                self.finding = Some(Finding::Loss(rate));
            }
            None => {}
        }
    }

    /// Corrects the signals that the controllers read.
    fn teach(&mut self, now: Instant, path: &mut Path) {
        let long = self.queue.long.map(|queue| queue.high_since);
        // A buffer that overflows is as flat as an empty one.
        let overflowing = path.window(PATIENCE).loss > 2.0 * self.loss.background() + 0.02;
        if self.base.follow_route(now, long, overflowing, path) {
            self.finding = self.queue.long.take().map(|queue| Finding::Queue(queue.before));
            // Another route has other limits.
            (self.bounds.upper, self.bounds.bucket) = (None, None);
        }
        self.base.follow_dips(now, self.reports.newest_sent.unwrap_or(now), long.is_some(), path);
        let (buffer, harmless_gap) = (self.bounds.buffer, self.reports.harmless_gap);
        let tolerated_loss = HEAVY_LOSS.max(self.loss.background() * NEAR);
        path.learned = Learned { buffer, harmless_gap, tolerated_loss, foreign: self.queue.others };
    }

    /// The report that it has just taken in, for the controllers.
    pub fn report<'a>(&'a self, now: Instant, packets: &'a [PacketFeedback]) -> Report<'a> {
        Report { now, packets, path: &self.path }
    }

    /// Closes the questions that no report will settle. If the sender is `idle`, the last queue
    /// that was seen is long gone, and the round trip measured in it no longer holds.
    pub fn expire(&mut self, now: Instant, estimate: Bitrate, idle: bool) {
        self.probes.expire(now, estimate, if idle { Duration::ZERO } else { self.path.rtt() });
        if idle || self.is_stale(now) {
            (self.queue.long, self.loss.trial) = (None, None);
        }
    }

    /// Whether other senders have lately had a part of the link.
    pub fn is_shared(&self) -> bool {
        !self.neighbours.remembered.is_zero()
    }

    /// Whether the last report is too old to say anything of the queue.
    pub fn is_stale(&self, now: Instant) -> bool {
        self.path.last_report.is_some_and(|last| now - last > self.path.patience())
    }

    /// The rate's lower bound: the most that the link has lately delivered, as media or as a probe.
    pub fn lower(&self, now: Instant) -> Bitrate {
        let fresh = self.probes.last.filter(|it| now - it.at < Bounds::FRESH);
        fresh.map_or(Bitrate::ZERO, |it| it.carried).max(self.path.delivered())
    }

    /// Other flows than before count as the sender's, and its rate is `factor` times what it was.
    /// So are the rates at which the link fills up. What was measured of the traffic is forgotten.
    pub fn rescale(&mut self, factor: f64) {
        self.bounds.rescale(factor);
        if factor.max(1.0 / factor) > 2.0 {
            (self.bounds, self.fades) = Default::default();
        }
        self.path.delay.forget_jitter();
        (self.path.traffic, self.queue, self.neighbours, self.loss.trial) = Default::default();
    }
}
