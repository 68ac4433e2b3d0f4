//! What a flow asks of the FSE, and what it makes of its share.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, Demand, FlowContext, Shaping};

use super::Flow;
use crate::FlowState;
use crate::engine::liveness::Condition;

const VIDEO_FLOOR: Bitrate = Bitrate::kbps(30);
const AUDIO_FLOOR: Bitrate = Bitrate::kbps(32);
/// What is kept for a flow that leaves most of its share unused, over what it sends.
const HEADROOM: f64 = 1.1;
/// Probes for video that names no maximum go this far, or to twice what it sends.
const DEFAULT_WANT: Bitrate = Bitrate::kbps(2500);
/// Audio is held back only beyond this, which is above any Opus stream with its headers.
const AUDIO_ALLOWANCE: Bitrate = Bitrate::kbps(640);
/// The encoder is slowed so that a standing backlog would clear in this time.
const BACKLOG_CLEARING: Duration = Duration::from_millis(400);
/// Keeps a flow whose minimum is zero from being told to stop.
const MIN_TARGET: Bitrate = Bitrate::kbps(1);

impl<P> Flow<P> {
    pub(in crate::engine) fn sample(&mut self, now: Instant) {
        self.usage.sample(now, self.target);
    }

    /// As payload.
    fn limits(&self) -> (Bitrate, Bitrate) {
        let max = self.config.ceiling().unwrap_or(Bitrate::MAX);
        let default = if self.track.audio { AUDIO_FLOOR } else { VIDEO_FLOOR };
        (self.config.min.unwrap_or(default).max(MIN_TARGET).min(max), max)
    }

    fn demand_between(&self, floor: Bitrate, desired: Bitrate) -> Demand {
        let demand = Demand::new(self.config.weight).with_protection(self.track.audio);
        let floor = self.usage.to_wire(floor);
        demand.with_limits(floor, self.usage.to_wire(desired).max(floor)).unwrap_or(demand)
    }

    /// What the flow would ask for if it used all that it was given.
    pub(in crate::engine) fn declared(&self) -> Demand {
        let (min, max) = if self.config.paused { Default::default() } else { self.limits() };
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
            _ => self.declared(),
        }
    }

    /// Whether its share follows its use, and so says too little of what it may send.
    pub(in crate::engine) fn is_lending(&self) -> bool {
        !self.config.paused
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
            _ if self.config.ceiling().is_some() => declared.desired(),
            _ if self.track.audio => self.offered().max(declared.floor()),
            _ => (self.offered().max(declared.floor()) * 2.0).max(DEFAULT_WANT),
        }
    }

    /// Writes FSE_R back into the controller, and sets the pacing rate and the target.
    /// `allowance` is FSE_R, or what the flow could take back if it is lending.
    pub(in crate::engine) fn apply(
        &mut self,
        now: Option<Instant>,
        share: f64,
        allowance: Bitrate,
        condition: Condition,
    ) {
        let (declared, (min, max)) = (self.declared(), self.limits());
        self.context = FlowContext::new(share, declared.floor(), declared.desired());
        self.controller.write_back(self.fse_r);

        let backlog = self.queue.take_standing();
        let stopped = allowance == Bitrate::ZERO || matches!(condition, Condition::Stopped { .. });
        let shaping = match (stopped, self.is_lending()) {
            (true, _) => Shaping::new(Bitrate::ZERO, Bitrate::ZERO),
            (_, true) => Shaping::new(allowance, allowance),
            _ => self.controller.shaping(backlog, &self.context),
        };
        let encoder = shaping.encoder.min(allowance - backlog / BACKLOG_CLEARING);
        self.target = match condition {
            _ if stopped => Bitrate::ZERO,
            Condition::Silent => min,
            _ if encoder >= declared.desired() => max,
            _ => self.usage.to_payload(encoder).clamp(min, max),
        };

        let suspended = stopped && declared.desired() > Bitrate::ZERO;
        if suspended != self.suspended {
            tracing::info!(ssrc = self.track.media.ssrc, suspended, "a flow's suspension changes");
            self.suspended = suspended;
            self.usage.restart();
        }
        // A flow at its maximum must still be able to work off a backlog.
        let send = shaping.send.max(allowance) + (backlog / BACKLOG_CLEARING).min(allowance * 0.05);
        let send = match self.track.audio {
            _ if stopped => Bitrate::ZERO,
            true => (send * 2.0).max(AUDIO_ALLOWANCE),
            false => send,
        };
        self.clock.set_rate(now, send);
        // The handle masks this while paused. On resuming it has a rate at once, though the
        // engine may be asleep.
        self.slot.publish(if self.config.paused { min } else { self.target }, suspended);
    }
}
