//! Whether a member's own path carries its share.
//!
//! Every member sees the shared bottleneck's queue and loss. So one that sees more than another
//! has a bottleneck of its own.

use std::ops::RangeInclusive;
use std::time::Duration;

use fse_core::Bitrate;
use fse_core::unstable::NEAR;

use super::terms::{Sight, Standing, View};

/// Members meet one queue at different moments of each other's frames, so their delays may differ
/// by this much, and by more for this long.
const NOISE: Duration = Duration::from_millis(25);
const LAG: Duration = Duration::from_millis(400);
/// Relative to another member's: more loss than chance would explain.
const MORE_LOSS: f64 = 3.0;
/// A bottleneck of its own that has not shown for this long has gone. The time doubles whenever
/// that proves wrong, up to the longest.
const MEMORY: RangeInclusive<Duration> = Duration::from_secs(5)..=Duration::from_secs(40);
/// Relative to what its flows write: what they may try next.
const STEP: f64 = 1.5;

/// What the members in step with a member have.
pub(super) struct Peers<'a> {
    /// The one that measures the link best.
    pub(super) witness: Option<&'a Standing>,
    /// What they send, and the share that the member's weights would get beside them.
    pub(super) used: Bitrate,
    pub(super) share: Bitrate,
}

#[derive(Debug, Default)]
pub(super) struct OwnPath {
    /// A newcomer is apart, so its own probes test its path.
    pub(super) in_step: bool,
    /// In step, the most that its flows may be given together.
    pub(super) cap: Bitrate,
    /// For how much longer it counts as having a bottleneck of its own, and for how long it last did.
    narrow: Duration,
    memory: Duration,
    /// For how long it has lately seen more than the others. A frame budget makes that come and go.
    strain: Duration,
    /// The most loss that another member has lately seen.
    witnessed: f64,
}

impl OwnPath {
    pub(super) fn is_narrow(&self) -> bool {
        !self.narrow.is_zero()
    }

    pub(super) fn update(
        &mut self,
        elapsed: Duration,
        own: &Standing,
        leads: bool,
        peers: Peers<'_>,
    ) {
        let views = own.view.zip(peers.witness.and_then(|it| it.view));
        let kept = (-elapsed.div_duration_f64(*MEMORY.end())).exp();
        self.witnessed = views.map_or(0.0, |it| it.1.loss).max(self.witnessed * kept);
        let strained = views.is_some_and(|(own, witness)| {
            // On a bottleneck of its own, its controllers rest at the target delay.
            let resting = self.is_narrow() && !self.in_step;
            let allowed = if resting { own.target / 2 } else { NOISE + own.target };
            // A policer may drop only the largest member's packets. The leader can afford to wait.
            let theirs = if leads { self.witnessed } else { witness.loss };
            // A shallow queue overflows before it stands out.
            let excess = own.queue.saturating_sub(witness.queue);
            let congested = own.losing || excess > own.target;
            excess > allowed || (congested && own.loss > theirs * MORE_LOSS)
        });
        // One look at the path, as after a slow flow's frame, must not decide.
        let step = elapsed.min(LAG / 4);
        self.strain =
            if strained { self.strain + step } else { self.strain.saturating_sub(elapsed / 4) };
        self.narrow = self.narrow.saturating_sub(elapsed);

        // Too much for its path would cost a simulcast flow a layer and two key frames.
        let may_try = !self.is_narrow() && (own.wants.smooth || !own.wants.layered);
        // Beside nobody who measures the link, or if it cannot do so itself, it stays in step.
        let bound =
            own.sight < Sight::Steady || peers.witness.is_none_or(|it| it.sight < Sight::Steady);
        if own.sight == Sight::Blind {
            self.in_step = false;
        } else if self.in_step && self.strain > LAG {
            self.memory = (self.memory * 2).clamp(*MEMORY.start(), *MEMORY.end());
            (self.in_step, self.narrow) = (false, self.memory);
        } else if strained {
            self.narrow =
                if self.is_narrow() { self.narrow.max(*MEMORY.start()) } else { self.narrow };
        } else if self.in_step {
            self.memory = self.memory.saturating_sub(elapsed / 2);
            let tried = if own.wants.slow { own.wants.frames } else { own.wants.offered * STEP };
            let proven = own.verdict.proven - peers.used;
            self.cap =
                self.cap.max(tried * f64::from(may_try)).max(proven * f64::from(may_try || leads));
            let wants_more = own.wants.waiting || own.wants.elastic;
            self.in_step = bound || may_try || !wants_more || peers.share < self.cap * NEAR;
        } else {
            // While the link has room for all, it needs no share.
            let shares_limit = views.is_some_and(|(own, witness): (View, View)| {
                own.queue.min(witness.queue) > own.target.min(witness.target) / 2
                    || (own.losing && witness.losing)
            });
            self.in_step = bound || (shares_limit && (may_try || peers.share < own.estimate));
            (self.cap, self.strain) = (own.estimate, Duration::ZERO);
        }
    }
}
