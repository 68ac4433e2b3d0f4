//! Keeps the base delay true by letting the queue empty every few seconds.
//!
//! Only the pacer slows down; encoders notice nothing. Each dip is timed one period after the
//! lowest delay of the period before. Senders on one bottleneck all saw that same moment, so
//! they come to dip together, and a latecomer learns the same base as the rest.

use std::time::{Duration, Instant};

use fse_core::{PacketFeedback, Path};

const PERIOD: Duration = Duration::from_secs(4);
const SLOWDOWN: f64 = 0.75;
/// The base may rise by this much per second: over twice the drift of a bad clock.
const MAX_RISE: f64 = 0.000_5;
/// A frame's own burst has to drain too.
const MIN_DIP: Duration = Duration::from_millis(35);
const MAX_DIP: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(in crate::engine) struct BaseKeeper {
    /// When the next dip ends, and its length.
    dip: Option<(Instant, Duration)>,
    renewed: Option<Instant>,
}

impl BaseKeeper {
    /// The pacing factor during a dip.
    pub(in crate::engine) fn slowdown(&self, now: Instant) -> Option<f64> {
        self.dip.filter(|&(end, length)| now < end && end - now <= length).map(|_| SLOWDOWN)
    }

    pub(super) fn on_feedback(
        &mut self,
        now: Instant,
        packets: &[PacketFeedback],
        path: &mut Path,
        overloaded: bool,
    ) {
        let renewed = *self.renewed.get_or_insert(now);
        let (mut end, mut length) = self.dip.unwrap_or((now + PERIOD, Duration::ZERO));
        if packets.last().is_some_and(|packet| packet.sent > end + MIN_DIP) {
            let limit = if overloaded {
                Duration::ZERO
            } else {
                (now - renewed).min(PERIOD * 2).mul_f64(MAX_RISE)
            };
            let lowest = path.renew_base_delay(limit).unwrap_or(now);
            end = Some(lowest + PERIOD)
                .filter(|&end| end > now + MAX_DIP)
                .unwrap_or(lowest + PERIOD * 2)
                .max(now);
            self.renewed = Some(now);
        }
        if self.slowdown(now).is_none() && now < end {
            let empty = path.queuing_delay() < Duration::from_millis(1);
            let drain = path.queuing_delay().div_f64(1.0 - SLOWDOWN);
            length =
                if empty || overloaded { Duration::ZERO } else { (MIN_DIP + drain).min(MAX_DIP) };
        }
        self.dip = Some((end, length));
    }
}
