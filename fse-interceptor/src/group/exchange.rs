//! The state that a group's connections share: which are in step, and who leads.

mod division;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use fse_core::{Bitrate, BottleneckDetector, Demand, FlowGroup, FlowId, PacketFeedback, Weight};

use super::path::{OwnPath, Peers};
use super::terms::{Demands, Portion, Sight, Standing};
use crate::GroupStats;

const MAX_MEMBERS: usize = 128;
/// A member that has not been heard for this long gives up its share.
pub(super) const EXPIRY: Duration = Duration::from_secs(1);
/// Positions in [`Demands`].
const PRESENT: usize = 0;
const MEAN: usize = 1;
/// A member takes the lead for its size only if it sends this many times as much as the leader.
const INCUMBENCY: f64 = 4.0;

/// What a member reads and writes without the group's lock.
#[derive(Clone, Debug, Default)]
pub(crate) struct Seat {
    /// All the bytes that the members in step with it have sent, on the wire.
    pub(crate) sent: Arc<AtomicU64>,
    /// Set when its portion has changed since it last asked.
    pub(crate) stale: Arc<AtomicBool>,
}

#[derive(Debug, Default)]
pub(super) struct Member {
    /// It belongs to another process.
    pub(super) remote: bool,
    /// The members with the same set share a bottleneck. `None` while it is apart.
    pub(super) set: Option<u64>,
    pub(super) leads: bool,
    pub(super) heard: Option<Instant>,
    pub(super) standing: Standing,
    pub(super) flows: Vec<(FlowId, Demands)>,
    path: OwnPath,
    seat: Seat,
    /// The sum of its flows' shares.
    used: Bitrate,
    /// What they could use of that when it last asked, or `None` if no member sent media then.
    told: Option<Bitrate>,
    /// In bit/s: what the flows that no limit holds have for each unit of weight.
    level: f64,
    /// In bit/s: the rates of the members that have joined its set since it last asked, less those
    /// of the members that have left it.
    moved: f64,
}

impl Member {
    pub(super) fn is_heard(&self, now: Instant) -> bool {
        self.heard.is_some_and(|heard| now.saturating_duration_since(heard) < EXPIRY)
    }

    fn is_in(&self, set: u64, now: Instant) -> bool {
        self.set == Some(set) && self.is_heard(now)
    }

    /// The highest leads, and of equals the one that already does.
    fn rank(&self) -> impl Ord {
        let Standing { sight, assisted, can_probe, wants, estimate, .. } = self.standing;
        let size = wants.offered * if self.leads { INCUMBENCY } else { 1.0 };
        (sight, assisted, can_probe, size, self.leads, estimate)
    }

    fn estimate(&self) -> Bitrate {
        Bitrate::saturating_from_bps(self.standing.estimate.as_bps_f64() + self.moved)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Exchange {
    pub(super) members: BTreeMap<u64, Member>,
    /// Each set's [`Seat::sent`].
    pub(super) sent: BTreeMap<u64, Arc<AtomicU64>>,
    next_id: u64,
    /// Every member's flows. It divides one set's rate at a time.
    table: FlowGroup,
    detector: Option<BottleneckDetector<u64>>,
    /// When a recording is run again, the portions to hand out in place of any calculation.
    pub(crate) script: Option<VecDeque<Portion>>,
}

impl Exchange {
    pub(crate) fn new(measured: bool) -> Self {
        Self { detector: measured.then(BottleneckDetector::new), ..Self::default() }
    }

    /// Adds a member, if there is room. Other processes' members have a limit of their own.
    pub(crate) fn join(&mut self, remote: bool) -> Option<u64> {
        let count = self.members.values().filter(|member| member.remote == remote).count();
        let id = (count < MAX_MEMBERS).then_some(self.next_id)?;
        self.next_id += 1;
        self.members.insert(id, Member { remote, ..Member::default() });
        Some(id)
    }

    /// The others inherit its share, unless it `goes_on` sending.
    pub(crate) fn leave(&mut self, id: u64, goes_on: bool) {
        self.set_flows(id, std::iter::empty());
        if let Some(leaver) = self.members.remove(&id).filter(|_| goes_on) {
            self.bring(leaver.set, -leaver.used.as_bps_f64());
        }
        let stayers = self.members.values().filter(|_| self.script.is_none());
        stayers.for_each(|it| it.seat.stale.store(true, Ordering::Relaxed));
        self.sent.retain(|&set, sent| set == 0 || Arc::strong_count(sent) > 1);
        self.detector.iter_mut().for_each(|detector| detector.remove(id));
    }

    /// Adds to the estimate of a set's members here.
    pub(super) fn bring(&mut self, set: Option<u64>, bps: f64) {
        let members =
            self.members.values_mut().filter(|it| !it.remote && it.set.is_some() && it.set == set);
        members.for_each(|member| member.moved += bps);
    }

    pub(crate) fn on_feedback(&mut self, id: u64, now: Instant, packets: &[PacketFeedback]) {
        self.detector.iter_mut().for_each(|detector| detector.on_feedback(id, now, packets));
    }

    pub(crate) fn seat(&self, id: u64) -> Option<&Seat> {
        Some(&self.members.get(&id)?.seat)
    }

    /// Takes a member's standing and its flows' demands, and divides its set's estimate.
    pub(crate) fn exchange(
        &mut self,
        id: u64,
        now: Instant,
        standing: Standing,
        demands: impl ExactSizeIterator<Item = Demands>,
    ) -> Option<Portion> {
        if let Some(script) = &mut self.script {
            return script.pop_front();
        }
        let set = self.set_of(id);
        self.set_flows(id, demands);
        let moved = self.place(id, set, now, standing)?;
        let member = self.members.get(&id)?;
        let mut portion = Portion { estimate: member.estimate(), ..Portion::default() };
        let (in_step, failed) = (member.path.in_step, member.path.is_narrow());
        if in_step {
            self.claim_lead(id, set, now);
            let cap = self.cap_flows(id)?;
            portion = self.portion(id, set, now, cap)?;
        }
        let factor = portion.estimate / standing.estimate;
        portion.rescaled = (moved && factor != 1.0).then_some(factor);

        let sending = |(&other, it): (&u64, &Member)| {
            let sends = it.is_heard(now) && it.standing.wants.sends();
            other == id || (sends && self.set_of(other) == set)
        };
        let connections = self.members.iter().filter(|&it| sending(it)).count();
        portion.stats = (connections > 1).then(|| GroupStats {
            id: set,
            connections,
            estimate: self.leader(set, now).map_or(portion.estimate, Member::estimate),
            own_bottleneck: !in_step && failed,
        });
        let member = self.members.get_mut(&id)?;
        (member.standing.estimate, member.moved) = (portion.estimate, 0.0);
        Some(portion)
    }

    fn set_of(&self, id: u64) -> u64 {
        self.detector.as_ref().map_or(0, |detector| detector.group_of(id))
    }

    fn peers(&self, id: u64, set: u64, now: Instant) -> impl Iterator<Item = &Member> + Clone {
        let others = self.members.iter().filter(move |&(&other, _)| other != id);
        others.map(|(_, member)| member).filter(move |member| member.is_in(set, now))
    }

    /// For a moment, members of two processes may both lead.
    fn leader(&self, set: u64, now: Instant) -> Option<&Member> {
        self.members.values().filter(|it| it.leads && it.is_in(set, now)).max_by_key(|it| it.rank())
    }

    fn is_measured(&self, set: u64, now: Instant) -> bool {
        self.members.values().any(|it| it.is_in(set, now) && it.standing.sight > Sight::None)
    }

    /// Puts a member in step or apart. It takes what it sends along. Returns whether other flows
    /// than before count towards its estimate.
    fn place(&mut self, id: u64, set: u64, now: Instant, standing: Standing) -> Option<bool> {
        let witness = self.peers(id, set, now).max_by_key(|it| it.rank()).map(|it| it.standing);
        let used = self.peers(id, set, now).map(|it| it.used).sum();
        let level = self.leader(set, now).map_or(f64::MAX, |leader| leader.level);
        let member = self.members.get_mut(&id)?;
        let demands = member.flows.iter().map(|(_, demands)| demands[PRESENT]);
        let video = demands.filter(|it| !it.is_protected() && it.desired() > Bitrate::ZERO);
        let share = Bitrate::saturating_from_bps(video.map(|it| it.weight().get() * level).sum());
        let elapsed = member.heard.map_or(Duration::ZERO, |at| now.saturating_duration_since(at));
        member.path.update(
            elapsed,
            &standing,
            member.leads,
            Peers { witness: witness.as_ref(), used, share },
        );
        (member.standing, member.heard) = (standing, Some(now));
        let (from, to) = (member.set, member.path.in_step.then_some(set));
        if from == to {
            return Some(member.moved != 0.0);
        }
        // A slow flow has little between its frames.
        let used = member.used.max(standing.wants.offered * f64::from(standing.wants.slow));
        let own = if from.is_some() { used } else { standing.estimate };
        (member.standing.estimate, member.leads) = (own.max(standing.least), false);
        member.seat.sent =
            to.map_or_else(Arc::default, |to| self.sent.entry(to).or_default().clone());
        let sending = own.min(standing.wants.offered).as_bps_f64();
        self.bring(from, -sending);
        self.bring(to, sending);
        let member = self.members.get_mut(&id)?;
        (member.set, member.moved) = (to, 0.0);
        Some(true)
    }

    /// Has the member lead if it ranks highest. It starts from the last leader's estimate.
    fn claim_lead(&mut self, id: u64, set: u64, now: Instant) {
        let estimate = self.leader(set, now).map(Member::estimate);
        let Some(member) = self.members.get(&id) else { return };
        let leads =
            self.peers(id, set, now).all(|other| !other.leads || other.rank() <= member.rank());
        for (&other, member) in self.members.iter_mut().filter(|(_, it)| it.set == Some(set)) {
            if let Some(estimate) = estimate.filter(|_| other == id) {
                (member.standing.estimate, member.moved) = (estimate, 0.0);
            }
            member.leads = if other == id { leads } else { member.leads && !leads };
        }
    }

    pub(super) fn set_flows(&mut self, id: u64, demands: impl ExactSizeIterator<Item = Demands>) {
        let Some(member) = self.members.get_mut(&id) else { return };
        for (flow, _) in member.flows.drain(demands.len().min(member.flows.len())..) {
            let removed = self.table.deregister(flow);
            debug_assert!(removed.is_ok());
        }
        let new = Demand::new(Weight::default());
        member
            .flows
            .resize_with(demands.len(), || (self.table.register(new, Bitrate::ZERO), [new; 2]));
        member.flows.iter_mut().zip(demands).for_each(|((_, held), demand)| *held = demand);
    }
}
