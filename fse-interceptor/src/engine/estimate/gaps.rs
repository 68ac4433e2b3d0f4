//! Tells a delay that we cause from one that we do not, by the gaps between frames.
//!
//! A link that is busy with our own queue sends our packets back to back, so the gaps close. If
//! they arrive as they left, the delay is the route's, or a queue in which we have little part.

use std::time::{Duration, Instant};

use fse_core::PacketFeedback;

use super::tuning::{GAP, GAP_GAIN, GAP_TOLERANCE, GAPS_KEPT};

#[derive(Debug, Default)]
pub(super) struct Gaps {
    /// The last packet's departure and arrival, and the time between its departure and the one
    /// before.
    last: Option<(Instant, Duration, Duration)>,
    /// The smoothed part of the gaps that arrived unchanged.
    kept: f64,
}

impl Gaps {
    pub(super) fn on_report(&mut self, news: &[PacketFeedback]) {
        let mut seen = false;
        for (sent, arrival) in news.iter().filter_map(|it| Some((it.sent, it.arrival()?))) {
            let (last_sent, last_arrival, spacing) =
                self.last.unwrap_or((sent, arrival, Duration::ZERO));
            let gap = sent.saturating_duration_since(last_sent);
            self.last = Some((sent, arrival, gap));
            if gap > spacing.mul_f64(GAP.0).max(GAP.1) {
                let change = arrival.saturating_sub(last_arrival).abs_diff(gap);
                let kept = change < (gap - spacing).mul_f64(GAP_TOLERANCE);
                self.kept += (f64::from(kept) - self.kept) * GAP_GAIN;
                seen = true;
            }
        }
        if !seen {
            self.kept *= 1.0 - GAP_GAIN;
        }
    }

    /// Whether our packets have lately passed without waiting for each other.
    pub(super) fn are_kept(&self) -> bool {
        self.kept > GAPS_KEPT
    }
}
