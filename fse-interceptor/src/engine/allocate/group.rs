//! A connection's membership of a [`Group`], whose connections share one FSE.

use std::time::Instant;

use fse_core::{Bitrate, Demand, Entry, PacketFeedback};

use super::flow::FlowShare;
use crate::Group;
use crate::api::lock;
use crate::group::{Claim, Portion, Standing};

/// A connection's place in a group. The connection leaves when this is dropped.
#[derive(Debug)]
pub(super) struct Membership {
    pub(super) group: Group,
    id: u64,
    /// `None` while the connection has no feedback to go by.
    pub(super) portion: Option<Portion>,
    /// The connection's estimate after the last exchange.
    pub(super) given: Bitrate,
    claims: Vec<Claim>,
}

impl Membership {
    pub(super) fn join(group: Group, estimate: Bitrate) -> Option<Self> {
        let id = lock(&group.exchange).join();
        if id.is_none() {
            tracing::warn!("the group is full, so this connection runs by itself");
        }
        Some(Self { id: id?, group, portion: None, given: estimate, claims: Vec::new() })
    }

    /// Leaves the group and takes its rate out of the group's S_CR, since it goes on sending.
    pub(super) fn withdraw(self) {
        lock(&self.group.exchange).withdraw(self.id);
    }

    pub(super) fn on_feedback(&self, now: Instant, packets: &[PacketFeedback]) {
        lock(&self.group.exchange).on_feedback(self.id, now, packets);
    }

    /// Tells the group what the flows ask for, and gets the connection's portion. No flow may gain
    /// more than `headroom`, which keeps the connection within its maximum.
    pub(super) fn exchange(
        &mut self,
        now: Instant,
        standing: Standing,
        (flows, entries): (&[FlowShare], &[Entry]),
        headroom: Bitrate,
    ) -> Option<Portion> {
        // A connection whose flows are all idle needs a rate for them to start at.
        let idle = !flows.iter().any(|flow| flow.load.active);
        self.claims.clear();
        self.claims.extend(flows.iter().zip(entries).map(|(flow, entry)| {
            let rate = entry.share();
            let bounded = |demand: Demand| {
                // A suspended flow claims no minimum: the connection's other flows would spend it.
                let floor = if rate == Bitrate::ZERO { Bitrate::ZERO } else { demand.min() };
                let desired = demand.desired().min(rate + headroom).max(floor);
                demand.with_limits(floor, desired).unwrap_or(demand)
            };
            Claim {
                now: bounded(flow.demand()),
                most: bounded(if idle { flow.declared() } else { flow.most() }),
                rate,
            }
        }));
        lock(&self.group.exchange).exchange(self.id, now, standing, &self.claims)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        lock(&self.group.exchange).leave(self.id);
    }
}
