//! Runs the controllers and the FSE, and divides the estimate among the flows.

use std::sync::Arc;
use std::time::Instant;

use fse_core::unstable::{DIP, LossPattern, NEAR};
use fse_core::{Bitrate, Coupling, Demand, FlowGroup, FlowId, Path, Report, Weight};

use super::encodings::Tracks;
use super::flow::{Allowance, FlowShare};
use super::group::Membership;
use super::layers::{Layering, Link};
use super::load::{Allocation, Restraints};
use super::others::StandIn;
use super::spare::{Division, find_fair_shares};
use super::steering::Steering;
use crate::api::algorithm::AnyObserver;
use crate::api::mechanism::{Mechanism, Switches};
use crate::api::shared::FlowShared;
use crate::engine::estimate::Envelope;
use crate::engine::feedback::Condition;
use crate::engine::packet::Track;
use crate::group::{Sight, View, Wants};
use crate::{Algorithm, Builder, FlowState};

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
    /// `None` while a report is overdue.
    pub(crate) view: Option<View>,
    /// Whether RTP has left lately. Without it there is no feedback.
    pub(crate) sending: bool,
}

/// The flows' controllers and the FSE that couples them. Rates are on the wire.
pub(crate) struct Allocator {
    /// In the order of the entries of `fse` and `entitled`. A stand-in's entry comes last.
    pub(crate) flows: Vec<FlowShare>,
    pub(super) fse: FlowGroup<Box<dyn Coupling>>,
    /// The shares if every flow used all it could: what an application-limited flow can take back.
    pub(super) entitled: FlowGroup,
    layering: Layering,
    pub(super) membership: Option<Box<Membership>>,
    pub(super) stand_in: Option<Box<StandIn>>,
    /// Of the flows and the stand-in, as of the last allocation.
    pub(super) wants: Wants,
    /// Nothing measures the path, so the external flows have no limit.
    unmeasured: bool,
    /// One for each kind of controller in use.
    observers: Vec<(Algorithm, Box<dyn AnyObserver>)>,
    default_algorithm: Algorithm,
    pub(super) start_rate: Bitrate,
    pub(crate) max_rate: Bitrate,
    switches: Switches,
    pub(crate) assisted: bool,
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
            layering: Layering::default(),
            membership: None,
            stand_in: None,
            wants: Wants::default(),
            unmeasured: false,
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
        self.remove_stand_in();
        let id = self.register();
        self.flows.push(FlowShare::new(id, track, shared, &self.default_algorithm));
        self.on_flows_changed();
    }

    pub(super) fn register(&mut self) -> FlowId {
        let demand = Demand::new(Weight::default());
        // Both see the same joins and leaves, and so give out the same ids.
        self.entitled.register(demand, Bitrate::ZERO);
        self.fse.register(demand, Bitrate::ZERO)
    }

    pub(super) fn deregister(&mut self, id: FlowId) {
        let removed = self.fse.deregister(id).and(self.entitled.deregister(id));
        debug_assert!(removed.is_ok());
    }

    pub(crate) fn remove(&mut self, position: usize) -> FlowShare {
        let flow = self.flows.remove(position);
        self.deregister(flow.id);
        self.on_flows_changed();
        flow
    }

    /// Moves a flow to another allocator, and its share to that one's estimate.
    pub(crate) fn hand_over(&mut self, position: usize, to: &mut Self) {
        let mut flow = self.remove(position);
        self.set_estimate(self.estimate() - flow.fse_r);
        to.set_estimate(to.estimate() + flow.fse_r);
        to.remove_stand_in();
        flow.id = to.register();
        to.flows.push(flow);
        to.on_flows_changed();
    }

    /// Applies the application's latest configuration.
    pub(crate) fn reload(&mut self) {
        self.flows.iter_mut().for_each(|flow| flow.reload(&self.default_algorithm));
        self.on_flows_changed();
    }

    /// Starts the controllers and the estimate afresh, and gives up the seat in any group.
    pub(crate) fn forget_path(&mut self) {
        self.set_group(None);
        self.observers.clear();
        self.flows.iter_mut().for_each(|it| it.steering = Steering::new(&it.steering.algorithm));
        (self.has_feedback, self.layering) = Default::default();
        self.set_estimate(Bitrate::ZERO);
        self.on_flows_changed();
    }

    fn on_flows_changed(&mut self) {
        self.observers.retain(|(algorithm, _)| {
            self.flows.iter().any(|flow| flow.steering.algorithm == *algorithm)
        });
        for flow in &self.flows {
            if !self.observers.iter().any(|(algorithm, _)| *algorithm == flow.steering.algorithm) {
                self.observers
                    .push((flow.steering.algorithm.clone(), flow.steering.algorithm.observer()));
            }
        }
        self.assisted = self.flows.iter().any(|flow| flow.steering.controller.assisted());
        self.changed = true;
    }

    /// The estimate, S_CR.
    pub(crate) fn estimate(&self) -> Bitrate {
        self.fse.aggregate()
    }

    pub(crate) fn set_estimate(&mut self, rate: Bitrate) {
        self.fse.set_aggregate(rate);
    }

    /// Whether external flows are sending, with nothing to measure their path.
    pub(crate) fn is_unmeasured(&self) -> bool {
        self.unmeasured && self.wants.sends()
    }

    /// Whether this margin takes a noticeable part of the flows' shares.
    pub(crate) fn is_held_by(&self, margin: f64) -> bool {
        self.estimate() * (1.0 - margin) < (self.shares() + self.others_share()) * DIP
    }

    /// Has each controller calculate its CC_R, and returns the S_CR that the FSE makes of them.
    pub(crate) fn propose(&mut self, report: &Report<'_>) -> Bitrate {
        self.has_feedback = true;
        if let Some(membership) = &self.membership {
            membership.on_feedback(report.now, report.packets);
        }
        let (all, mut theirs) = (self.shares() + self.others_share(), None);
        for (algorithm, observer) in &mut self.observers {
            observer.observe(report);
            for flow in self.flows.iter_mut().filter(|it| it.steering.algorithm == *algorithm) {
                flow.cc_r = flow.steering.calculate(observer.as_ref(), report, flow.fse_r);
            }
            if let Some(it) =
                self.stand_in.as_mut().filter(|it| it.steering.algorithm == *algorithm)
            {
                theirs = Some((it.id, it.calculate(observer.as_ref(), report, all)));
            }
        }
        let running = self.flows.iter().filter(|flow| flow.fse_r > Bitrate::ZERO);
        let rates = running.map(|flow| (flow.id, flow.cc_r)).chain(theirs);
        let updated = self.fse.update(report.now, report.path.rtt(), rates);
        debug_assert!(updated.is_ok());
        self.estimate()
    }

    /// Gives each flow its share, target and grant.
    pub(crate) fn allocate(&mut self, inputs: Inputs<'_>) -> Allocation {
        for flow in &mut self.flows {
            self.changed |= flow.sample(inputs.now);
            flow.among_slow = self.wants.slow;
            flow.protect(inputs.loss, inputs.path.rtt(), self.switches);
        }
        self.even_out_protection();
        let least = self.least_rate(Inputs { envelope: &self.as_led(inputs.envelope), ..inputs });
        let most = inputs.restraints.safe_rate.max(least).min(self.max_rate);
        let with_others = most + self.ask_group(inputs, least, most);
        let inputs = Inputs { envelope: &self.as_led(inputs.envelope), ..inputs };
        let rate = self.estimate().max(least).min(with_others);
        self.divide_tracks(rate);
        inputs.now.into_iter().for_each(|now| self.choose_layers(now, inputs, rate));
        self.divide(rate);

        let division = Division::new(rate, &self.flows, self.fse.entries());
        let room = match inputs.restraints.condition {
            // The estimate is only a guess, so the pacer is not held to it.
            Condition::Fallback => {
                let wanted = self.own_wants().frames.max(self.offered() * 2.0);
                wanted.min(inputs.restraints.fallback_pace).min(with_others).max(rate)
            }
            _ => inputs.envelope.room.unwrap_or(rate).min(with_others).max(rate),
        };
        let used = self.hand_out(inputs, &division, room);
        self.wants = self.all_wants();
        // A frame may take the other members' share for a moment, as it may this one's.
        let (others, paces) =
            (self.others_share(), self.flows.iter().filter(|it| !it.audio && !it.external));
        let burst = paces.map(|flow| flow.grant.pace).max().unwrap_or_default();
        let all = room.max(division.shares);
        Allocation {
            room: (all - others).max(burst.min(all)).min(most.max(self.shares())),
            exploring: inputs.envelope.draining_at == Bitrate::ZERO
                && room > rate
                && room < with_others
                && inputs.restraints.condition == Condition::Live,
            shares: self.shares(),
            floors: self.own_floors(),
            audio: division.audio,
            others,
            part: 1.0 - others / division.shares,
            used,
            frames: self.largest_frames(),
            application_limited: !self.wants.more,
            beats: self.wants.elastic && !self.follows() && self.sight(inputs) == Sight::Sparse,
            need: self.need(inputs, most),
        }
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
            // One track at least must send, or no feedback would ever come.
            let one = self
                .flows
                .iter()
                .find(|it| !it.external && it.declared().min() > Bitrate::ZERO)
                .map(|it| it.id);
            return floors(&|flow| flow.audio || flow.config.min.is_some() || Some(flow.id) == one)
                .max(self.start_rate * f64::from(!self.follows()));
        }
        if !self.can_probe() {
            return floors(&|flow| flow.state() != FlowState::Idle);
        }
        // A minimum on the wire varies with the measured overhead. Raise the estimate with it, so
        // that this alone never suspends a flow.
        if self.estimate() >= self.floors() && !self.changed && !inputs.envelope.starved {
            return floors(&|flow| flow.fse_r > Bitrate::ZERO);
        }
        floors(&|flow| flow.audio && flow.state() != FlowState::Idle)
    }

    fn choose_layers(&mut self, now: Instant, inputs: Inputs<'_>, rate: Bitrate) {
        let is_layered = |flow: &FlowShare| flow.is_layered() && flow.wants_to_send();
        if !self.flows.iter().any(is_layered) {
            return;
        }
        let (envelope, condition) = (inputs.envelope, inputs.restraints.condition);
        let (claim, draining) = (self.others().claims, envelope.full_at.is_some());
        let mut others = Vec::from_iter(self.stand_in.as_ref().map(|_| claim[1].demand()));
        let running = self.flows.iter().filter(|it| !it.is_layered() && !it.grant.suspended);
        others.extend(running.map(FlowShare::demand_beside_layers));
        // Without probes, a track that is off could never come back.
        let blind = !self.assisted || condition == Condition::Fallback || !self.can_probe();
        let most = self.max_rate + claim[0].desired;
        let link = Link {
            rate: match condition {
                Condition::Silent => self.floors().min(rate),
                // The cut that drains a queue is brief, so it is not what the link carries.
                _ => envelope.full_at.unwrap_or(rate).min(most),
            },
            exact: draining || rate >= most || self.flows.iter().any(|flow| flow.is_late(now)),
            certain: envelope.measured && condition == Condition::Live,
            proven: if blind { rate } else { envelope.proven },
            margin: envelope.margin,
            assured: [blind || condition == Condition::Silent, blind]
                .map(|it| most * f64::from(it)),
        };
        let mut flows: Vec<_> = self.flows.iter_mut().filter(|it| is_layered(it)).collect();
        self.layering.update(now, &mut flows, &others, link);
    }

    fn divide(&mut self, rate: Bitrate) {
        let updated = self.fse.set_demands(self.flows.iter().map(|flow| (flow.id, flow.demand())));
        debug_assert!(updated.is_ok());
        if std::mem::take(&mut self.changed) || self.stand_in.is_some() || rate != self.estimate() {
            self.fse.set_aggregate(rate);
        }
        let theirs = self.fse.entries().get(self.flows.len()).map(|entry| entry.share());
        self.stand_in.iter_mut().zip(theirs).for_each(|(stand_in, share)| stand_in.share = share);
        if self.wants.slow {
            self.entitle(rate, FlowShare::mean_demand);
        }
        let means = if self.wants.slow { self.entitled.entries() } else { self.fse.entries() };
        find_fair_shares(rate, &mut self.flows, means);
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
        let has_rtp = inputs.sending || self.sends_media();
        self.unmeasured = !has_rtp && !self.portion().is_some_and(|it| it.measured);
        let alone = self.membership.is_none() && self.flows.iter().all(|flow| flow.external);
        let entries = self.fse.entries().iter().zip(self.entitled.entries());
        let mut used = Bitrate::ZERO;
        // The margin first comes out of what no flow has claimed.
        let usable = (self.estimate() * (1.0 - inputs.envelope.margin) / division.shares).min(1.0);
        for (flow, (entry, entitled)) in self.flows.iter_mut().zip(entries) {
            flow.fse_r = entry.share();
            let mut mean = division.allowance(flow, entry, entitled);
            let dipping = inputs.envelope.dipping && !flow.audio && !flow.is_slow();
            if !flow.audio && mean > Bitrate::ZERO {
                let usable = if dipping { usable.min(DIP) } else { usable };
                mean = (mean * usable).max(entry.demand().min().min(mean));
            }
            let burst = match flow.audio {
                true => division.audio_burst(entry, self.max_rate),
                _ if !self.switches.is_on(Mechanism::FrameBursts) => mean,
                // Beyond what the link has carried, its long frame would build a queue.
                _ if flow.is_slow() && inputs.envelope.bounded => {
                    let alone = division.shares <= flow.fse_r + division.audio;
                    let most = self.fse.aggregate() * if alone { NEAR } else { 1.0 };
                    division.video_burst(entry, most.min(room), false)
                }
                false => division.video_burst(entry, room, mean >= flow.declared().desired()),
            };
            used += mean.max(flow.offered());
            if flow.external {
                flow.shared.set_rtt(inputs.path.rtt());
            }
            if flow.external && self.unmeasured {
                flow.apply_no_limit(
                    if alone { self.max_rate } else { self.start_rate },
                    self.max_rate,
                );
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
                tripped: stopped,
            });
        }
        used
    }
}
