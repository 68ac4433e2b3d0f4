//! The flows of the other members in step, as one more flow in the connection's own FSE. With it,
//! the estimate is the whole group's, and is divided as the group divides it.

use fse_core::{Bitrate, FlowId, Report};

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
