//! Each flow's share of the leader's estimate, and what a member is told of the others' flows.

use std::sync::atomic::Ordering;
use std::time::Instant;

use fse_core::unstable::{DIP, MEASURING_ERROR};
use fse_core::{Bitrate, Demand, Entry};

use super::{Exchange, MEAN, Member, PRESENT};
use crate::group::terms::{Claim, Others, Portion, Sight, Wants};

fn capped(demand: Demand, most: Bitrate) -> Demand {
    demand.with_limits(demand.min().min(most), demand.desired().min(most)).unwrap_or(demand)
}

fn wants_more(entry: &&Entry) -> bool {
    entry.share() < entry.demand().desired()
}

impl Exchange {
    /// Divides `total` among the flows of the members that are `included`, by one `kind` of demand.
    fn share_out(&mut self, total: Bitrate, kind: usize, included: impl Fn(u64, &Member) -> bool) {
        let demands = self.members.iter().flat_map(|(&id, member)| {
            let most = if included(id, member) { Bitrate::MAX } else { Bitrate::ZERO };
            member.flows.iter().map(move |&(flow, demands)| (flow, capped(demands[kind], most)))
        });
        let updated = self.table.set_demands(demands);
        debug_assert!(updated.is_ok());
        self.table.set_aggregate(total);
    }

    /// Lowers a member's demands to what they may have together, and returns that. The leader's
    /// own estimator watches its path.
    pub(super) fn cap_flows(&mut self, id: u64) -> Option<Bitrate> {
        let member = self.members.get(&id)?;
        let floors = member.flows.iter().map(|(_, demands)| demands[MEAN].min()).sum();
        let cap = if member.leads || member.standing.sight == Sight::None {
            Bitrate::MAX
        } else {
            member.path.cap.max(floors)
        };
        let cap = cap.min(member.standing.most);
        for kind in [PRESENT, MEAN] {
            self.share_out(cap, kind, |other, _| other == id);
            for (flow, demands) in
                self.members.get_mut(&id).into_iter().flat_map(|it| &mut it.flows)
            {
                demands[kind] = capped(demands[kind], self.table.share(*flow).unwrap_or_default());
            }
        }
        Some(cap)
    }

    /// Divides the leader's estimate, and returns it. The members whose part that changes are
    /// told to ask again, unless they are `asking`.
    pub(crate) fn divide(&mut self, set: u64, now: Instant, asking: Option<u64>) -> Bitrate {
        let Some(leader) = self.leader(set, now) else { return Bitrate::ZERO };
        let (measured, dipping) = (self.is_measured(set, now), leader.standing.verdict.dipping);
        let least =
            self.members.values().filter(|it| it.is_in(set, now)).map(|it| it.standing.least);
        let total = leader.estimate().max(least.sum());
        self.share_out(total, PRESENT, |_, member| member.is_in(set, now));
        let level = self.level();
        for (&id, member) in self.members.iter_mut().filter(|(_, it)| it.set == Some(set)) {
            member.level = level;
            member.used = member.flows.iter().filter_map(|&(flow, _)| self.table.share(flow)).sum();
            let usable = measured.then(|| member.used * if dipping { DIP } else { 1.0 });
            member.told = if asking == Some(id) { usable } else { member.told };
            let differs =
                |(a, b): (Bitrate, Bitrate)| a.max(b) > a.min(b) * (1.0 + MEASURING_ERROR);
            let stale = usable.zip(member.told).map_or(usable != member.told, differs);
            member.seat.stale.store(stale, Ordering::Relaxed);
        }
        total
    }

    /// In bit/s: what the flows that no limit holds have for each unit of weight.
    fn level(&self) -> f64 {
        let short = self.table.entries().iter().filter(wants_more);
        let levels = short.map(|it| it.share().as_bps_f64() / it.demand().weight().get());
        levels.filter(|&level| level > 0.0).fold(f64::MAX, f64::min)
    }

    /// The other members' flows that have a share.
    fn theirs(&self, id: u64) -> impl Iterator<Item = &Entry> {
        let own = self.members.get(&id).map_or(&[][..], |member| &member.flows);
        let is_own = |entry: &Entry| own.binary_search_by_key(&entry.id(), |it| it.0).is_ok();
        self.table.entries().iter().filter(move |it| !is_own(it) && it.share() > Bitrate::ZERO)
    }

    /// Those flows as one, which gets what they have, and at `least` so much.
    fn claim(&self, id: u64, least: Bitrate) -> Claim {
        let sum = |rate: fn(&Entry) -> Bitrate| self.theirs(id).map(rate).sum::<Bitrate>();
        let weight = match self.level() {
            f64::MAX => self.theirs(id).map(|it| it.demand().weight().get()).sum(),
            level => sum(Entry::share).as_bps_f64() / level,
        };
        Claim {
            weight,
            min: sum(|it| it.demand().min()).max(least),
            desired: sum(|it| it.demand().desired()),
        }
    }

    /// The portion of a member that is in step, whose flows may have at most `cap`.
    pub(super) fn portion(
        &mut self,
        id: u64,
        set: u64,
        now: Instant,
        cap: Bitrate,
    ) -> Option<Portion> {
        let total = self.divide(set, now, Some(id));
        let used: Bitrate = self.theirs(id).map(Entry::share).sum();
        let estimate = total.min(cap + used);
        let largest = self.theirs(id).max_by_key(|it| (wants_more(it), it.share()));
        let wants =
            self.peers(id, set, now).fold(Wants::default(), |sum, it| sum + it.standing.wants);
        let mut others = Others {
            claims: [self.claim(id, estimate - cap); 2],
            floors: self.theirs(id).map(|it| it.demand().min()).sum(),
            largest: largest
                .map_or_else(Default::default, |it| (it.share(), it.demand().desired())),
            // A member that its own path holds back gains nothing from a higher estimate.
            wants: Wants {
                more: largest.iter().any(wants_more) && wants.more || wants.to_resume.is_some(),
                ..wants
            },
        };
        if wants.slow || self.members.get(&id)?.standing.wants.slow {
            self.share_out(total, MEAN, |_, member| member.is_in(set, now));
            others.claims[MEAN] = self.claim(id, estimate - cap);
        }
        let leader = self.leader(set, now)?;
        let follows = !self.members[&id].leads;
        Some(Portion {
            estimate,
            others: (used > Bitrate::ZERO || wants.to_resume.is_some()).then_some(others),
            verdict: follows.then_some(leader.standing.verdict),
            measured: self.is_measured(set, now),
            ..Portion::default()
        })
    }
}
