//! The members that belong to other processes.

use std::sync::atomic::Ordering;
use std::time::Instant;

use super::message::{MAX_RATE, Presence, Snapshot};
use crate::group::exchange::{EXPIRY, Exchange};

/// What stands here for another process.
#[derive(Debug, Default)]
pub(super) struct Replica {
    members: Vec<u64>,
    /// Its count of bytes sent, as last heard.
    sent: Option<u64>,
}

impl Exchange {
    /// What the other processes need to know of this one. They have sent `theirs` of the bytes.
    pub(super) fn snapshot(&self, now: Instant, theirs: u64) -> Snapshot {
        let own = self.members.values().filter(|member| !member.remote && member.is_heard(now));
        let members = own.map(|member| Presence {
            in_step: member.set.is_some(),
            leads: member.leads,
            standing: member.standing,
            demands: member.flows.iter().map(|&(_, demand)| demand).collect(),
        });
        let sent = self.sent.get(&0).map_or(0, |sent| sent.load(Ordering::Relaxed));
        Snapshot { sent: sent.wrapping_sub(theirs), members: members.collect() }
    }

    /// Returns the bytes that the process has sent since it was last heard. `None` if there is no
    /// room for its members, and it is left out.
    pub(super) fn merge(
        &mut self,
        now: Instant,
        replica: &mut Replica,
        theirs: Snapshot,
    ) -> Option<u64> {
        while replica.members.len() < theirs.members.len() {
            let Some(id) = self.join(true) else {
                self.forget(std::mem::take(replica));
                return None;
            };
            replica.members.push(id);
        }
        let gone = replica.members.split_off(theirs.members.len());
        gone.into_iter().for_each(|id| self.leave(id, false));
        for (&id, presence) in replica.members.iter().zip(theirs.members) {
            self.set_flows(id, presence.demands.into_iter());
            let member = self.members.get_mut(&id)?;
            let (set, known) = (presence.in_step.then_some(0), member.heard.replace(now).is_some());
            let (before, sending) = (member.set, presence.standing.wants.offered.as_bps_f64());
            (member.set, member.leads, member.standing) = (set, presence.leads, presence.standing);
            // As a member of this process does, it takes what it sends along.
            if known && before != set {
                self.bring(Some(0), if presence.in_step { sending } else { -sending });
            }
        }
        self.divide(0, now, None);
        let sent = replica.sent.replace(theirs.sent).map_or(0, |it| theirs.sent.saturating_sub(it));
        let sent = sent.min((MAX_RATE * EXPIRY).as_bytes());
        self.sent.entry(0).or_default().fetch_add(sent, Ordering::Relaxed);
        Some(sent)
    }

    /// Its share goes to the other members.
    pub(super) fn forget(&mut self, replica: Replica) {
        replica.members.into_iter().for_each(|id| self.leave(id, false));
    }
}
