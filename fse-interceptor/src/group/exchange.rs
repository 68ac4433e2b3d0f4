//! The state that a group's connections share.
//!
//! Each member adds the changes of its estimate to S_CR. A member that is *in step* takes its
//! flows' shares back. One that is *apart* has a bottleneck of its own, or has yet to show that it
//! has none. It follows its own controllers, up to its share, and the others get what it leaves.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fse_core::{Bitrate, BottleneckDetector, Demand, FlowGroup, FlowId, PacketFeedback, Weight};

use super::terms::{Claim, Portion, Standing};
use crate::GroupStats;

const MAX_MEMBERS: usize = 128;
/// A member that has had no feedback for this long gives up its share.
pub(super) const EXPIRY: Duration = Duration::from_secs(1);
/// The tolerance for comparing members' queuing delays, which sample one queue at different
/// moments.
const NOISE: Duration = Duration::from_millis(3);
/// How fast a member that is apart may grow towards its share, as a fraction of its rate per
/// second. Its controllers alone would settle at the same rate as the others, whatever its
/// priority.
const CATCH_UP: f64 = 0.5;

#[derive(Debug)]
pub(super) struct Member {
    /// It belongs to another process.
    pub(super) remote: bool,
    /// The members with the same set share a bottleneck.
    set: u64,
    /// A set's S_CR is the sum of these, in bit/s.
    pub(super) contribution: f64,
    pub(super) apart: bool,
    /// When it was last in step with others.
    coupled: Option<Instant>,
    /// What it has taken from the others while catching up, in bit/s. Its cuts repay that first.
    borrowed: f64,
    pub(super) heard: Option<Instant>,
    pub(super) standing: Standing,
    pub(super) flows: Vec<(FlowId, Demand)>,
    /// The sum of its flows' shares, and whether they would take more.
    used: Bitrate,
    wanting: bool,
}

impl Member {
    pub(super) fn is_in(&self, set: u64, now: Instant) -> bool {
        self.set == set
            && self.heard.is_some_and(|heard| now.saturating_duration_since(heard) < EXPIRY)
    }
}

#[derive(Debug)]
pub(crate) struct Exchange {
    pub(super) members: BTreeMap<u64, Member>,
    /// The sum of the changes that this process has made to S_CR, in bit/s.
    pub(super) changes: f64,
    next_id: u64,
    /// Every member's flows. It divides one set's rate at a time.
    table: FlowGroup,
    detector: Option<BottleneckDetector<u64>>,
    /// When a recording is run again, the portions to hand out in place of any calculation.
    script: Option<VecDeque<Portion>>,
}

fn capped(demand: Demand, most: Bitrate) -> Demand {
    demand.with_limits(demand.min().min(most), demand.desired().min(most)).unwrap_or(demand)
}

impl Exchange {
    pub(crate) fn new(measured: bool) -> Self {
        let detector = measured.then(BottleneckDetector::new);
        let (members, changes, next_id, script) = Default::default();
        Self { members, changes, next_id, table: FlowGroup::new(), detector, script }
    }

    #[cfg(feature = "webrtc-021")]
    pub(crate) fn scripted() -> Self {
        Self { script: Some(VecDeque::new()), ..Self::new(false) }
    }

    #[cfg(feature = "webrtc-021")]
    pub(crate) fn script(&mut self, portion: Portion) {
        self.script.iter_mut().for_each(|script| script.push_back(portion));
    }

    pub(crate) fn join(&mut self) -> Option<u64> {
        self.add(false)
    }

    /// Other processes' members have a limit of their own.
    pub(super) fn add(&mut self, remote: bool) -> Option<u64> {
        let count = self.members.values().filter(|member| member.remote == remote).count();
        let id = (count < MAX_MEMBERS).then_some(self.next_id)?;
        self.next_id += 1;
        let member = Member {
            remote,
            set: if self.detector.is_some() { id } else { 0 },
            contribution: 0.0,
            apart: true,
            coupled: None,
            borrowed: 0.0,
            heard: None,
            standing: Standing::default(),
            flows: Vec::new(),
            used: Bitrate::ZERO,
            wanting: false,
        };
        self.members.insert(id, member);
        Some(id)
    }

    pub(crate) fn withdraw(&mut self, id: u64) {
        if let Some(member) = self.members.get_mut(&id) {
            member.contribution -= member.used.as_bps_f64();
            self.changes -= member.used.as_bps_f64();
        }
    }

    pub(crate) fn leave(&mut self, id: u64) {
        self.set_flows(id, std::iter::empty());
        let Some(leaver) = self.members.remove(&id) else { return };
        let heirs = self.members.values_mut().filter(|member| member.set == leaver.set);
        if let Some(heir) =
            heirs.max_by_key(|member| member.heard).filter(|heir| heir.heard.is_some())
        {
            heir.contribution += leaver.contribution;
        }
        if let Some(detector) = &mut self.detector {
            detector.remove(id);
        }
    }

    pub(crate) fn on_feedback(&mut self, id: u64, now: Instant, packets: &[PacketFeedback]) {
        let Some(detector) = &mut self.detector else { return };
        detector.on_feedback(id, now, packets);
        let moves = self.members.iter().map(|(&id, member)| [member.set, detector.group_of(id)]);
        let changed: Vec<_> = moves.filter(|[from, to]| from != to).flatten().collect();
        // A member that changes sets takes its present rate along.
        for (&id, member) in
            self.members.iter_mut().filter(|(_, member)| changed.contains(&member.set))
        {
            if !member.is_in(member.set, now) {
                (member.heard, member.used) = (None, Bitrate::ZERO);
            }
            (member.set, member.contribution) = (detector.group_of(id), member.used.as_bps_f64());
        }
    }

    pub(crate) fn exchange(
        &mut self,
        id: u64,
        now: Instant,
        standing: Standing,
        claims: &[Claim],
    ) -> Option<Portion> {
        if let Some(script) = &mut self.script {
            return script.pop_front();
        }
        let standing = self.inherit(id, now, standing)?;
        let own: Bitrate = claims.iter().map(|claim| claim.rate).sum();
        let growth = self.take_in(id, now, standing, own)?;
        let &Member { set, apart, .. } = self.members.get(&id)?;
        let limit = |claim: &Claim| if apart { claim.rate * growth } else { Bitrate::MAX };

        // Divide twice: an application-limited member's estimate is the share that it could take
        // back, while the others get what it does not use now.
        self.set_flows(id, claims.iter().map(|claim| capped(claim.most, limit(claim))));
        let entitled = self.divide(id, set, now);
        self.set_flows(id, claims.iter().map(|claim| capped(claim.now, limit(claim))));
        self.divide(id, set, now);

        let reached = entitled < own * 0.99;
        let (apart, count) = (apart && !reached, self.peers(id, set, now).count());
        let member = self.members.get_mut(&id)?;
        (member.apart, member.coupled) =
            (apart, (count > 0 && !apart).then_some(now).or(member.coupled));
        let (used, others) = (member.used, || self.peers(id, set, now));
        let in_step = || others().filter(|other| !other.apart);
        let stats = (count > 0).then(|| GroupStats {
            id: set,
            connections: count + 1,
            estimate: self.table.aggregate(),
            own_bottleneck: apart,
        });
        if count == 0 || apart {
            return Some(Portion {
                rate: standing.proposed * growth,
                part: 1.0,
                may_probe: true,
                stats,
            });
        }
        let spare = self.table.aggregate() - used - others().map(|other| other.used).sum();
        Some(Portion {
            rate: entitled.max(used + spare * (1.0 / (count + 1) as f64)),
            part: used / (used + in_step().map(|other| other.used).sum()),
            may_probe: !in_step().any(|other| other.wanting && other.used > used * 1.01),
            stats,
        })
    }

    /// Raises a member's estimate to the set's whole rate when the last of those that it was in step
    /// with has gone. From then on it follows its own estimate, which until then was only its share.
    /// If it has been silent too, it inherits nothing, since then it is the link that has failed.
    fn inherit(&mut self, id: u64, now: Instant, standing: Standing) -> Option<Standing> {
        let set = self.members.get(&id)?.set;
        if self.peers(id, set, now).next().is_some() {
            return Some(standing);
        }
        let coupled = self.members.get_mut(&id)?.coupled.take();
        if coupled.is_none_or(|coupled| now.saturating_duration_since(coupled) >= EXPIRY) {
            return Some(standing);
        }
        let rate = Bitrate::saturating_from_bps(self.total(set)).max(standing.proposed);
        Some(Standing { given: rate, proposed: rate, ..standing })
    }

    fn peers(&self, id: u64, set: u64, now: Instant) -> impl Iterator<Item = &Member> + Clone {
        let others = self.members.iter().filter(move |&(&other, _)| other != id);
        others.map(|(_, member)| member).filter(move |member| member.is_in(set, now))
    }

    pub(super) fn total(&self, set: u64) -> f64 {
        self.members
            .values()
            .filter(|member| member.set == set)
            .map(|member| member.contribution)
            .sum()
    }

    /// Adds the member's change to S_CR, and decides whether it is apart. Returns the factor by
    /// which it may catch up at the others' cost.
    fn take_in(&mut self, id: u64, now: Instant, standing: Standing, own: Bitrate) -> Option<f64> {
        let Standing { given, proposed, queue, target, .. } = standing;
        let member = self.members.get(&id)?;
        let others = || self.peers(id, member.set, now);
        let (total, by_others) =
            (self.total(member.set), others().map(|other| other.used).sum::<Bitrate>());
        let change = match member.heard {
            None => own.as_bps_f64(),
            _ if self
                .members
                .values()
                .all(|other| other.set != member.set || std::ptr::eq(other, member)) =>
            {
                proposed.as_bps_f64() - total
            }
            _ if proposed >= given => (proposed - given).as_bps_f64(),
            // Take a cut from the rate in use, so the set also loses what nobody uses.
            _ if total > (by_others + member.used).as_bps_f64() * 1.01 => {
                ((by_others + proposed).as_bps_f64() - total).min(0.0)
            }
            _ => -(given.min(member.used.max(own)) - proposed).as_bps_f64(),
        };

        // Every member sees the shared bottleneck's queue, so more delay than another member has is
        // a queue on this member's own path.
        let excess = others().map(|other| queue.saturating_sub(other.standing.queue)).max();
        let loses_alone = standing.losing && others().any(|other| !other.standing.losing);
        let strained = excess > Some(target + NOISE) || loses_alone;
        let calm_elsewhere = strained
            && others().all(|other| {
                !other.standing.overloaded && other.standing.queue < other.standing.target
            });
        let apart = excess.is_some() && (member.apart || (strained && proposed < given));
        // A member cannot tell the others' packets from a competing flow's. If one refilled the
        // queue that another drains, they would compete with each other for good. So S_CR rises
        // only if most of the others in step that want more agree on whether the link is overloaded.
        let voters = || others().filter(|other| !other.apart && other.wanting);
        let half_say = |overloaded: bool| {
            let votes = voters().filter(|other| other.standing.overloaded == overloaded).count();
            votes > 0 && votes * 2 >= voters().count()
        };
        let disputed = !apart && half_say(!standing.overloaded);
        let hurry = apart
            && excess < Some(target / 2 + NOISE)
            && !standing.overloaded
            && !loses_alone
            && !half_say(true)
            && own >= proposed * 0.99;
        let elapsed =
            member.heard.map_or(Duration::ZERO, |heard| now.saturating_duration_since(heard));

        let member = self.members.get_mut(&id)?;
        (member.apart, member.heard, member.standing) = (apart, Some(now), standing);
        let growth = if hurry { CATCH_UP * elapsed.min(EXPIRY / 4).as_secs_f64() } else { 0.0 };
        let repaid = if calm_elsewhere { (-change).clamp(0.0, member.borrowed) } else { 0.0 };
        member.borrowed =
            if apart { member.borrowed - repaid + own.as_bps_f64() * growth } else { 0.0 };
        let change = (change + repaid).max(-total);
        let change = if disputed { change.min(0.0) } else { change };
        member.contribution += change;
        self.changes += change;
        Some(1.0 + growth)
    }

    pub(super) fn set_flows(&mut self, id: u64, demands: impl ExactSizeIterator<Item = Demand>) {
        let Some(member) = self.members.get_mut(&id) else { return };
        for (flow, _) in member.flows.drain(demands.len().min(member.flows.len())..) {
            let removed = self.table.deregister(flow);
            debug_assert!(removed.is_ok());
        }
        let new = Demand::new(Weight::default());
        member.flows.resize_with(demands.len(), || (self.table.register(new, Bitrate::ZERO), new));
        member.flows.iter_mut().zip(demands).for_each(|((_, held), demand)| *held = demand);
    }

    /// Shares out the set's rate, and returns what this member gets.
    fn divide(&mut self, id: u64, set: u64, now: Instant) -> Bitrate {
        let demands = self.members.values().flat_map(|member| {
            let most = if member.is_in(set, now) { Bitrate::MAX } else { Bitrate::ZERO };
            member.flows.iter().map(move |&(flow, demand)| (flow, capped(demand, most)))
        });
        // Whether a flow is suspended is for its own connection to decide.
        let floors = demands.clone().map(|(_, demand)| demand.min()).sum();
        let updated = self.table.set_demands(demands);
        debug_assert!(updated.is_ok());
        self.table.set_aggregate(Bitrate::saturating_from_bps(self.total(set)).max(floors));
        for member in self.members.values_mut().filter(|member| member.set == set) {
            member.used = member.flows.iter().filter_map(|&(flow, _)| self.table.share(flow)).sum();
            member.wanting =
                member.used < member.flows.iter().map(|(_, demand)| demand.desired()).sum();
        }
        self.members.get(&id).map_or(Bitrate::ZERO, |member| member.used)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether S_CR rises when the first of two members in step proposes more.
    fn rises(overloaded: [bool; 2]) -> bool {
        let (mut exchange, now, rate) = (Exchange::new(false), Instant::now(), Bitrate::mbps(1));
        let ids = [(); 2].map(|()| exchange.join().unwrap());
        let mut report = |member: usize, proposed| {
            let demand = Demand::new(Weight::default());
            let overloaded = overloaded[member];
            let standing = Standing { given: rate, proposed, overloaded, ..Standing::default() };
            let claim = Claim { now: demand, most: demand, rate: proposed };
            exchange.members.values_mut().for_each(|member| member.apart = false);
            exchange.exchange(ids[member], now, standing, &[claim]).unwrap();
            exchange.total(0)
        };
        report(0, rate);
        report(1, rate) < report(0, rate * 1.5)
    }

    #[test]
    fn the_rate_rises_only_while_the_members_agree_on_an_overload() {
        let cases = [[false, false], [true, true], [true, false], [false, true]];
        assert_eq!(cases.map(rises), [true, true, false, false]);
    }
}
