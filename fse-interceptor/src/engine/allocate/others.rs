//! The flows of the other members in step, as one more flow in the connection's own FSE. With it,
//! the estimate is the whole group's, and is divided as the group divides it.

use fse_core::{Bitrate, Demand, FlowId, Report, Weight};

use super::flow::MIN_TARGET;
use super::steering::Steering;
use crate::api::algorithm::AnyObserver;
use crate::group::Others;

pub(super) struct StandIn {
    pub(super) id: FlowId,
    pub(super) others: Others,
    pub(super) share: Bitrate,
    /// It runs on this connection's feedback, since a member that sends only data has none.
    pub(super) steering: Steering,
}

impl StandIn {
    pub(super) fn demand(&self) -> Demand {
        let Others { weight, min, desired, .. } = self.others;
        // Whether any of them is suspended has been decided.
        let demand = Demand::new(Weight::new(weight).unwrap_or_default()).with_protection(true);
        demand.with_limits(min.min(desired), desired).unwrap_or(demand)
    }

    /// Their CC_R. All change by as much as the controller would change the largest.
    pub(super) fn calculate(
        &mut self,
        observer: &dyn AnyObserver,
        report: &Report<'_>,
        all: Bitrate,
    ) -> Bitrate {
        let (share, desired) = self.others.largest;
        self.steering.write_back(share, all, (MIN_TARGET.min(desired), desired));
        self.steering.calculate(observer, report, self.share)
    }
}
