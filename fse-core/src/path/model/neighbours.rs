//! Whether other senders share the link.
//!
//! Larger ones show in our [gaps](super::gaps). A smaller one shows as it grows: a busy link
//! delivers at one rate, so if ours falls while the queue stays short, another has taken the rest.

use std::time::Duration;

use super::queue::Queue;
use super::sample::{MEASURING_ERROR, PATIENCE, Sample, Streak};
use crate::Bitrate;
use crate::path::RATE_WINDOW;

/// For how long a sign counts: longer than a delay-based sender takes to recover from a cut.
const MEMORY: Duration = Duration::from_secs(45);

#[derive(Debug, Default)]
pub(super) struct Neighbours {
    /// For how much longer the last sign of them counts.
    pub(super) remembered: Duration,
    /// The most that the busy link has delivered since our rate last fell.
    pub(super) peak: Bitrate,
    busy: Streak,
}

impl Neighbours {
    pub(super) fn update(&mut self, sample: &Sample<'_>, queue: &Queue) {
        let (path, short) = (sample.path, queue.long.is_none());
        let span = self.busy.update(sample.now, short && sample.is_full()).min(PATIENCE);
        let mut squeezed = false;
        if span > RATE_WINDOW {
            let carried = sample.before_loss(path.window(span).delivery_rate);
            // The span's ends are uncertain by the jitter and a packet.
            let blur = path.widen(path.largest / carried).div_duration_f64(span);
            squeezed = carried < self.peak * (1.0 - MEASURING_ERROR / 2.0 - blur);
            self.peak = if squeezed { carried } else { self.peak.max(carried) };
        } else if !short {
            // The capacity may have fallen.
            self.peak = Bitrate::ZERO;
        }
        // Jitter alone can fake either sign.
        let clear = short && path.queuing_delay() >= path.jitter() * 3;
        let seen = clear && (squeezed || queue.is_mostly_others());
        self.remembered =
            if seen { MEMORY } else { self.remembered.saturating_sub(sample.elapsed) };
    }
}
