//! A test of whether loss answers to our rate.
//!
//! A trial asks for a rate just under what was delivered. Loss that stops was a shallow buffer's or
//! a policer's, neither of which shows as a long queue. Loss that goes on is random, but if there
//! is much of it, only once it has gone on at a much lower rate: other flows may be causing it too.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::sample::{MEASURING_ERROR, NEAR, PATIENCE, Sample};
use crate::path::{RATE_WINDOW, STALL, TARGET_BYTES};
use crate::{Bitrate, DataSize, PacketFeedback};

/// Relative to all packets. More loss is congestion unless it stays at a much lower rate, and twice
/// as much always is.
pub const HEAVY_LOSS: f64 = 0.12;
/// Relative to all packets. Less loss is not worth more than one step down, and nor are half as
/// many bursts.
const LIGHT: f64 = 0.04;
/// Relative to what was delivered: the first step, far enough below to end our own congestion.
const FIRST_STEP: f64 = 0.93;
/// Relative to the rate at which the loss began: the last step.
pub const MUCH_LOWER: f64 = 0.6;
/// Of each step: at least a few reports, and short enough that a needless one costs little.
const LENGTH: Range<Duration> = Duration::from_millis(300)..Duration::from_secs(3);
/// Relative to the loss before a step. With less than this left, it has stopped.
const STOPPED: f64 = 0.2;

/// Packets, and the losses among them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Count {
    pub(super) packets: f64,
    pub(super) lost: f64,
    pub(super) bursts: f64,
}

impl Count {
    /// Itself with this weight, plus `new`.
    pub(super) fn with(self, weight: f64, new: Self) -> Self {
        let sum = |old: f64, new: f64| old * weight + new;
        let (packets, lost) = (sum(self.packets, new.packets), sum(self.lost, new.lost));
        Self { packets, lost, bursts: sum(self.bursts, new.bursts) }
    }

    /// Takes back up to so many losses, and returns how many are left over.
    pub(super) fn take_back(&mut self, late: f64) -> f64 {
        let taken = late.min(self.lost);
        self.bursts *= 1.0 - taken / self.lost.max(1.0);
        self.lost -= taken;
        late - taken
    }

    pub(super) fn fraction(self) -> f64 {
        self.lost / self.packets.max(1.0)
    }

    /// Bursts per packet.
    pub(super) fn frequency(self) -> f64 {
        self.bursts / self.packets.max(1.0)
    }
}

/// The packets between two losses. If those were congestion, a buffer was full at both ends or a
/// bucket empty, so these have passed at exactly the link's rate.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Stretch {
    /// When its first and last losses were sent.
    ends: Option<(Instant, Instant)>,
    /// What has arrived between those, and since the last.
    inside: DataSize,
    after: DataSize,
}

impl Stretch {
    #[inline]
    pub(super) fn add(&mut self, packet: &PacketFeedback, lost: bool) {
        if !lost {
            return self.after += packet.size;
        }
        let going_on = self.ends.filter(|&(_, last)| packet.sent < last + RATE_WINDOW);
        let inside = going_on.map_or(DataSize::ZERO, |_| self.inside + self.after);
        let first = going_on.map_or(packet.sent, |(first, _)| first);
        *self = Self { ends: Some((first, packet.sent)), inside, after: DataSize::ZERO };
    }

    fn rate(self) -> Option<Bitrate> {
        let (first, last) = self.ends.filter(|_| self.inside > TARGET_BYTES * Trial::EVIDENCE)?;
        (last > first).then(|| self.inside / (last - first))
    }
}

/// A lower rate that would show whether the present loss is congestion.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    /// The rate of the present step.
    pub rate: Bitrate,
    /// There is too much loss to wait for the flows to slow down by themselves.
    pub heavy: bool,
    /// When this step began, and since when the flows have kept to it.
    pub(super) began: Instant,
    since: Instant,
    /// The estimate, and the link's rate, when the loss began.
    estimate: Bitrate,
    first: Bitrate,
    /// The queuing delay then, and the least since.
    queue: Duration,
    least_queue: Duration,
    /// The loss before this step, and during it.
    cause: Count,
    pub(super) seen: Count,
    /// The most bursts of loss per packet at any time.
    worst: f64,
}

/// What a trial has found.
#[derive(Clone, Copy, Debug)]
pub(super) enum Verdict {
    /// The rate may return to this.
    Random(Bitrate),
    /// The link drops what goes over this `rate`, once it has this `queue`. The loss was `sharp` if
    /// it was heavy, and the first small step has ended it.
    Congestion { rate: Bitrate, queue: Duration, sharp: bool },
}

impl Trial {
    /// Bursts of loss that chance alone does not explain.
    pub(super) const EVIDENCE: f64 = 4.5;

    /// The loss is that of `cause`, which has `lasted` for a time. Before that, the link may not
    /// have been full.
    pub(super) fn new(
        sample: &Sample<'_>,
        (cause, lasted): (Count, Duration),
        stretch: Stretch,
        expected: bool,
    ) -> Self {
        let (window, estimate) =
            (sample.window(lasted.clamp(STALL, RATE_WINDOW)), sample.sending.estimate);
        let first = stretch.rate().unwrap_or(window.delivery_rate);
        let within = !sample.sending.limited && window.send_rate <= estimate;
        let first = if within { first.min(estimate) } else { first };
        Self {
            rate: first * FIRST_STEP,
            heavy: expected || window.loss.min(cause.fraction()) > HEAVY_LOSS,
            began: sample.now,
            since: sample.now,
            estimate,
            first,
            queue: sample.path.queuing_delay(),
            least_queue: Duration::MAX,
            cause,
            seen: Count::default(),
            worst: cause.frequency(),
        }
    }

    pub(super) fn count(&mut self, new: Count) {
        self.seen = self.seen.with(1.0, new);
        if new.bursts > Self::EVIDENCE {
            self.worst = self.worst.max(new.frequency());
        }
    }

    /// Whether the flows have kept to it for the last `span`.
    fn is_followed(&self, sample: &Sample<'_>, span: Duration) -> bool {
        sample.path.window(span.clamp(STALL, PATIENCE)).send_rate * (1.0 - MEASURING_ERROR)
            < self.rate
    }

    /// `random` is the loss that is known to be random, and `recent` all that there has been.
    pub(super) fn judge(
        &mut self,
        sample: &Sample<'_>,
        stretch: Stretch,
        random: f64,
        recent: Count,
    ) -> Option<Verdict> {
        let (path, newest) = (sample.path, sample.newest_sent());
        self.least_queue = self.least_queue.min(path.queuing_delay());
        // An encoder follows late, and the loss until then says nothing of the lower rate.
        let waited = newest.saturating_duration_since(self.began);
        if waited < RATE_WINDOW && !self.is_followed(sample, waited) {
            self.heavy |= self.seen.bursts >= 2.0 && self.seen.fraction() > HEAVY_LOSS;
            if let Some(rate) =
                stretch.rate().filter(|_| self.heavy && self.rate * NEAR > self.first)
            {
                (self.first, self.rate) = (rate, rate * FIRST_STEP);
            }
            (self.since, self.seen) = (newest.max(self.began), Count::default());
        }
        // The burst that has started a trial overstates the loss, so wait for twice its evidence.
        let (seen, lasted) = (self.seen, newest.saturating_duration_since(self.since));
        let enough = seen.bursts.max(seen.packets * self.cause.frequency() / 2.0) >= Self::EVIDENCE;
        if lasted < if enough { LENGTH.start } else { LENGTH.end } {
            return None;
        }
        let followed = self.heavy || self.is_followed(sample, lasted);
        let stopped = seen.frequency() < STOPPED * self.cause.frequency()
            && seen.fraction() <= random.max(STOPPED * recent.fraction());
        // If others keep the buffer full, even congestion's loss goes on.
        let full = self.least_queue > (self.queue / 2).max(path.jitter() + super::base::FLAT);
        let rare = 2.0 * seen.frequency() < LIGHT && seen.fraction() < HEAVY_LOSS;
        let tolerable = (rare || seen.fraction() <= LIGHT.max(random * NEAR)) && !full;
        let lowest = self.rate <= self.first * MUCH_LOWER || !followed;
        let excessive = seen.fraction().max(path.window(PATIENCE).loss) > 2.0 * HEAVY_LOSS;
        if !stopped && (excessive || !(tolerable || lowest)) {
            self.step_down(sample);
            return None;
        }
        // Loss that was dense has answered to our rate, even if random loss is left.
        let eased =
            self.worst > HEAVY_LOSS.max(2.0 * seen.frequency()) && seen.fraction() < HEAVY_LOSS;
        if followed && (stopped || full || eased) {
            let rate = sample.before_loss(self.rate * (1.0 / FIRST_STEP));
            let sharp = self.heavy && self.rate * NEAR > self.first && random < HEAVY_LOSS;
            return Some(Verdict::Congestion { rate, queue: self.queue, sharp });
        }
        let carried = if seen.fraction() > HEAVY_LOSS { self.rate } else { self.first };
        let most = carried * (1.1 / (1.0 - seen.fraction().min(2.0 * HEAVY_LOSS)));
        let shown = followed && !sample.sending.limited;
        Some(Verdict::Random(if shown { self.estimate.min(most) } else { self.estimate }))
    }

    fn step_down(&mut self, sample: &Sample<'_>) {
        let rate =
            (self.rate * (1.0 / NEAR)).min(sample.path.delivered().max(self.rate * MUCH_LOWER));
        let (now, cause, heavy) =
            (sample.now, self.seen, self.heavy || self.seen.fraction() > HEAVY_LOSS);
        *self =
            Self { rate, heavy, began: now, since: now, cause, seen: Count::default(), ..*self };
    }
}
