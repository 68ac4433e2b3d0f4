//! Runs the controllers and the FSE, and divides the estimate among the flows.

use std::sync::Arc;
use std::time::Instant;

use fse_core::unstable::{DIP, LossPattern, MEASURING_ERROR};
use fse_core::{Bitrate, Coupling, DataSize, Demand, FlowGroup, FlowId, Path, Report, Weight};

use super::encodings::Tracks;
use super::flow::{Allowance, FlowShare};
use super::group::Membership;
use super::layers;
use super::load::{Allocation, Restraints};
use super::spare::Division;
use crate::api::algorithm::AnyObserver;
use crate::api::config::DEFAULT_DEADLINE;
use crate::api::mechanism::{Mechanism, Switches};
use crate::api::shared::FlowShared;
use crate::engine::estimate::{self, Envelope, Need};
use crate::engine::feedback::Condition;
use crate::engine::packet::Track;
use crate::group::{Portion, Standing};
use crate::{Algorithm, Builder, FlowState, Group};

/// The inputs of one allocation, besides the flows' loads.
#[derive(Clone, Copy)]
pub(crate) struct Inputs<'a> {
    /// `None` until the stack has first told the time.
    pub(crate) now: Option<Instant>,
    pub(crate) envelope: &'a Envelope,
    pub(crate) path: &'a Path,
    /// `None` on a clean path.
    pub(crate) loss: Option<LossPattern>,
    pub(crate) restraints: Restraints,
    /// Whether RTP has left lately. Without it there is no feedback.
    pub(crate) sending: bool,
}

/// The flows' controllers and the FSE that couples them. Rates are on the wire.
pub(crate) struct Allocator {
    /// In the order of the entries of `fse` and `entitled`.
    pub(crate) flows: Vec<FlowShare>,
    fse: FlowGroup<Box<dyn Coupling>>,
    /// The shares if every flow used all it could: what an application-limited flow can take back.
    entitled: FlowGroup,
    /// Positions of the simulcast flows, from the highest weight down.
    layered: Vec<usize>,
    membership: Option<Box<Membership>>,
    /// One for each kind of controller in use.
    observers: Vec<(Algorithm, Box<dyn AnyObserver>)>,
    default_algorithm: Algorithm,
    start_rate: Bitrate,
    max_rate: Bitrate,
    switches: Switches,
    assisted: bool,
    has_feedback: bool,
    /// Flows have joined, left, woken or been reconfigured since the last allocation.
    changed: bool,
}

impl Allocator {
    pub(crate) fn new(settings: &Builder) -> Self {
        Self {
            flows: Vec::new(),
            fse: FlowGroup::with_coupling(settings.new_coupling()),
            entitled: FlowGroup::new(),
            layered: Vec::new(),
            membership: None,
            observers: Vec::new(),
            default_algorithm: settings.algorithm.clone(),
            start_rate: settings.start_rate,
            max_rate: settings.max_rate,
            switches: settings.switches,
            assisted: false,
            has_feedback: false,
            changed: false,
        }
    }

    /// Adds a flow. One without a track is external.
    pub(crate) fn add(&mut self, track: Option<Track>, shared: Arc<FlowShared>) {
        // A new flow adds nothing to S_CR: its share comes out of the present estimate.
        let id = self.register();
        self.flows.push(FlowShare::new(id, track, shared, &self.default_algorithm));
        self.on_flows_changed();
    }

    fn register(&mut self) -> FlowId {
        let demand = Demand::new(Weight::default());
        // Both see the same joins and leaves, and so give out the same ids.
        self.entitled.register(demand, Bitrate::ZERO);
        self.fse.register(demand, Bitrate::ZERO)
    }

    pub(crate) fn remove(&mut self, position: usize) -> FlowShare {
        let flow = self.flows.remove(position);
        let removed = self.fse.deregister(flow.id).and(self.entitled.deregister(flow.id));
        debug_assert!(removed.is_ok());
        self.on_flows_changed();
        flow
    }

    /// Moves a flow to another allocator, and its share to that one's estimate.
    pub(crate) fn hand_over(&mut self, position: usize, to: &mut Self) {
        let mut flow = self.remove(position);
        self.set_estimate(self.estimate() - flow.fse_r);
        to.set_estimate(to.estimate() + flow.fse_r);
        flow.id = to.register();
        to.flows.push(flow);
        to.on_flows_changed();
    }

    pub(crate) fn set_max_rate(&mut self, max_rate: Bitrate) {
        self.max_rate = max_rate;
    }

    pub(crate) fn max_rate(&self) -> Bitrate {
        self.max_rate
    }

    /// Applies the application's latest configuration.
    pub(crate) fn reload(&mut self) {
        self.flows.iter_mut().for_each(|flow| flow.reload(&self.default_algorithm));
        self.on_flows_changed();
    }

    fn on_flows_changed(&mut self) {
        self.observers
            .retain(|(algorithm, _)| self.flows.iter().any(|flow| flow.algorithm == *algorithm));
        for flow in &self.flows {
            if !self.observers.iter().any(|(algorithm, _)| *algorithm == flow.algorithm) {
                self.observers.push((flow.algorithm.clone(), flow.algorithm.observer()));
            }
        }
        self.layered = (0..self.flows.len()).filter(|&at| self.flows[at].is_layered()).collect();
        let weight = |position: usize| self.flows[position].weight().get();
        self.layered.sort_by(|&a, &b| weight(b).total_cmp(&weight(a)));
        self.assisted = self.flows.iter().any(FlowShare::accepts_assistance);
        self.changed = true;
    }

    pub(crate) fn set_group(&mut self, group: Option<Group>) {
        if self.membership.as_ref().map(|membership| &membership.group) != group.as_ref() {
            if let Some(membership) = self.membership.take() {
                membership.withdraw();
            }
            self.membership =
                group.and_then(|group| Membership::join(group, self.estimate())).map(Box::new);
        }
    }

    /// The connection's part of its group, while it is coupled with one.
    pub(crate) fn portion(&self) -> Option<Portion> {
        self.membership.as_ref()?.portion
    }

    /// Whether some flow's controller lets the estimator overrule it.
    pub(crate) fn is_assisted(&self) -> bool {
        self.assisted
    }

    /// The estimate, S_CR.
    pub(crate) fn estimate(&self) -> Bitrate {
        self.fse.aggregate()
    }

    pub(crate) fn set_estimate(&mut self, rate: Bitrate) {
        self.fse.set_aggregate(rate);
    }

    /// The sum of the minimums of the flows that are not suspended.
    pub(crate) fn floors(&self) -> Bitrate {
        let running = self.fse.entries().iter().filter(|entry| entry.share() > Bitrate::ZERO);
        running.map(|entry| entry.demand().min()).sum()
    }

    /// The rate at which the application writes, on the wire.
    pub(crate) fn offered(&self) -> Bitrate {
        self.flows.iter().map(FlowShare::offered).sum()
    }

    pub(crate) fn largest_frames(&self) -> DataSize {
        self.flows.iter().map(|flow| flow.load.largest_frame).sum()
    }

    pub(crate) fn shares(&self) -> Bitrate {
        self.fse.entries().iter().map(|entry| entry.share()).sum()
    }

    /// Whether no flow would send more if it were given more.
    pub(crate) fn is_application_limited(&self) -> bool {
        !self.flows.iter().zip(self.fse.entries()).any(|(flow, entry)| match flow.state() {
            FlowState::Active => entry.share() < entry.demand().desired(),
            state => state == FlowState::Suspended,
        })
    }

    /// Whether this margin takes a noticeable part of the flows' shares.
    pub(crate) fn is_held_by(&self, margin: f64) -> bool {
        self.estimate() * (1.0 - margin) < self.shares() * DIP
    }

    pub(crate) fn demand(&self, in_flight: DataSize) -> estimate::Demand {
        let active = |flow: &FlowShare| flow.state() == FlowState::Active;
        let wanting = |(flow, entry): (&FlowShare, &fse_core::Entry)| {
            active(flow)
                && !flow.audio
                && entry.share() < entry.demand().desired()
                && flow.follows_target()
        };
        estimate::Demand {
            rate: self.estimate(),
            offered: self.flows.iter().map(FlowShare::mean_offered).sum(),
            frames: self.flows.iter().map(FlowShare::want_for_frames).sum(),
            backlog: self.flows.iter().map(|flow| flow.load.queued).sum(),
            elastic: self.flows.iter().zip(self.fse.entries()).any(wanting),
            floors: self.floors(),
            in_flight,
            deadline: (self.flows.iter().filter(|flow| !flow.audio && !flow.external))
                .map(FlowShare::deadline)
                .min()
                .unwrap_or(DEFAULT_DEADLINE),
            application_limited: self.is_application_limited(),
            layers_only: self.layered.iter().any(|&position| active(&self.flows[position]))
                && self.flows.iter().all(|flow| flow.is_layered() || flow.audio || !active(flow)),
        }
    }

    /// Has each controller calculate its CC_R, and returns the S_CR that the FSE makes of them.
    pub(crate) fn propose(&mut self, report: &Report<'_>) -> Bitrate {
        self.has_feedback = true;
        if let Some(membership) = &self.membership {
            membership.on_feedback(report.now, report.packets);
        }
        for (algorithm, observer) in &mut self.observers {
            observer.observe(report);
            for flow in self.flows.iter_mut().filter(|flow| flow.algorithm == *algorithm) {
                flow.calculate(observer.as_ref(), report);
            }
        }
        let running = self.flows.iter().filter(|flow| flow.fse_r > Bitrate::ZERO);
        let rates = running.map(|flow| (flow.id, flow.cc_r));
        let updated = self.fse.update(report.now, report.path.rtt(), rates);
        debug_assert!(updated.is_ok());
        self.estimate()
    }

    /// Gives each flow its share, target and [grant](FlowShare::grant). It also returns the factor
    /// by which the connection's group, if any, has changed the estimate.
    pub(crate) fn allocate(&mut self, inputs: Inputs<'_>) -> (Allocation, f64) {
        for flow in &mut self.flows {
            self.changed |= flow.sample(inputs.now);
            flow.protect(inputs.loss, inputs.path.rtt(), self.switches);
        }
        self.even_out_protection();
        let least = self.least_rate(inputs);
        let most = inputs.restraints.safe_rate.max(least).min(self.max_rate);
        let proposed = self.estimate();
        let from_group = self.ask_group(inputs, least);
        let rate = from_group.min(most);
        self.divide_tracks(rate);
        let unproven = inputs.now.is_some_and(|now| self.choose_layers(now, inputs, rate));
        self.divide(rate);

        let division = Division::new(rate, &self.flows, self.fse.entries());
        let room = match inputs.restraints.condition {
            // The estimate is only a guess, so the pacer is not held to it.
            Condition::Fallback => {
                let wanted: Bitrate = self.flows.iter().map(FlowShare::want_for_frames).sum();
                let wanted = wanted.max(self.offered() * 2.0);
                wanted.min(inputs.restraints.fallback_pace).min(most).max(rate)
            }
            _ => inputs.envelope.room.unwrap_or(rate).min(most).max(rate),
        };
        let used = self.hand_out(inputs, &division, room);
        let floors = self.floors();
        let allocation = Allocation {
            room: room.max(division.shares),
            exploring: inputs.envelope.draining_at == Bitrate::ZERO
                && room > rate
                && room < most
                && inputs.restraints.condition == Condition::Live,
            shares: division.shares,
            floors,
            audio: division.audio,
            used,
            frames: self.largest_frames(),
            application_limited: self.is_application_limited(),
            need: self.need(inputs, floors, most, unproven),
        };
        (allocation, self.portion().map_or(1.0, |_| from_group / proposed))
    }

    /// A thin flow needs more protection for each byte than a large one. Shift weight among the
    /// video flows to match, so that their media keeps to the priorities.
    fn even_out_protection(&mut self) {
        let video = self.flows.iter().filter_map(|it| Some((it.weight().get(), it.redundancy()?)));
        let (plain, protected) = video
            .fold((0.0, 0.0), |sums, (weight, more)| (sums.0 + weight, sums.1 + weight * more));
        for flow in &mut self.flows {
            flow.weight_factor = flow.redundancy().map_or(1.0, |more| more * plain / protected);
        }
    }

    /// Weighs the encodings of each simulcast track, so that together they get one flow's share.
    fn divide_tracks(&mut self, rate: Bitrate) {
        let Some(tracks) = Tracks::find(&mut self.flows) else { return };
        let ids = self.flows.iter().map(|flow| flow.id);
        let updated = self.entitled.set_demands(ids.zip(tracks.demands(&self.flows)));
        debug_assert!(updated.is_ok());
        self.entitled.set_aggregate(rate);
        tracks.divide(&mut self.flows, self.entitled.entries());
        self.changed = true;
    }

    /// The estimate does not go below this.
    fn least_rate(&self, inputs: Inputs<'_>) -> Bitrate {
        let floors = |include: &dyn Fn(&FlowShare) -> bool| -> Bitrate {
            self.flows.iter().filter(|flow| include(flow)).map(|flow| flow.declared().min()).sum()
        };
        if !self.assisted || inputs.restraints.condition == Condition::Fallback {
            // There are no probes, so a suspended flow could never resume.
            let start =
                if self.estimate() == Bitrate::ZERO { self.start_rate } else { Bitrate::ZERO };
            return floors(&|_| true).max(start);
        }
        if !self.has_feedback {
            let one = self.flows.first().map(|flow| flow.declared().min());
            return floors(&|flow| flow.audio || flow.has_declared_min())
                .max(self.start_rate)
                .max(one.unwrap_or_default());
        }
        if !self.flows.iter().any(|flow| flow.load.can_pad) {
            return floors(&|flow| flow.state() != FlowState::Idle);
        }
        // A minimum on the wire varies with the measured overhead. Raise the estimate with it, so
        // that this alone never suspends a flow.
        if self.estimate() >= self.floors() && !self.changed && !inputs.envelope.starved {
            return floors(&|flow| flow.fse_r > Bitrate::ZERO);
        }
        floors(&|flow| flow.audio && flow.state() != FlowState::Idle)
    }

    /// The estimate after the exchange with the connection's group, if any, between `least` and the
    /// maximum rate.
    fn ask_group(&mut self, inputs: Inputs<'_>, least: Bitrate) -> Bitrate {
        let proposed = self.estimate();
        let Some(mut membership) = self.membership.take() else {
            return proposed.max(least).min(self.max_rate);
        };
        let standing = Standing {
            given: membership.given,
            proposed,
            queue: inputs.path.queuing_delay(),
            target: inputs.path.target_delay(),
            overloaded: inputs.envelope.congested,
            losing: inputs.envelope.losing,
        };
        let live = inputs.sending && inputs.restraints.condition == Condition::Live;
        let (flows, headroom) = ((&*self.flows, self.fse.entries()), self.max_rate - self.shares());
        membership.portion = (inputs.now.filter(|_| live))
            .and_then(|now| membership.exchange(now, standing, flows, headroom));
        let given = membership.portion.map_or(proposed, |portion| portion.rate);
        membership.given = given.max(least).min(self.max_rate);
        self.membership.insert(membership).given
    }

    /// Chooses the simulcast layers. Returns whether a flow would move up if a probe confirmed the
    /// estimate.
    fn choose_layers(&mut self, now: Instant, inputs: Inputs<'_>, rate: Bitrate) -> bool {
        if self.layered.is_empty() {
            return false;
        }
        let condition = inputs.restraints.condition;
        let total = match condition {
            Condition::Silent => self.floors().min(rate),
            // While draining, choose by the link's rate: the cut is brief, and a switch of layers
            // costs a key frame.
            _ => {
                let link = rate.max(inputs.envelope.draining_at).min(self.max_rate);
                (link * (1.0 - inputs.envelope.margin)).max(self.floors().min(link))
            }
        };
        self.entitle(total, FlowShare::demand_before_rounding);
        let proven = match self.assisted && condition != Condition::Fallback {
            true => (inputs.envelope.proven / total).min(1.0),
            false => 1.0,
        };
        layers::choose(
            now,
            (&mut self.flows, self.entitled.entries()),
            &self.layered,
            total,
            proven,
        )
    }

    fn divide(&mut self, rate: Bitrate) {
        let updated = self.fse.set_demands(self.flows.iter().map(|flow| (flow.id, flow.demand())));
        debug_assert!(updated.is_ok());
        if std::mem::take(&mut self.changed) || rate != self.estimate() {
            self.fse.set_aggregate(rate);
        }
        if self.flows.iter().any(FlowShare::leaves_share_unused) {
            self.entitle(rate, FlowShare::declared);
        }
    }

    fn entitle(&mut self, rate: Bitrate, demand: fn(&FlowShare) -> Demand) {
        let updated = self.entitled.set_demands(self.flows.iter().map(|it| (it.id, demand(it))));
        debug_assert!(updated.is_ok());
        self.entitled.set_aggregate(rate);
    }

    /// Applies the shares to the flows, and returns the sum of what they may average.
    fn hand_out(&mut self, inputs: Inputs<'_>, division: &Division, room: Bitrate) -> Bitrate {
        let Restraints { condition, video_stopped, .. } = inputs.restraints;
        let has_rtp =
            inputs.sending || self.flows.iter().any(|it| !it.external && it.wants_to_send());
        let entries = self.fse.entries().iter().zip(self.entitled.entries());
        let mut used = Bitrate::ZERO;
        // The margin first comes out of what no flow has claimed.
        let usable = (self.estimate() * (1.0 - inputs.envelope.margin) / division.shares).min(1.0);
        for (flow, (entry, entitled)) in self.flows.iter_mut().zip(entries) {
            flow.fse_r = entry.share();
            let mut mean = division.allowance(flow, entry, entitled);
            let dipping = inputs.envelope.dipping && !flow.audio;
            if !flow.audio && mean > Bitrate::ZERO {
                let usable = if dipping { usable.min(DIP) } else { usable };
                mean = (mean * usable).max(entry.demand().min().min(mean));
            }
            let burst = match flow.audio {
                true => division.audio_burst(entry, self.max_rate),
                _ if !self.switches.is_on(Mechanism::FrameBursts) => mean,
                false => division.video_burst(entry, room, mean >= flow.declared().desired()),
            };
            used += mean.max(flow.offered());
            if flow.external {
                flow.shared.set_rtt(inputs.path.rtt());
            }
            if flow.external && !has_rtp {
                flow.apply_no_limit(self.start_rate, self.max_rate);
                continue;
            }
            let stopped =
                matches!(condition, Condition::Stopped { .. }) || (video_stopped && !flow.audio);
            flow.apply(Allowance {
                all_shares: division.shares,
                mean: if stopped { Bitrate::ZERO } else { mean },
                burst: if dipping { burst * DIP } else { burst },
                heeds_backlog: self.switches.is_on(Mechanism::BacklogTarget),
                silent: condition == Condition::Silent,
            });
        }
        used
    }

    /// What the flows would gain from a probe, or `None` if none may be sent. `most` is the highest
    /// estimate that could be used.
    fn need(
        &self,
        Inputs { restraints, envelope, .. }: Inputs<'_>,
        floors: Bitrate,
        most: Bitrate,
        unproven: bool,
    ) -> Option<Need> {
        if !self.assisted || !restraints.condition.allows_probes() || restraints.video_stopped {
            return None;
        }
        let suspended = self.flows.iter().filter(|flow| flow.state() == FlowState::Suspended);
        let to_resume = suspended
            .filter(|flow| !flow.part.off)
            .map(|flow| floors + flow.declared().min())
            .min();
        // While feedback has stopped, only a suspended flow needs probes: it sends nothing else
        // that could show that the link is back.
        if restraints.condition == Condition::Silent && to_resume.is_none() {
            return None;
        }
        let waiting = to_resume.is_some()
            || self.flows.iter().any(|it| it.part.off || it.is_below_top_layer());
        let rate = self.estimate();
        let may_probe = waiting || self.portion().is_none_or(|portion| portion.may_probe);
        // The overhead varies, and flows that are a hair short count as wanting more.
        let spare = 1.0 + MEASURING_ERROR;
        let sum = |want: fn(&FlowShare) -> Bitrate| {
            (self.flows.iter().map(want).sum::<Bitrate>() * (spare / (1.0 - envelope.margin)))
                .min(if may_probe { most } else { rate })
        };
        let (wanted, wanted_for_frames) = (sum(FlowShare::want), sum(FlowShare::want_for_frames));
        Some(Need {
            rate,
            wanted,
            wanted_for_frames,
            to_resume,
            waiting,
            unproven,
            ..Need::default()
        })
    }
}
