//! What a flow asks of the FSE, and what it makes of its share.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, Demand, FlowContext, Shaping};

use super::Flow;
use super::ladder::{Budget, Ladder};
use crate::FlowState;

const VIDEO_FLOOR: Bitrate = Bitrate::kbps(30);
const AUDIO_FLOOR: Bitrate = Bitrate::kbps(32);
/// What is kept for a flow that leaves most of its share unused, over what it sends.
const HEADROOM: f64 = 1.1;
/// Over its top layer, a simulcast flow wants room for key frames.
const TOP_LAYER_ROOM: f64 = 1.6;
/// A layer whose packets wait this long does not fit.
const LAYER_BACKLOG: Duration = Duration::from_millis(300);
/// Probes for video that names no maximum go this far, or to twice what it sends.
const DEFAULT_WANT: Bitrate = Bitrate::kbps(2500);
/// Audio is held back only beyond this, which is above any Opus stream with its headers.
const AUDIO_ALLOWANCE: Bitrate = Bitrate::kbps(640);
/// The encoder is slowed so that a standing backlog would clear in this time.
const BACKLOG_CLEARING: Duration = Duration::from_millis(400);
/// Keeps a flow whose minimum is zero from being told to stop.
const MIN_TARGET: Bitrate = Bitrate::kbps(1);

/// The path is probed for room to send the largest recent frame in this time.
const FRAME_TIME: Duration = Duration::from_millis(50);

/// What the lane lets a flow do, besides its share. Rates are on the wire.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Grant {
    /// Its fraction of all the shares.
    pub(in crate::engine) fraction: f64,
    /// What its encoder may average: FSE_R, or what it could take back if it is lending.
    pub(in crate::engine) allowance: Bitrate,
    /// How fast its packets may leave, whatever its own maximum.
    pub(in crate::engine) burst: Bitrate,
    /// Feedback has stopped, so its target is its minimum.
    pub(in crate::engine) silent: bool,
}

impl<P> Flow<P> {
    pub(in crate::engine) fn sample(&mut self, now: Instant) {
        self.usage.sample(now, self.target, self.frames.interval());
        if let Some(ladder) = &mut self.ladder {
            ladder.sample(now, self.usage.mean_offered());
        }
    }

    /// As payload.
    fn limits(&self) -> (Bitrate, Bitrate) {
        let max = self.config.ceiling().unwrap_or(Bitrate::MAX);
        if let Some(ladder) = &self.ladder {
            let Some((lowest, top)) = ladder.span(max) else { return Default::default() };
            let min = self.config.min.unwrap_or_default().max(lowest);
            return (min, (top * TOP_LAYER_ROOM).max(min));
        }
        let default = if self.track.audio { AUDIO_FLOOR } else { VIDEO_FLOOR };
        (self.config.min.unwrap_or(default).max(MIN_TARGET).min(max), max)
    }

    fn demand_between(&self, floor: Bitrate, desired: Bitrate) -> Demand {
        let demand = Demand::new(self.config.weight).with_protection(self.track.audio);
        let mut floor = self.usage.to_wire(floor);
        // Audio is not held to its share, so a silent track can lend even its minimum.
        if self.track.audio && self.usage.is_limited() {
            floor = floor.min((self.usage.offered_with_headers() * HEADROOM).max(MIN_TARGET));
        }
        demand.with_limits(floor, self.usage.to_wire(desired).max(floor)).unwrap_or(demand)
    }

    /// What the flow would ask for if it used all that it was given.
    pub(in crate::engine) fn declared(&self) -> Demand {
        let (min, max) = if self.paused { Default::default() } else { self.limits() };
        self.demand_between(min, max)
    }

    /// What it asks for, given what it uses.
    pub(in crate::engine) fn demand(&self) -> Demand {
        let (min, max) = self.limits();
        match self.state() {
            _ if self.last_active.is_none() => self.demand_between(Bitrate::ZERO, Bitrate::ZERO),
            FlowState::ApplicationLimited => {
                self.demand_between(min, (self.usage.offered() * HEADROOM).min(max))
            }
            FlowState::Active if self.is_layered() => {
                let layer = self.ladder.as_ref().map(|ladder| ladder.rate(ladder.current()));
                self.demand_between(min, (layer.unwrap_or_default() * HEADROOM).min(max))
            }
            _ => self.declared(),
        }
    }

    /// What it would ask for if it used all that it could, unless it is idle.
    pub(in crate::engine) fn most(&self) -> Demand {
        if self.last_active.is_some() && !self.track.audio {
            self.declared()
        } else {
            self.demand()
        }
    }

    /// As [`demand`](Self::demand), but a simulcast flow asks for its top layer.
    pub(in crate::engine) fn demand_before_rounding(&self) -> Demand {
        if self.is_layered() && self.last_active.is_some() {
            self.declared()
        } else {
            self.demand()
        }
    }

    fn best_layer(&self, now: Instant, budget: Bitrate, proven: f64) -> Option<usize> {
        // An idle flow has no share, and wakes by forwarding its lowest layer.
        let least = if self.state() == FlowState::Idle { MIN_TARGET } else { Bitrate::ZERO };
        let budget = Budget {
            rate: self.usage.to_payload(budget).max(least),
            proven,
            ceiling: self.config.ceiling().unwrap_or(Bitrate::MAX),
            backlogged: self.queue.oldest().is_some_and(|oldest| now - oldest > LAYER_BACKLOG),
        };
        self.ladder.as_ref()?.best(now, budget)
    }

    /// On the wire, what the layer that `budget` buys would cost. `None` without simulcast.
    pub(in crate::engine) fn layer_cost(
        &self,
        now: Instant,
        budget: Bitrate,
        proven: f64,
    ) -> Option<Bitrate> {
        let rate = self.ladder.as_ref()?.rate(self.best_layer(now, budget, proven));
        Some(self.usage.to_wire(rate))
    }

    /// Moves to that layer, and returns how much of the budget it takes.
    pub(in crate::engine) fn choose_layer(
        &mut self,
        now: Instant,
        budget: Bitrate,
        proven: f64,
    ) -> Bitrate {
        let layer = self.best_layer(now, budget, proven);
        let Some(ladder) = &mut self.ladder else { return Bitrate::ZERO };
        if layer < ladder.current() && self.queue.size() > budget * LAYER_BACKLOG {
            // The new layer's key frame must not wait behind the old layer.
            self.queue.flush(true);
        }
        ladder.move_to(now, layer);
        self.layer_budget = budget;
        self.usage.to_wire(ladder.rate(layer)).min(budget)
    }

    /// Whether a simulcast flow is running below its top layer.
    pub(in crate::engine) fn is_below_top_layer(&self) -> bool {
        let ceiling = self.config.ceiling().unwrap_or(Bitrate::MAX);
        let below = |ladder: &Ladder| {
            ladder.span(ceiling).is_some_and(|(_, top)| ladder.rate(ladder.current()) < top)
        };
        self.state() == FlowState::Active && self.ladder.as_deref().is_some_and(below)
    }

    /// Whether its share follows its use, and so says too little of what it may send.
    pub(in crate::engine) fn is_lending(&self) -> bool {
        !self.paused
            && (self.last_active.is_none() || self.state() == FlowState::ApplicationLimited)
    }

    pub(in crate::engine) fn has_declared_min(&self) -> bool {
        self.config.min.is_some()
    }

    /// On the wire.
    pub(in crate::engine) fn offered(&self) -> Bitrate {
        self.usage.to_wire(self.usage.offered())
    }

    /// How much it is worth probing for, on the wire.
    pub(in crate::engine) fn want(&self) -> Bitrate {
        let declared = self.declared();
        match self.state() {
            FlowState::Paused | FlowState::Idle => Bitrate::ZERO,
            _ if self.config.ceiling().is_some() || self.is_layered() => declared.desired(),
            _ if self.track.audio => self.offered().max(declared.min()),
            _ => (self.offered().max(declared.min()) * 2.0).max(DEFAULT_WANT),
        }
    }

    /// The rate on the wire at which its frames would not wait long, whatever its maximum says.
    pub(in crate::engine) fn want_for_frames(&self) -> Bitrate {
        if !self.wants_to_send() {
            return Bitrate::ZERO;
        }
        let catch_up = if self.backlogged { self.offered() * 2.0 } else { Bitrate::ZERO };
        (self.frames.peak() / FRAME_TIME)
            .max(catch_up)
            .max(self.usage.to_wire(self.usage.mean_offered()))
    }

    /// For an external flow on a path of which nothing is known. Its target keeps well ahead of
    /// what it sends, but not so far that a buffer sized by it would swamp media that starts later.
    pub(in crate::engine) fn apply_no_limit(&mut self, start_rate: Bitrate, max_rate: Bitrate) {
        let ahead = (self.usage.offered() * 3.0).max(start_rate);
        (self.target, self.suspended) = (self.config.bound(ahead).min(max_rate), false);
        self.slot.publish(ahead.min(max_rate), None, false);
    }

    /// Writes FSE_R back into the controller, and sets the pacing rate and the target.
    pub(in crate::engine) fn apply(&mut self, now: Option<Instant>, grant: Grant) {
        let Grant { fraction, allowance, burst, silent } = grant;
        let (declared, (min, max)) = (self.declared(), self.limits());
        self.context = FlowContext::new(fraction, declared.min(), declared.desired());
        self.controller.write_back(self.fse_r);

        let backlog = self.queue.take_standing();
        self.backlogged = backlog > DataSize::ZERO && !self.track.audio;
        self.planned_peak = self.frames.peak();
        let stopped = allowance == Bitrate::ZERO;
        let shaping = match (stopped, self.is_lending() || self.is_layered()) {
            (true, _) => Shaping::new(Bitrate::ZERO, Bitrate::ZERO),
            (_, true) => Shaping::new(allowance, allowance),
            _ => self.controller.shaping(backlog, &self.context),
        };
        let encoder =
            shaping.encoder.min(allowance).min(allowance.max(burst) - backlog / BACKLOG_CLEARING);
        self.target = match encoder {
            _ if stopped => Bitrate::ZERO,
            _ if silent => min,
            _ if encoder >= declared.desired() => max,
            _ => self.usage.to_payload(encoder).clamp(min, max),
        };

        let suspended = stopped && declared.desired() > Bitrate::ZERO;
        if suspended != self.suspended {
            tracing::info!(ssrc = self.track.media.ssrc, suspended, "a flow's suspension changes");
            self.suspended = suspended;
            self.usage.restart();
            if !suspended && !self.track.audio && self.queue.dropped > self.key_frame_asked.0 {
                // What waits refers to dropped frames, and would only delay the key frame.
                self.queue.flush(false);
            }
        }
        // A flow at its maximum must still be able to work off a backlog. One that sends twice its
        // target always has one, and would only gain on the others.
        let catch_up = match self.usage.mean_offered() > self.target * 2.0 {
            true => Bitrate::ZERO,
            false => (backlog / BACKLOG_CLEARING).min(allowance * 0.05),
        };
        let send = shaping.send.max(allowance) + catch_up;
        let send = match self.track.audio {
            _ if stopped => Bitrate::ZERO,
            true => (send * 2.0).max(AUDIO_ALLOWANCE).min(burst.max(allowance)),
            false => send.max(burst),
        };
        self.clock.set_rate(now, send);
        // The handle masks this while paused. On resuming it has a rate at once, though the
        // engine may be asleep.
        let target = if self.paused { min } else { self.target };
        self.slot.publish(target, self.layer(), suspended);
    }
}
