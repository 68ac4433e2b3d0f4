//! Retransmissions: which to send, and their queue.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use fse_core::Path;

use super::queue::MAX_DELAY;
use crate::engine::history::{Fate, History, RecordId};

const MAX_QUEUED: usize = 512;

pub(super) struct Repair<P> {
    pub(super) packet: P,
    pub(super) original: RecordId,
    since: Instant,
}

#[derive(Clone, Copy)]
enum Attempt {
    Queued,
    /// The record is the one whose fate tells whether the repair arrived.
    Sent(Instant, RecordId),
}

pub(super) struct Repairs<P> {
    queue: VecDeque<Repair<P>>,
    /// By the original's order in the history.
    attempts: BTreeMap<u64, (RecordId, Attempt)>,
    pub(super) sent: u64,
    pub(super) dropped: u64,
}

impl<P> Repairs<P> {
    pub(super) fn new() -> Self {
        Self { queue: VecDeque::new(), attempts: BTreeMap::new(), sent: 0, dropped: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Receivers ask again until they give up, some even for packets that they have been sent.
    /// So a second repair waits a round trip, and for feedback on the first.
    pub(super) fn offer(
        &mut self,
        now: Instant,
        packet: P,
        original: Option<RecordId>,
        history: &History,
        path: &Path,
    ) {
        while self.attempts.first_key_value().is_some_and(|(_, &(id, _))| history.get(id).is_none())
        {
            self.attempts.pop_first();
        }
        let wanted = |&original: &RecordId| match self.attempts.get(&history.order(original)) {
            None => true,
            Some((_, Attempt::Queued)) => false,
            Some(&(_, Attempt::Sent(at, repair))) => match history.get(repair) {
                Some(record) if record.fate == Fate::Received => false,
                Some(record) if record.fate == Fate::Lost && repair != original => {
                    now - at >= path.rtt()
                }
                _ => now - at >= path.rtt() + path.feedback_interval() * 2,
            },
        };
        match original.filter(|&id| history.get(id).is_some()).filter(wanted) {
            Some(original) if self.queue.len() < MAX_QUEUED => {
                self.attempts.insert(history.order(original), (original, Attempt::Queued));
                self.queue.push_back(Repair { packet, original, since: now });
            }
            _ => self.dropped += 1,
        }
    }

    /// The next repair that is still worth sending.
    pub(super) fn pop(&mut self, now: Instant, history: &History) -> Option<Repair<P>> {
        while let Some(repair) = self.queue.pop_front() {
            if now - repair.since <= MAX_DELAY && history.get(repair.original).is_some() {
                return Some(repair);
            }
            self.dropped += 1;
        }
        None
    }

    pub(super) fn on_sent(
        &mut self,
        now: Instant,
        original: RecordId,
        witness: RecordId,
        history: &History,
    ) {
        self.sent += 1;
        if history.get(original).is_some() {
            self.attempts.insert(history.order(original), (original, Attempt::Sent(now, witness)));
        }
    }

    pub(super) fn clear(&mut self) {
        self.dropped += self.queue.len() as u64;
        self.queue.clear();
        self.attempts.clear();
    }
}
