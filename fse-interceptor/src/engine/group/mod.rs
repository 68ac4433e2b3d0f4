//! One FSE over the flows of several connections (RFC 8699, section 5.1).

mod exchange;

use std::time::{Duration, Instant};

use fse_core::{Bitrate, Demand, PacketFeedback};

use crate::api::lock;
use crate::{Group, GroupStats};
pub(crate) use exchange::Exchange;

/// How a connection stands when it asks for its share. Rates are on the wire.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Standing {
    /// The estimate as the group last set it, and as the connection's controllers would have it.
    pub(super) given: Bitrate,
    pub(super) proposed: Bitrate,
    pub(super) queue: Duration,
    pub(super) target: Duration,
    pub(super) overloaded: bool,
    /// Loss without a queue is holding it back.
    pub(super) losing: bool,
}

/// What one of its flows asks for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    /// Given what it uses, and if it used all that it could.
    pub(super) now: Demand,
    pub(super) most: Demand,
    /// Its part of the proposed estimate.
    pub(super) rate: Bitrate,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Grant {
    pub(super) rate: Bitrate,
    /// Its part of what those in step with it send.
    pub(super) part: f64,
    /// Probes from several would each find the same room.
    pub(super) may_probe: bool,
    pub(super) stats: Option<GroupStats>,
}

/// A connection's place in a group, which it leaves when this is dropped.
#[derive(Debug)]
pub(super) struct Membership {
    pub(super) group: Group,
    id: u64,
}

impl Membership {
    pub(super) fn join(group: Group) -> Option<Self> {
        let id = lock(&group.0).join();
        if id.is_none() {
            tracing::warn!("the group is full, so this connection runs by itself");
        }
        Some(Self { id: id?, group })
    }

    /// Leaves, but goes on sending, so the others do not get its rate.
    pub(super) fn withdraw(self) {
        lock(&self.group.0).withdraw(self.id);
    }

    pub(super) fn on_feedback(&self, now: Instant, packets: &[PacketFeedback]) {
        lock(&self.group.0).on_feedback(self.id, now, packets);
    }

    pub(super) fn exchange(
        &self,
        now: Instant,
        standing: Standing,
        claims: &[Claim],
    ) -> Option<Grant> {
        lock(&self.group.0).exchange(self.id, now, standing, claims)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        lock(&self.group.0).leave(self.id);
    }
}
