//! The flows that share one FSE, one view of the path and one pacer.

mod allocate;
mod clock;
mod external;
mod grouped;
mod layers;
mod pacer;
mod round;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, Coupling, DataSize, Demand, FlowGroup, PacketFeedback, Path, Weight};

use super::flow::{Flow, Numbering};
use super::governor::Governor;
use super::heavy_loss::{HeavyLoss, Tally};
use super::liveness::Condition;
use super::{RtpPacket, Track};
use crate::api::algorithm::AnyObserver;
use crate::api::handle::Slot;
use crate::{Algorithm, Builder, FlowState, State};
pub(crate) use clock::Clock;
use grouped::Grouped;
use pacer::Pacer;
pub(super) use pacer::TIMER_STEP;

/// Without feedback, shares are brought up to date this often.
const REFRESH: Duration = Duration::from_millis(250);
/// How long after its last packet a lane keeps the fast timer.
const LINGER: Duration = Duration::from_secs(2);

/// What the state of the feedback and the circuit breakers allow a lane.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Restraints {
    pub(super) condition: Condition,
    /// The most that stays clear of the congestion breaker.
    pub(super) safe_rate: Bitrate,
    /// How fast packets may leave without transport feedback.
    pub(super) fallback_pace: Bitrate,
    pub(super) video_stopped: bool,
}

#[repr(C)]
pub(super) struct Lane<P> {
    /// In the order of the entries of both groups.
    pub(super) flows: Vec<Flow<P>>,
    /// Positions of the external flows.
    external: Vec<usize>,
    pacer: Pacer,
    now: Option<Instant>,
    last_sent: Option<Instant>,
    sent_total: DataSize,
    /// `sent_total` as of the newest packet reported.
    answered_total: DataSize,
    pub(super) id: u32,
    /// Flows have joined, left, woken or been reconfigured since the last allocation.
    reshuffled: bool,

    pub(super) path: Path,
    pub(super) padding: DataSize,
    default_algorithm: Algorithm,
    start_rate: Bitrate,
    max_rate: Bitrate,
    group: FlowGroup<Box<dyn Coupling>>,
    /// The shares if every flow used all it could: what a lending flow can take back.
    entitled: FlowGroup,
    /// Positions of the simulcast flows, from the highest weight down.
    layered: Vec<usize>,
    grouped: Option<Box<Grouped>>,
    observers: Vec<(Algorithm, Box<dyn AnyObserver>)>,
    governor: Governor,
    heavy_loss: HeavyLoss,
    /// How many more losses may be put down to the path's inherent loss.
    excusable: f64,
    /// The packets in the coming round, and those of them that were lost.
    tally: Tally,
    /// Whether every controller accepts the governor.
    assisted: bool,
    condition: Condition,
    has_feedback: bool,
    dipping: bool,
    last_allocation: Option<Instant>,
    /// The part of `answered_total` that no news accounts for.
    unaccounted: DataSize,
    news: Vec<PacketFeedback>,
}

impl<P: RtpPacket> Lane<P> {
    pub(super) fn new(id: u32, settings: &Builder) -> Self {
        Self {
            id,
            flows: Vec::new(),
            path: Path::new(),
            padding: DataSize::ZERO,
            default_algorithm: settings.algorithm.clone(),
            start_rate: settings.start_rate,
            max_rate: settings.max_rate,
            group: FlowGroup::with_coupling(settings.new_coupling()),
            entitled: FlowGroup::new(),
            layered: Vec::new(),
            external: Vec::new(),
            grouped: None,
            observers: Vec::new(),
            governor: Governor::default(),
            heavy_loss: HeavyLoss::default(),
            excusable: 0.0,
            tally: Tally::default(),
            assisted: false,
            pacer: Pacer::default(),
            condition: Condition::default(),
            reshuffled: false,
            has_feedback: false,
            dipping: false,
            now: None,
            last_allocation: None,
            last_sent: None,
            sent_total: DataSize::ZERO,
            answered_total: DataSize::ZERO,
            unaccounted: DataSize::ZERO,
            news: Vec::new(),
        }
    }

    /// A flow without a track is external.
    pub(super) fn add(
        &mut self,
        track: Option<Track>,
        slot: Arc<Slot>,
        numbering: Option<Numbering>,
    ) {
        // A newcomer brings no rate: it takes its share out of the estimate.
        let demand = Demand::new(Weight::default());
        let id = self.group.register(demand, Bitrate::ZERO);
        // Both groups see the same joins and leaves, and so give out the same ids.
        self.entitled.register(demand, Bitrate::ZERO);
        let mut flow = Flow::new(id, track, slot, &self.default_algorithm);
        if let Some(numbering) = numbering {
            flow.resume_numbering(numbering);
        }
        self.flows.push(flow);
        self.on_flows_changed();
    }

    pub(super) fn remove(&mut self, position: usize) {
        let id = self.flows.remove(position).id;
        let removed = self.group.deregister(id).and(self.entitled.deregister(id));
        debug_assert!(removed.is_ok());
        self.on_flows_changed();
    }

    pub(super) fn reload(&mut self) {
        while let Some(position) =
            self.flows.iter().position(|flow| flow.external && flow.slot.has_ended())
        {
            self.remove(position);
        }
        for flow in &mut self.flows {
            flow.reload(self.now, &self.default_algorithm);
        }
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
        self.external = (0..self.flows.len()).filter(|&at| self.flows[at].external).collect();
        let weight = |position: usize| self.flows[position].weight().get();
        self.layered.sort_by(|&a, &b| weight(b).total_cmp(&weight(a)));
        self.assisted = self.flows.iter().all(|flow| flow.controller.assisted());
        if !self.assisted {
            self.governor = Governor::default();
        }
        self.reshuffled = true;
    }

    /// Returns whether the shares must be worked out again.
    pub(super) fn tick(
        &mut self,
        now: Instant,
        feedback_due: bool,
        key_frames: &mut VecDeque<u32>,
    ) -> bool {
        if !feedback_due {
            self.unaccounted += self.in_flight();
            self.answered_total = self.sent_total;
        }
        let measuring = self.condition == Condition::Waiting
            || (self.condition == Condition::Live && self.governor.probe.is_climbing());
        let (pace, mut outgrown) = ((!measuring).then(|| self.pace()), false);
        for flow in &mut self.flows {
            outgrown |= flow.has_outgrown_plan();
            if flow.tick(now, pace) && !key_frames.contains(&flow.track.media.ssrc) {
                key_frames.push_back(flow.track.media.ssrc);
            }
        }
        outgrown
            || self.is_blocked()
            || self.dipping != self.governor.base.is_dipping(now)
            || self.last_allocation.is_none_or(|last| now - last >= REFRESH)
    }

    pub(super) fn is_busy(&self, now: Instant) -> bool {
        self.last_sent.is_some_and(|last| now - last < LINGER)
            || self
                .flows
                .iter()
                .any(|flow| flow.has_packets() || (flow.external && flow.wants_to_send()))
    }

    /// The lane whose view of the path stands for the connection's: one that gets feedback.
    pub(super) fn reference(lanes: &[Self]) -> Option<&Self> {
        lanes.iter().find(|lane| lane.external.len() < lane.flows.len()).or(lanes.first())
    }

    pub(super) fn estimate(&self) -> Bitrate {
        self.group.aggregate()
    }

    pub(super) fn sent_total(&self) -> DataSize {
        self.sent_total
    }

    /// The fraction of packets lost lately, the path's inherent loss included.
    pub(super) fn loss(&self) -> f64 {
        match self.heavy_loss.inherent() {
            0.0 => self.path.window(Duration::from_secs(1)).loss,
            _ => self.heavy_loss.mean(),
        }
    }

    /// What the flows hand in, on the wire.
    pub(super) fn offered(&self) -> Bitrate {
        self.flows.iter().map(Flow::offered).sum()
    }

    /// Whether no flow would send more if it were given more.
    fn is_application_limited(&self) -> bool {
        !self.flows.iter().zip(self.group.entries()).any(|(flow, entry)| match flow.state() {
            FlowState::Active => entry.share() < entry.demand().desired(),
            state => state == FlowState::Suspended,
        })
    }

    pub(super) fn state(&self) -> State {
        if self.governor.is_congested() || self.path.queuing_delay() > self.path.target_delay() * 3
        {
            State::Congested
        } else if self.is_application_limited() {
            State::ApplicationLimited
        } else if self.assisted && self.governor.probe.is_starting() {
            State::Starting
        } else {
            State::Steady
        }
    }
}
