//! How much of the estimate to leave unused on a link whose capacity keeps falling.
//!
//! What is in flight when a link fades cannot be called back, so only a lower rate beforehand keeps
//! those frames from being late. A stall, or a delay that wanders, is no fade: the link still
//! carries its rate, and a margin would win nothing.

use std::time::{Duration, Instant};

use fse_core::Bitrate;

use super::round::Round;
use super::tuning::{FADE_DEPTH, FADE_LENGTH, FADE_MEMORY, FADE_WAIT, HALF_MARGIN};

/// A time in which packets wait long.
#[derive(Clone, Copy, Debug)]
struct Fade {
    since: Instant,
    /// The estimate before it, and what it has added to the count of fades.
    before: Bitrate,
    counted: f64,
}

#[derive(Debug, Default)]
pub(super) struct Margin {
    /// A decaying count of the fades, in which a shallow one counts for less.
    fades: f64,
    fade: Option<Fade>,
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
        let new = Fade { since: round.now, before: round.flows.rate, counted: 0.0 };
        self.fade = late.then(|| self.fade.unwrap_or(new));
        if let Some(fade) = self.fade.as_mut().filter(|fade| round.now - fade.since >= FADE_LENGTH)
        {
            let depth = (FADE_DEPTH.end - rate / fade.before) / (FADE_DEPTH.end - FADE_DEPTH.start);
            let more = (depth.min(1.0) - fade.counted).max(0.0);
            fade.counted += more;
            self.fades += more;
        }
        // One fade is only a change of capacity.
        let certainty = 1.0 - (1.0 - self.fades).min(0.0).exp();
        self.size = certainty / (1.0 + deadline.div_duration_f64(HALF_MARGIN));
    }
}
