//! Care near the rate that last filled the link.
//!
//! Room there is most often what another sender has just given up. One that watches the delay's
//! gradient, as Chromium does, backs off again each time we run into the queue at speed.

use std::ops::Range;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, Path};

use super::tuning::RATE_WINDOW;

/// Of the rate at which the link was last full.
const NEAR: Range<f64> = 0.75..1.2;
/// No queue this far above it means that the link has changed.
const PAST: f64 = 1.05;
/// Per second, in the first second of calm.
const GENTLE_GROWTH: f64 = 0.015;
/// How long a calm must last before a probe: alone, and beside another sender.
const PATIENCE: Duration = Duration::from_secs(1);
const SHARED_PATIENCE: Duration = Duration::from_secs(4);
/// A busy link delivers at one rate. If our part of it sinks by this much, it is shared.
const SQUEEZE: f64 = 0.025;
const SQUEEZE_SPAN: Range<Duration> = Duration::from_millis(700)..Duration::from_secs(1);
/// The ends of that span are uncertain by some jitters and half a packet.
const NOISE_JITTERS: u32 = 6;
const NOISE_SIZE: DataSize = DataSize::bytes(600);
const SHARED_MEMORY: Duration = Duration::from_secs(45);
/// On a shared link, the queue refills at this part of the rate.
const REFILL: f64 = 0.002;
/// No longer, or a latecomer among our own senders could not catch up.
const REFILL_TIME: Duration = Duration::from_secs(3);
/// Below this part of our best rate we have given way enough.
const YIELD_TO: f64 = 0.7;
/// Per second.
const BEST_DECAY: f64 = 0.001;

#[derive(Debug, Default)]
pub(super) struct FullRate {
    /// When the link last had a queue: our rate, and what it delivered. The latter is zero after
    /// an overload.
    rate: Bitrate,
    delivered: Bitrate,
    busy_since: Option<Instant>,
    /// The most that it has delivered while busy, since it last looked shared.
    peak: Bitrate,
    /// The most that it has delivered at all, slowly forgotten.
    best: Bitrate,
    /// It counts once no overload has followed: a fall in capacity begins the same way.
    squeezed_at: Option<Instant>,
    shared_until: Option<Instant>,
}

impl FullRate {
    /// Call for each report that shows a queue other than a probe's.
    pub(super) fn on_queue(&mut self, now: Instant, path: &Path, rate: Bitrate, overloaded: bool) {
        if overloaded {
            (self.busy_since, self.squeezed_at) = (None, None);
            (self.rate, self.delivered, self.peak) =
                (self.rate.max(rate), Bitrate::ZERO, Bitrate::ZERO);
            return;
        }
        // A controller that has just backed off is below the rate that filled the link.
        self.rate = path.window(RATE_WINDOW).delivery_rate.max(rate);
        self.delivered = carried(path, RATE_WINDOW);
        let span = (now - *self.busy_since.get_or_insert(now)).min(SQUEEZE_SPAN.end);
        if span >= SQUEEZE_SPAN.start {
            let carried = carried(path, span);
            let noise = (path.jitter() * NOISE_JITTERS).saturating_add(NOISE_SIZE / carried);
            let squeeze = SQUEEZE + noise.div_duration_f64(span);
            if carried < self.peak * (1.0 - squeeze) {
                (self.squeezed_at, self.peak) = (self.squeezed_at.or(Some(now)), carried);
            }
            self.peak = self.peak.max(carried);
        }
    }

    pub(super) fn on_report(&mut self, now: Instant, path: &Path, elapsed: Duration) {
        if self.squeezed_at.take_if(|at| now - *at > RATE_WINDOW).is_some() {
            self.shared_until = Some(now + SHARED_MEMORY);
        }
        let kept = self.best * (1.0 - BEST_DECAY * elapsed.as_secs_f64()).max(0.0);
        self.best = kept.max(path.window(SQUEEZE_SPAN.end).delivery_rate);
    }

    pub(super) fn on_calm(&mut self) {
        self.busy_since = None;
    }

    /// The most that `rate` may grow to in the time `elapsed`.
    pub(super) fn limit(
        &self,
        now: Instant,
        path: &Path,
        rate: Bitrate,
        elapsed: Duration,
    ) -> Bitrate {
        if !self.is_near(rate) {
            return Bitrate::MAX;
        }
        let calm = path.calm_for();
        let grown =
            |seconds: f64| rate * (1.0 + GENTLE_GROWTH * seconds.powi(2) * elapsed.as_secs_f64());
        let gentle = if calm.is_zero() { Bitrate::MAX } else { grown(calm.as_secs_f64().max(1.0)) };
        let refilling = self.is_shared(now)
            && self.delivered > Bitrate::ZERO
            && path.queuing_delay() < path.target_delay()
            && self.busy_since.is_none_or(|since| now - since < REFILL_TIME);
        if !refilling {
            return gentle;
        }
        let overdue = calm.saturating_sub(SHARED_PATIENCE);
        gentle.min(grown(overdue.as_secs_f64()).max(self.delivered * (1.0 + REFILL)))
    }

    /// How long the link must show room before a probe at `rate`.
    pub(super) fn patience(&self, now: Instant, rate: Bitrate) -> Duration {
        match self.is_near(rate) {
            true if self.is_shared(now) => SHARED_PATIENCE,
            true => PATIENCE,
            false => Duration::ZERO,
        }
    }

    pub(super) fn is_near(&self, rate: Bitrate) -> bool {
        NEAR.contains(&(rate / self.rate))
    }

    pub(super) fn is_just_past(&self, rate: Bitrate) -> bool {
        self.is_near(rate) && rate > self.rate * PAST
    }

    fn is_shared(&self, now: Instant) -> bool {
        self.rate > self.best * YIELD_TO && self.shared_until.is_some_and(|until| now < until)
    }

    pub(super) fn rescale(&mut self, factor: f64) {
        for rate in [&mut self.rate, &mut self.delivered, &mut self.peak, &mut self.best] {
            *rate = *rate * factor;
        }
    }
}

/// What left the bottleneck, counting what was lost after it.
fn carried(path: &Path, span: Duration) -> Bitrate {
    let window = path.window(span);
    window.delivery_rate * (1.0 / (1.0 - window.loss.min(0.5)))
}

#[cfg(test)]
mod tests {
    use fse_core::{Outcome, PacketFeedback};

    use super::*;

    const RATE: Bitrate = Bitrate::mbps(2);
    const STEP: Duration = Duration::from_millis(100);
    /// A little under the target.
    const QUEUE: Duration = Duration::from_millis(6);

    /// Ten seconds of a busy link on which our part of `RATE` sinks by `slope` each second.
    fn after_sinking(slope: f64) -> (FullRate, Path, Instant) {
        let (mut full, mut path, start) = (FullRate::default(), Path::new(), Instant::now());
        let (size, mut at) = (DataSize::bytes(1200), Duration::ZERO);
        for step in 1..=100 {
            let (rate, mut packets) = (RATE * (1.0 - slope * at.as_secs_f64()), Vec::new());
            while at < STEP * step {
                let arrival = at + (at / 100).min(QUEUE);
                packets.push(PacketFeedback::new(start + at, size, Outcome::Received(arrival)));
                at += size / rate;
            }
            path.on_feedback(start + at, &packets);
            full.on_report(start + at, &path, STEP);
            full.on_queue(start + at, &path, rate, false);
        }
        (full, path, start + at)
    }

    #[test]
    fn a_link_counts_as_shared_for_a_while_after_our_part_has_sunk() {
        let (alone, _, now) = after_sinking(0.0);
        assert_eq!(alone.patience(now, RATE), PATIENCE);
        let (shared, _, now) = after_sinking(0.01);
        assert_eq!(shared.patience(now, RATE), SHARED_PATIENCE);
        assert_eq!(shared.patience(now + SHARED_MEMORY, RATE), PATIENCE);
        assert_eq!(shared.patience(now, RATE * 0.5), Duration::ZERO);
    }

    #[test]
    fn a_sender_that_has_given_way_enough_is_no_more_patient_than_alone() {
        let (full, _, now) = after_sinking(0.04);
        assert_eq!(full.patience(now, full.rate), PATIENCE);
    }

    #[test]
    fn a_shared_links_queue_is_refilled_slowly() {
        let limits = |slope| {
            let (mut full, path, now) = after_sinking(slope);
            let standing = full.limit(now, &path, full.delivered, STEP);
            full.on_calm();
            (full.delivered, [standing, full.limit(now, &path, full.delivered, STEP)])
        };
        assert_eq!(limits(0.0).1, [Bitrate::MAX; 2]);
        let (delivered, limits) = limits(0.01);
        assert_eq!(limits, [Bitrate::MAX, delivered * (1.0 + REFILL)]);
    }
}
