//! A simulcast flow's choice of layer, in rates on the wire.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use super::{FlowShare, MIN_TARGET};
use crate::engine::allocate::ladder::{Climb, Ladder};
use crate::{FlowState, Step};

/// A layer whose packets wait this long does not fit.
const LAYER_BACKLOG: Duration = Duration::from_millis(300);

impl FlowShare {
    fn best_layer(&self, now: Instant, budget: Bitrate, climb: Climb) -> Option<Step> {
        // An idle flow has no share, but must be offered its lowest layer or it could never start.
        let least = if self.state() == FlowState::Idle { MIN_TARGET } else { Bitrate::ZERO };
        let late = self.load.oldest.is_some_and(|oldest| now - oldest > LAYER_BACKLOG);
        self.ladder.as_ref()?.best(now, self.usage.to_payload(budget).max(least), climb, late)
    }

    /// On the wire, what the layer that `budget` buys would cost. `None` without simulcast.
    pub(crate) fn layer_cost(
        &self,
        now: Instant,
        budget: Bitrate,
        climb: Climb,
    ) -> Option<Bitrate> {
        let rate = self.ladder.as_ref()?.rate(self.best_layer(now, budget, climb));
        Some(self.usage.to_wire(rate))
    }

    /// Moves to the best layer for `budget`, and returns how much of the budget that takes.
    pub(crate) fn choose_layer(&mut self, now: Instant, budget: Bitrate, climb: Climb) -> Bitrate {
        let step = self.best_layer(now, budget, climb);
        let Some(ladder) = &mut self.ladder else { return Bitrate::ZERO };
        let [from, to] = [ladder.current, step].map(|step| Some(step?.layer));
        if to < from && self.load.queued > budget * LAYER_BACKLOG {
            // The new layer's key frame must not wait behind the old layer.
            (self.grant.drops_backlog, self.load.standing) = (true, DataSize::ZERO);
        }
        ladder.move_to(now, step, self.usage.to_payload(budget));
        self.follows_steps = !self.usage.overshoots() || !ladder.is_settled(now);
        self.layer_budget = budget;
        self.usage.to_wire(ladder.rate(step)).min(budget)
    }

    /// On the wire, the budget under which its picture would be jerky.
    pub(crate) fn budget_for_motion(&self) -> Option<Bitrate> {
        Some(self.usage.to_wire(self.ladder.as_ref()?.budget_for_motion()?))
    }

    /// Whether the key frame of a new layer may still be on its way.
    pub(crate) fn is_switching(&self, now: Instant) -> bool {
        self.ladder.as_ref().is_some_and(|ladder| ladder.is_switching(now))
    }

    /// Whether a simulcast flow is running below its top layer.
    pub(crate) fn is_below_top_layer(&self) -> bool {
        let below =
            |ladder: &Ladder| ladder.span.is_some_and(|(_, top)| ladder.rate(ladder.current) < top);
        self.state() == FlowState::Active && self.ladder.as_deref().is_some_and(below)
    }
}
