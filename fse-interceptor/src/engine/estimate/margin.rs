//! How much of the estimate to leave unused on a link whose capacity keeps falling.
//!
//! What is in flight when a link fades cannot be called back, so only a lower rate beforehand keeps
//! those frames from being late. A stall, or a delay that wanders, is no fade: the link still
//! carries its rate, and a margin would win nothing.

use std::time::Duration;

use fse_core::Bitrate;

use super::round::Round;
use super::tuning::{FADE_DEPTH, FADE_MEMORY, FADE_WAIT, HALF_MARGIN};

#[derive(Debug, Default)]
pub(super) struct Margin {
    /// A decaying count of the fades, in which a shallow one counts for less.
    fades: f64,
    /// Of the present fade: the estimate before it, and what it has added to the count.
    fade: Option<(Bitrate, f64)>,
    /// The fraction of the estimate to leave unused.
    pub(super) size: f64,
}

impl Margin {
    /// The newest packet has waited for `wait`, on a link that now carries `rate`.
    pub(super) fn on_report(
        &mut self,
        round: &Round<'_>,
        elapsed: Duration,
        wait: Duration,
        rate: Bitrate,
    ) {
        let deadline = round.flows.deadline;
        self.fades *= (-elapsed.div_duration_f64(FADE_MEMORY)).exp();
        let late = wait > round.delays.target + deadline.mul_f64(FADE_WAIT);
        self.fade = late.then(|| {
            let (before, counted) = self.fade.unwrap_or((round.flows.rate, 0.0));
            let depth = (FADE_DEPTH.end - rate / before) / (FADE_DEPTH.end - FADE_DEPTH.start);
            let depth = depth.max(counted).min(1.0);
            self.fades += depth - counted;
            (before, depth)
        });
        // One fade is only a change of capacity.
        let certainty = 1.0 - (1.0 - self.fades).min(0.0).exp();
        self.size = certainty / (1.0 + deadline.div_duration_f64(HALF_MARGIN));
    }
}
