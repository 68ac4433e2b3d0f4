//! What a flow asks for, in rates on the wire.
//!
//! Its *limits* are what the application and its controller allow, and its *use* is what it has
//! lately written. A flow that keeps up with its target asks for its maximum. Any other asks for a
//! little more than its use, and its target stays at what it could take back. A *slow* flow, such
//! as slides, uses the link only now and then: it asks for what waits in its queue,
//! and its target comes from a second division, of the flows' mean rates.

use std::time::Duration;

use fse_core::{Bitrate, DataSize, Demand, Entry, Weight};

use super::{FlowShare, MIN_TARGET};
use crate::FlowState;
use crate::group::Wants;

/// The limits of flows that declare none, as payload. Opus can use no more (RFC 7587, section 3.1.1).
const VIDEO_FLOOR: Bitrate = Bitrate::kbps(30);
const AUDIO_FLOOR: Bitrate = Bitrate::kbps(32);
const AUDIO_CEILING: Bitrate = Bitrate::kbps(510);
/// Relative to its use: what a flow that does not keep up with its target asks for.
const HEADROOM: f64 = 1.1;
/// Relative to its weight: what a slow flow has between frames.
const LENT: f64 = 1e-6;
/// Relative to its weight: what a flow at its maximum has against a slow flow's frame.
const KEPT: f64 = 8.0;
/// Relative to its maximum: the share from which a flow counts as having it. Its overhead varies.
const AT_MAXIMUM: f64 = 0.99;
/// A simulcast flow's maximum, as a multiple of its top layer's rate. The rest is for key frames.
const TOP_LAYER_ROOM: f64 = 1.6;
/// For video without a maximum, probe up to this rate, or to twice what it sends if that is more.
const DEFAULT_WANT: Bitrate = Bitrate::kbps(2500);
/// The path is probed for room to send the largest recent frame in this time: about when the
/// next one is due.
const FRAME_TIME: Duration = Duration::from_millis(34);
/// The longest time between the frames of a flow that is not slow.
pub(crate) const STEADY_FRAMES: Duration = Duration::from_millis(110);

fn reweighed(demand: Demand, factor: f64) -> Demand {
    let weight = Weight::new(demand.weight().get() * factor).unwrap_or(demand.weight());
    let other = Demand::new(weight).with_protection(demand.is_protected());
    other.with_limits(demand.min(), demand.desired()).unwrap_or(demand)
}

impl FlowShare {
    /// The minimum and maximum that the application allows, as payload.
    pub(super) fn limits(&self) -> (Bitrate, Bitrate) {
        if let Some(ladder) = &self.ladder {
            let ends = ladder.offers.first().zip(ladder.offers.last());
            let Some((lowest, top)) = ends else { return Default::default() };
            let min = self.config.min.unwrap_or_default().max(lowest.rate);
            return (min, (top.rate * TOP_LAYER_ROOM).max(min));
        }
        let (floor, ceiling) = match self.audio {
            // Uncompressed audio shows by what it writes that it needs more.
            true => (AUDIO_FLOOR, AUDIO_CEILING.max(self.usage.mean_offered() * (1.0 / HEADROOM))),
            false => (VIDEO_FLOOR, Bitrate::MAX),
        };
        let max = self.config.ceiling().unwrap_or(ceiling.max(self.config.min.unwrap_or_default()));
        (self.config.min.unwrap_or(floor).max(MIN_TARGET).min(max), max)
    }

    /// Its limits on the wire, before its controller's.
    pub(super) fn wire_limits(&self) -> (Bitrate, Bitrate) {
        let (min, max) = self.limits();
        let (mut min, max) = match self.is_layered() {
            true => (self.step_on_wire(min), self.protected_step(max)),
            false => (self.usage.to_bare_wire(min), self.usage.to_wire(max)),
        };
        // Audio that sends less than its minimum, as when it is silent, gives the rest up to the
        // other flows. It is not paced to its share, so it can resume at once.
        let is_at_floor = self.target == AUDIO_FLOOR && self.usage.mean_offered() > Bitrate::ZERO;
        if self.audio && (self.usage.is_limited() || is_at_floor) {
            min = min.min((self.usage.offered_with_headers() * HEADROOM).max(MIN_TARGET));
        }
        (min, max.max(min))
    }

    /// Its weight in the FSE, unless it has lent that.
    pub(crate) fn full_weight(&self) -> Weight {
        let weight = Weight::new(self.weight().get() * self.weight_factor).unwrap_or(self.weight());
        self.part.weight.unwrap_or(weight)
    }

    /// A demand for `most`, within its own limits and its controller's.
    fn demand_for(&self, most: Option<Bitrate>) -> Demand {
        let demand = Demand::new(self.full_weight()).with_protection(self.audio);
        let (min, desired) =
            most.filter(|_| !self.config.paused).map_or_else(Default::default, |most| {
                let (min, max) = self.steering.narrow(self.wire_limits());
                (min, most.clamp(min, max))
            });
        demand.with_limits(min, desired).unwrap_or(demand)
    }

    /// What it would ask for if it used all that it was given.
    pub(crate) fn declared(&self) -> Demand {
        self.demand_for((!self.part.off).then_some(Bitrate::MAX))
    }

    /// The same, even if it is an encoding that is off.
    pub(crate) fn if_on(&self) -> Demand {
        self.demand_for(Some(Bitrate::MAX))
    }

    /// What it asks for on average, given its use.
    pub(crate) fn mean_demand(&self) -> Demand {
        let used = match (&self.ladder, self.state()) {
            (Some(ladder), FlowState::Active) => self.protected_step(ladder.rate()),
            _ if self.is_slow() => self.load.largest_frame / self.load.frame_interval,
            _ if self.leaves_share_unused() => self.offered(),
            _ => Bitrate::MAX,
        };
        self.demand_for((self.load.active && !self.part.off).then_some(used * HEADROOM))
    }

    /// What it asks for at this moment.
    pub(crate) fn demand(&self) -> Demand {
        let mean = self.mean_demand();
        match self.is_slow() && mean.desired() > Bitrate::ZERO {
            // Between frames it keeps only what nobody else wants.
            true if self.load.queued == DataSize::ZERO => reweighed(self.declared(), LENT),
            // Its maximum holds for its mean, and a frame leaves by its deadline if its weight allows.
            true => {
                let desired =
                    self.declared().desired().max(self.load.largest_frame / self.deadline());
                mean.with_limits(mean.min(), desired).unwrap_or(mean)
            }
            // It could never make up for what it gave to a slow flow's frame.
            false if self.fair >= mean.desired() * AT_MAXIMUM && self.among_slow => {
                reweighed(mean, KEPT)
            }
            false => mean,
        }
    }

    /// What it needs beside layered flows. Audio has exactly what it sends.
    pub(crate) fn demand_beside_layers(&self) -> Demand {
        let (mean, used) = (self.mean_demand(), self.usage.to_wire(self.usage.mean_offered()));
        let used = used.min(mean.desired());
        mean.with_limits(used, used).ok().filter(|_| self.audio).unwrap_or(mean)
    }

    /// Whether its share follows its use, and so may be less than it may send. Audio's always does:
    /// it seldom follows a target, and it does not wait for its share in the pacer.
    pub(crate) fn leaves_share_unused(&self) -> bool {
        let limited = self.audio || self.is_slow() || self.state() == FlowState::ApplicationLimited;
        !self.config.paused && (limited || !self.load.active)
    }

    /// Whether its frames are so far apart that others can use the link between them.
    pub(crate) fn is_slow(&self) -> bool {
        self.load.frame_interval > STEADY_FRAMES && !self.audio && !self.is_layered()
    }

    /// The rate at which the application writes.
    pub(crate) fn offered(&self) -> Bitrate {
        self.usage.to_wire(self.usage.offered())
    }

    /// What it writes and wants.
    pub(crate) fn wants(&self, entry: &Entry) -> Wants {
        let (state, declared, offered) = (self.state(), self.if_on(), self.offered());
        let (active, suspended) = (state == FlowState::Active, state == FlowState::Suspended);
        let short = entry.share() < entry.demand().desired().min(declared.desired());
        let wanted = match self.config.ceiling() {
            None if self.audio => offered.max(declared.min()),
            None if !self.is_layered() => (offered.max(declared.min()) * 2.0).max(DEFAULT_WANT),
            _ => Bitrate::MAX,
        };
        // Layers that are yet to be measured may need anything.
        let is_unmeasured = self.ladder.as_ref().is_some_and(|it| it.is_unmeasured());
        let wanted = if is_unmeasured { DEFAULT_WANT } else { wanted.min(declared.desired()) };
        let sends = f64::from(self.wants_to_send());
        Wants {
            // Without the protection that would give way to it.
            offered: self.usage.to_bare_wire(self.usage.mean_offered()),
            wanted: wanted * sends,
            frames: (self.load.largest_frame / FRAME_TIME).max(offered * 2.0) * sends,
            to_resume: (suspended && (!self.part.off || self.is_layered()))
                .then_some(declared.min()),
            more: suspended || (active && short),
            elastic: active && short && !self.audio && self.usage.follows_target(),
            waiting: suspended || self.part.off || self.is_below_top_layer(),
            layered: active && self.is_layered(),
            slow: self.is_slow() && self.wants_to_send(),
            smooth: active && !self.is_layered() && !self.audio,
            deadline: (!self.audio && !self.external).then(|| self.deadline()),
        }
    }
}
