//! What a flow asks of the FSE, and what it makes of its share.

mod budget;
mod demand;
mod layer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fse_core::unstable::LossPattern;
use fse_core::{Bitrate, DataSize, FlowId, Shaping, Weight};

use super::ladder::Ladder;
use super::load::{Grant, Load, Part, TrackId};
use super::protection::{Carrier, Exposure, Protection};
use super::steering::Steering;
use super::usage::Usage;
use crate::api::config::DEFAULT_DEADLINE;
use crate::api::layers::Counts;
use crate::api::mechanism::{Mechanism, Switches};
use crate::api::shared::FlowShared;
use crate::engine::packet::Track;
use crate::{Algorithm, FlowConfig, FlowState, FlowStats, FrameBudget, Step, Suspension};
pub(crate) use budget::Pending;
pub(super) use demand::STEADY_FRAMES;

/// A simulcast flow's frames may take this part of all the shares, however small its own.
const LAYERED_BURST: f64 = 0.5;
/// Audio is paced no slower than this, which is above any Opus stream with its headers, unless the
/// connection's maximum is lower.
const AUDIO_ALLOWANCE: Bitrate = Bitrate::kbps(640);
/// The encoder is slowed so that a standing backlog would clear in this time.
const BACKLOG_CLEARING: Duration = Duration::from_millis(400);
/// Keeps a flow whose minimum is zero from being told to stop.
pub(super) const MIN_TARGET: Bitrate = Bitrate::kbps(1);

/// What a flow may send, given its share. Rates are on the wire.
#[derive(Clone, Copy, Debug)]
pub(super) struct Allowance {
    /// The sum of all flows' shares.
    pub(super) all_shares: Bitrate,
    /// What its encoder may average: FSE_R, or more if it has left some of its share to others.
    pub(super) mean: Bitrate,
    /// How fast its packets may leave, whatever its own maximum.
    pub(super) burst: Bitrate,
    /// Whether a backlog lowers its target.
    pub(super) heeds_backlog: bool,
    /// Feedback has stopped, so its target is its minimum.
    pub(super) silent: bool,
    /// A circuit breaker has stopped it.
    pub(super) tripped: bool,
}

/// One flow's settings, controller, demand and share.
pub(crate) struct FlowShare {
    pub(crate) shared: Arc<FlowShared>,
    pub(crate) audio: bool,
    /// Whether it is traffic that bypasses the pacer, such as a data channel.
    pub(crate) external: bool,
    /// What the send stage has measured. The pipeline sets it before each allocation.
    pub(crate) load: Load,
    pub(super) id: FlowId,
    pub(super) steering: Steering,
    /// What it has last proposed to the FSE, and its share, on the wire.
    pub(super) cc_r: Bitrate,
    pub(super) fse_r: Bitrate,
    /// What its weight is multiplied by, to pay for needing more protection than the other video.
    pub(super) weight_factor: f64,
    pub(super) part: Part,
    ssrc: u32,
    pub(crate) config: FlowConfig,
    usage: Usage,
    ladder: Option<Box<Ladder>>,
    /// The mean share that it could have without a maximum, and whether any flow is slow.
    pub(super) fair: Bitrate,
    pub(super) among_slow: bool,
    /// What its encoder should produce, as payload.
    pub(crate) target: Bitrate,
    pub(crate) grant: Grant,
    /// Whether its queue never emptied between the last two allocations.
    backlogged: bool,
    /// Whether it writes no more than its layer's rate. Just after a move, it is trusted to.
    follows_steps: bool,
    /// Its next frame would come too late.
    skipping: bool,
}

fn ladder(config: &FlowConfig) -> Option<Box<Ladder>> {
    Some(Box::new(Ladder::new(config.layers.clone()?, config)))
}

impl FlowShare {
    /// Creates a flow. One without a track is external.
    pub(super) fn new(
        id: FlowId,
        track: Option<Track>,
        shared: Arc<FlowShared>,
        default: &Algorithm,
    ) -> Self {
        let (external, track) = (track.is_none(), track.unwrap_or_default());
        let config = shared.config();
        Self {
            shared,
            audio: track.audio,
            external,
            load: Load::default(),
            id,
            steering: Steering::new(config.algorithm.as_ref().unwrap_or(default)),
            cc_r: Bitrate::ZERO,
            fse_r: Bitrate::ZERO,
            weight_factor: 1.0,
            part: Part::default(),
            ssrc: track.media.ssrc,
            usage: Usage::new(track.audio),
            ladder: ladder(&config),
            config,
            fair: Bitrate::ZERO,
            among_slow: false,
            target: Bitrate::ZERO,
            grant: Grant::default(),
            backlogged: false,
            follows_steps: false,
            skipping: false,
        }
    }

    /// Applies the application's latest configuration.
    pub(super) fn reload(&mut self, default: &Algorithm) {
        let config = self.shared.config();
        let algorithm = config.algorithm.as_ref().unwrap_or(default);
        if *algorithm != self.steering.algorithm {
            self.steering = Steering::new(algorithm);
        }
        if self.config.paused && !config.paused {
            self.usage.restart();
        }
        match &mut self.ladder {
            _ if config == self.config => {}
            Some(ladder) if config.layers == self.config.layers => ladder.list_offers(&config),
            old => (*old, self.part.off) = (ladder(&config), false),
        }
        self.config = config;
    }

    /// Takes in the new load. Returns whether the flow has just stopped being idle.
    pub(super) fn sample(&mut self, now: Option<Instant>) -> bool {
        if self.load.woke {
            self.usage.restart();
        }
        self.grant.drops_backlog = false;
        if let Some(now) = now {
            self.usage.sample(now, self.target, &self.load);
            let sends = self.wants_to_send();
            if let Some(ladder) = &mut self.ladder {
                ladder.sample(
                    now,
                    self.usage.mean_offered(),
                    self.load.frame_interval,
                    &self.config,
                );
                if !sends {
                    ladder.reset();
                    self.part.off = false;
                }
            }
        }
        self.load.woke
    }

    /// Decides what to spend against the path's `loss`. Audio codecs have their own means.
    pub(super) fn protect(&mut self, loss: Option<LossPattern>, rtt: Duration, switches: Switches) {
        self.ladder.iter_mut().for_each(|it| it.loss = loss.map_or(0.0, |it| it.rate));
        let plan = |loss| {
            let protects = switches.is_on(Mechanism::Protection);
            let exposure = Exposure {
                loss,
                rtt,
                deadline: self.deadline(),
                packet_rate: self
                    .usage
                    .packet_rate(self.usual_rate().max(self.usage.mean_offered())),
                frame_interval: self.load.frame_interval,
                carrier: if protects { self.load.carrier } else { Carrier::None },
                has_rtx: self.load.has_rtx,
            };
            let plan = exposure.plan(self.grant.protection.scheme);
            Protection {
                spare_copies: plan.spare_copies * u8::from(switches.is_on(Mechanism::RepairCopies)),
                yields: self.usage.overshoots() || self.target <= self.limits().0,
                ..plan
            }
        };
        let loss = loss.filter(|_| !self.audio && !self.external);
        self.grant.protection = loss.map(plan).unwrap_or_default();
        self.usage.protection = self.grant.protection.scheme.overhead();
        // A layer cannot shrink to make room, so its protection needs a share that covers both.
        if self.ladder.as_ref().is_some_and(|it| self.fse_r < self.protected_step(it.rate())) {
            self.grant.protection.scheme = Default::default();
        }
    }

    /// What it sends on the wire for each byte of media packets, if it is video.
    pub(super) fn redundancy(&self) -> Option<f64> {
        (!self.audio && !self.external && self.load.active).then_some(1.0 + self.usage.protection)
    }

    /// Its layers' running sums, if it has read them at this time.
    pub(crate) fn layers_counted_at(&self, now: Instant) -> Option<Vec<Counts>> {
        self.ladder.as_ref()?.counted_at(now)
    }

    pub(crate) fn responds_to_ecn(&self) -> bool {
        self.steering.controller.responds_to_marks()
    }

    pub(super) fn state(&self) -> FlowState {
        if self.config.paused {
            FlowState::Paused
        } else if self.grant.suspended {
            FlowState::Suspended
        } else if !self.load.active {
            FlowState::Idle
        } else if self.usage.is_limited() && !self.backlogged && self.ladder.is_none() {
            FlowState::ApplicationLimited
        } else {
            FlowState::Active
        }
    }

    pub(crate) fn wants_to_send(&self) -> bool {
        !matches!(self.state(), FlowState::Idle | FlowState::Paused)
    }

    pub(super) fn is_layered(&self) -> bool {
        self.ladder.is_some()
    }

    /// The simulcast track that it is an encoding of.
    pub(super) fn track_id(&self) -> Option<TrackId> {
        let id = self.config.track.map(TrackId::Configured).or(self.load.track);
        id.filter(|_| !self.audio && !self.is_layered() && !self.config.paused)
    }

    fn step(&self) -> Option<Step> {
        self.ladder.as_ref()?.step(self.skipping).filter(|_| !self.grant.suspended)
    }

    pub(crate) fn weight(&self) -> Weight {
        self.config.weight
    }

    /// The payload rate that it is expected to write.
    fn usual_rate(&self) -> Bitrate {
        if self.usage.is_limited() { self.usage.offered() } else { self.target }
    }

    pub(super) fn deadline(&self) -> Duration {
        self.config.deadline.unwrap_or(DEFAULT_DEADLINE)
    }

    pub(crate) fn size_on_wire(&self, payload: DataSize) -> DataSize {
        payload * (1.0 / self.usage.bounded_efficiency())
    }

    /// The figures that this stage knows. The others are zero.
    pub(crate) fn stats(&self) -> FlowStats {
        FlowStats {
            id: self.shared.id,
            ssrc: self.ssrc,
            state: self.state(),
            weight: self.config.weight,
            calculated: self.cc_r,
            share: self.fse_r,
            target: self.target,
            sent_rate: match self.external {
                true => self.usage.to_wire(self.usage.mean_offered()),
                false => self.usage.sent,
            },
            layer: self.step().map(|step| step.layer),
            queued: DataSize::ZERO,
            pacer_delay: Duration::ZERO,
            sent_packets: 0,
            sent_repairs: 0,
            repair: DataSize::ZERO,
            protection: DataSize::ZERO,
            dropped_packets: 0,
            dropped_frames: 0,
            dropped_repairs: 0,
        }
    }

    /// Sets an external flow's target while there is no RTP to measure the path by. The target
    /// stays well above what the flow sends, but not so far that a buffer sized by it would swamp
    /// media that starts later.
    pub(super) fn apply_no_limit(&mut self, start_rate: Bitrate, max_rate: Bitrate) {
        let ahead = (self.usage.offered() * 3.0).max(start_rate);
        (self.target, self.grant.suspended) = (self.config.bound(ahead).min(max_rate), false);
        self.shared.publish(ahead.min(max_rate), None);
    }

    /// Writes FSE_R back into the controller, and sets the pacing rate and the target.
    pub(super) fn apply(&mut self, allowance: Allowance) {
        let Allowance { all_shares, mean: allowance, burst, heeds_backlog, silent, tripped } =
            allowance;
        let (declared, (min, max)) = (self.declared(), self.limits());
        let (least, most) = self.wire_limits();
        self.steering.write_back(self.fse_r, all_shares, (least, most));

        // A slow flow's frames are meant to take long.
        let backlog = if self.is_slow() { DataSize::ZERO } else { self.load.standing };
        self.backlogged = backlog > DataSize::ZERO && !self.audio;
        let stopped = allowance == Bitrate::ZERO;
        let shaping = match (stopped, self.leaves_share_unused() || self.is_layered()) {
            (true, _) => Shaping::new(Bitrate::ZERO, Bitrate::ZERO),
            (_, true) => Shaping::new(allowance, allowance),
            _ => self.steering.controller.shaping(backlog, &self.steering.context),
        };
        let clearing = if heeds_backlog { backlog / BACKLOG_CLEARING } else { Bitrate::ZERO };
        // An encoder that overshoots is told less. Otherwise only a standing backlog would slow it.
        let room = (allowance.max(burst) - clearing) * (1.0 / self.usage.excess());
        let encoder = shaping.encoder.min(allowance).min(room);
        self.target = match encoder {
            _ if stopped => Bitrate::ZERO,
            _ if silent => min,
            _ if encoder >= most => max,
            _ => self.usage.to_payload(encoder).clamp(min, max),
        };

        let suspended = stopped && (self.part.off || declared.desired() > Bitrate::ZERO);
        if suspended != self.grant.suspended {
            tracing::info!(ssrc = self.ssrc, suspended, "a flow's suspension changes");
            self.grant.suspended = suspended;
            self.usage.restart();
        }
        // Pace a little faster to clear a backlog, even at the flow's maximum. Not if it writes
        // over twice its target: that backlog never clears, and would take rate from others.
        let catch_up = match self.usage.mean_offered() > self.target * 2.0 {
            true => Bitrate::ZERO,
            false => (backlog / BACKLOG_CLEARING).min(allowance * 0.05),
        };
        let send = shaping.send.max(allowance) + catch_up;
        let send = match self.audio {
            _ if stopped => Bitrate::ZERO,
            true => (send * 2.0).max(AUDIO_ALLOWANCE).min(burst.max(allowance)),
            // The choice of layer keeps such a flow to its share, so the pacer need not.
            false if self.is_layered() && self.follows_steps && !stopped => {
                send.max(burst).max(all_shares * LAYERED_BURST)
            }
            false => send.max(burst),
        };
        (self.grant.deadline, self.grant.slow) =
            (self.deadline(), self.is_slow() && all_shares > self.fse_r);
        (self.grant.pace, self.grant.encoding) = (send, self.target > Bitrate::ZERO);
        // Publish a paused flow's minimum. Its handle shows zero until it resumes, and then has a
        // rate at once, without waiting for the engine's next tick.
        let target = if self.config.paused { min } else { self.target };
        let reason = if tripped { Suspension::CircuitBreaker } else { Suspension::NoRoom };
        self.shared.publish(target, suspended.then_some(reason));
        self.publish_step();
    }

    /// Tells its handles what the next frame may be.
    pub(crate) fn publish_frame(&mut self, budget: FrameBudget) {
        self.shared.set_budget(budget);
        self.skipping = budget == FrameBudget::Skip;
        self.publish_step();
    }

    fn publish_step(&self) {
        // A flow without layers has the lowest step, which its handle shows once it is given some.
        let is_plain = !self.is_layered() && !self.grant.suspended;
        self.shared.set_step(if is_plain { Some(Step::whole(0)) } else { self.step() });
    }
}
