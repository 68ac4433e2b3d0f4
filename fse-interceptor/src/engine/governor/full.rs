//! Care near the rate that last filled the link.
//!
//! Room there is most often what another sender has just given up. One that watches the delay's
//! gradient, as Chromium does, backs off again each time we run into the queue at speed.

use std::ops::Range;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, Path};

use super::RATE_WINDOW;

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
const SQUEEZE_WINDOW: Duration = Duration::from_secs(1);
/// The ends of that window are uncertain by some jitters and half a packet.
const NOISE_JITTERS: u32 = 6;
const NOISE_SIZE: DataSize = DataSize::bytes(600);
const SHARED_MEMORY: Duration = Duration::from_secs(45);
/// On a shared link, the queue refills at this part of the rate.
const REFILL: f64 = 0.002;
/// No longer, or a latecomer among our own senders could not catch up.
const REFILL_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct FullRate {
    /// When the link last had a queue: our rate, and what it delivered. The latter is zero after
    /// an overload.
    rate: Bitrate,
    delivered: Bitrate,
    busy_since: Option<Instant>,
    /// The most that it has delivered while busy, since it last looked shared.
    peak: Bitrate,
    shared_until: Option<Instant>,
}

impl FullRate {
    /// Call for each report that shows a queue other than a probe's.
    pub(super) fn on_queue(&mut self, now: Instant, path: &Path, rate: Bitrate, overloaded: bool) {
        if overloaded {
            self.busy_since = None;
            (self.rate, self.delivered, self.peak) =
                (self.rate.max(rate), Bitrate::ZERO, Bitrate::ZERO);
            return;
        }
        // A controller that has just backed off is below the rate that filled the link.
        self.rate = path.window(RATE_WINDOW).delivery_rate.max(rate);
        self.delivered = carried(path, RATE_WINDOW);
        if now - *self.busy_since.get_or_insert(now) > SQUEEZE_WINDOW {
            let carried = carried(path, SQUEEZE_WINDOW);
            let noise = (path.jitter() * NOISE_JITTERS).saturating_add(NOISE_SIZE / carried);
            let squeeze = SQUEEZE + noise.div_duration_f64(SQUEEZE_WINDOW);
            if carried < self.peak * (1.0 - squeeze) {
                (self.shared_until, self.peak) = (Some(now + SHARED_MEMORY), carried);
            }
            self.peak = self.peak.max(carried);
        }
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
        let growth = GENTLE_GROWTH * calm.as_secs_f64().max(1.0).powi(2);
        let gentle = match calm.is_zero() {
            true => Bitrate::MAX,
            false => rate * (1.0 + growth * elapsed.as_secs_f64()),
        };
        let refilling = self.is_shared(now)
            && self.delivered > Bitrate::ZERO
            && path.queuing_delay() < path.target_delay()
            && self.busy_since.is_none_or(|since| now - since < REFILL_TIME);
        if !refilling {
            return gentle;
        }
        let overdue = calm.saturating_sub(SHARED_PATIENCE).as_secs_f64();
        gentle.min(rate.max(self.delivered * (1.0 + REFILL * (1.0 + overdue.powi(2)))))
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
        self.shared_until.is_some_and(|until| now < until)
    }

    pub(super) fn rescale(&mut self, factor: f64) {
        for rate in [&mut self.rate, &mut self.delivered, &mut self.peak] {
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
