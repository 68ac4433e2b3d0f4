//! The allocator's dealings with its group.

use fse_core::{Bitrate, Demand};

use super::allocator::{Allocator, Inputs};
use super::flow::STEADY_FRAMES;
use super::group::Membership;
use super::others::StandIn;
use super::steering::Steering;
use crate::Group;
use crate::engine::estimate::Envelope;
use crate::engine::feedback::Condition;
use crate::group::{Others, Portion, Seat, Sight, Standing, Verdict};

impl Allocator {
    pub(crate) fn set_group(&mut self, group: Option<Group>) {
        if self.membership.as_ref().map(|membership| &membership.group) != group.as_ref() {
            self.membership.iter_mut().for_each(|membership| membership.leave(true));
            self.set_estimate(self.estimate_alone());
            self.remove_stand_in();
            self.membership = group.map(Membership::new).map(Box::new);
        }
    }

    /// What the connection's group has last told it, if it has a place in one.
    pub(crate) fn portion(&self) -> Option<Portion> {
        self.membership.as_ref()?.portion
    }

    /// Whether another member's estimate is this connection's.
    pub(super) fn follows(&self) -> bool {
        self.portion().is_some_and(|portion| portion.verdict.is_some())
    }

    pub(crate) fn seat(&self) -> Option<&Seat> {
        self.membership.as_ref()?.seat.as_ref()
    }

    pub(super) fn others(&self) -> Others {
        self.stand_in.as_ref().map(|it| it.others).unwrap_or_default()
    }

    pub(crate) fn others_share(&self) -> Bitrate {
        self.stand_in.as_ref().map_or(Bitrate::ZERO, |it| it.share)
    }

    /// The estimate without the other members' share.
    pub(crate) fn own_estimate(&self) -> Bitrate {
        self.estimate() - self.others_share()
    }

    /// Its estimate once it is out of its group. An idle member had no share, so it starts afresh.
    fn estimate_alone(&self) -> Bitrate {
        let floors = self.flows.iter().map(|flow| flow.declared().min()).sum::<Bitrate>();
        let afresh = self.stand_in.is_some() && !self.own_wants().sends();
        if afresh { self.start_rate.max(floors) } else { self.own_estimate() }
    }

    pub(super) fn remove_stand_in(&mut self) {
        self.stand_in.take().inspect(|stand_in| self.deregister(stand_in.id));
    }

    /// The envelope, with the leader's verdict if another member leads.
    pub(super) fn as_led(&self, own: &Envelope) -> Envelope {
        let Some(verdict) = self.portion().and_then(|it| it.verdict) else { return *own };
        let Verdict { proven, bounded, margin, dipping, starved, .. } = verdict;
        Envelope { proven, bounded, margin, dipping, starved, ..*own }
    }

    pub(super) fn sight(&self, inputs: Inputs<'_>) -> Sight {
        let media = self.flows.iter().filter(|flow| !flow.external && flow.wants_to_send());
        let Some(interval) = media.map(|flow| flow.load.frame_interval).min() else {
            return Sight::None;
        };
        match inputs.restraints.condition {
            Condition::Fallback | Condition::Stopped { .. } => Sight::Blind,
            Condition::Silent => Sight::Silent,
            // An interval of zero is not known yet.
            Condition::Live if interval.is_zero() || interval > STEADY_FRAMES => Sight::Sparse,
            Condition::Live | Condition::Waiting => Sight::Steady,
        }
    }

    /// Takes the estimate and the other members' flows from the connection's group, if it has one.
    /// Returns what those flows may have. Its own may have from `least` to `most`.
    pub(super) fn ask_group(
        &mut self,
        inputs: Inputs<'_>,
        least: Bitrate,
        most: Bitrate,
    ) -> Bitrate {
        let Some(now) = inputs.now.filter(|_| self.membership.is_some()) else {
            return Bitrate::ZERO;
        };
        let &Envelope { proven, bounded, margin, dipping, starved, starting, .. } = inputs.envelope;
        let standing = Standing {
            estimate: self.estimate().max(least),
            least,
            most,
            wants: self.own_wants(),
            sight: self.sight(inputs),
            assisted: self.assisted,
            can_probe: self.can_probe(),
            view: inputs.view,
            verdict: Verdict { proven, bounded, margin, dipping, starved, starting },
        };
        // While its feedback has stopped, the others have its share.
        let silent = standing.sight == Sight::Silent;
        let demands = self.flows.iter().map(|flow| {
            let least = |it: Demand| it.with_limits(it.min(), it.min()).ok().filter(|_| silent);
            [flow.demand(), flow.mean_demand()].map(|it| least(it).unwrap_or(it))
        });
        self.membership
            .iter_mut()
            .for_each(|it| it.exchange(now, standing, inputs.restraints.dormant, demands.clone()));

        let portion = self
            .portion()
            .unwrap_or_else(|| Portion { estimate: self.estimate_alone(), ..Portion::default() });
        self.set_others(portion.others);
        if portion.estimate != self.estimate() {
            self.set_estimate(portion.estimate);
        }
        self.others().claims[0].desired
    }

    fn set_others(&mut self, others: Option<Others>) {
        let algorithm = self.flows.first().map(|flow| flow.steering.algorithm.clone());
        let Some((others, algorithm)) = others.zip(algorithm) else {
            return self.remove_stand_in();
        };
        let mut stand_in = self.stand_in.take().unwrap_or_else(|| {
            let (id, steering) = (self.register(), Steering::new(&algorithm));
            Box::new(StandIn { id, others, share: Bitrate::ZERO, steering })
        });
        if stand_in.steering.algorithm != algorithm {
            stand_in.steering = Steering::new(&algorithm);
        }
        stand_in.others = others;
        let [present, mean] = others.claims.map(|claim| [(stand_in.id, claim.demand())]);
        let updated = self.fse.set_demands(present).and(self.entitled.set_demands(mean));
        debug_assert!(updated.is_ok());
        self.stand_in = Some(stand_in);
    }
}
