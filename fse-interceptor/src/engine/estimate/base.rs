//! Keeps the base delay true by letting the queue empty every few seconds.
//!
//! Each dip is timed one period after the lowest delay of the period before. Senders on one
//! bottleneck all saw that same moment, so they come to dip together, and a latecomer learns the
//! same base as the rest.

use std::time::{Duration, Instant};

use fse_core::{PacketFeedback, Path};

const PERIOD: Duration = Duration::from_secs(4);
/// Of the rate, for encoders and pacer alike, so that no backlog forms.
pub(crate) const DIP: f64 = 0.9;
/// The base may rise by this much per second: over twice the drift of a bad clock.
const MAX_RISE: f64 = 0.000_5;
/// Encoders can only follow from their next frame on.
const FRAME: Duration = Duration::from_millis(35);
const MAX_LENGTH: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(crate) struct BaseKeeper {
    /// When the next dip ends, and its length.
    dip: Option<(Instant, Duration)>,
    renewed: Option<Instant>,
}

impl BaseKeeper {
    pub(crate) fn is_dipping(&self, now: Instant) -> bool {
        self.dip.is_some_and(|(end, length)| now < end && end - now <= length)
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
        if packets.last().is_some_and(|packet| packet.sent > end + FRAME * 2) {
            let limit = if overloaded {
                Duration::ZERO
            } else {
                (now - renewed).min(PERIOD * 2).mul_f64(MAX_RISE)
            };
            let lowest = path.renew_base_delay(limit).unwrap_or(now);
            end = Some(lowest + PERIOD)
                .filter(|&end| end > now + MAX_LENGTH)
                .unwrap_or(lowest + PERIOD * 2)
                .max(now);
            self.renewed = Some(now);
        }
        if !self.is_dipping(now) && now < end {
            let empty = path.queuing_delay() < path.target_delay() / 3;
            let drain = path.queuing_delay().div_f64(1.0 - DIP);
            length =
                if empty || overloaded { Duration::ZERO } else { (FRAME + drain).min(MAX_LENGTH) };
        }
        self.dip = Some((end, length));
    }
}
