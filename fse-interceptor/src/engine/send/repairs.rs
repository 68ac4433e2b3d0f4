//! Retransmissions: which to send, and their queue.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use fse_core::Path;

use super::queue::MAX_DELAY;
use crate::engine::feedback::{Fate, History, RecordId};

const MAX_QUEUED: usize = 512;
/// How many times a packet is retransmitted while no feedback says whether its repairs arrive.
const MAX_BLIND_TRIES: u8 = 4;

pub(super) struct Repair<P> {
    pub(super) packet: P,
    pub(super) original: RecordId,
    since: Instant,
}

#[derive(Clone, Copy)]
enum Attempt {
    Queued,
    /// When it was sent, and the record whose feedback will tell whether it arrived.
    Sent(Instant, RecordId),
}

#[derive(Clone, Copy)]
struct Attempts {
    original: RecordId,
    latest: Attempt,
    count: u8,
}

pub(super) struct Repairs<P> {
    queue: VecDeque<Repair<P>>,
    /// By the original's order in the history.
    attempts: BTreeMap<u64, Attempts>,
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

    /// Queues a repair, unless it is needless or too soon. Receivers repeat their NACKs, some even
    /// for packets that have arrived, so a second repair waits a round trip, and for feedback on
    /// the first.
    pub(super) fn offer(
        &mut self,
        now: Instant,
        packet: P,
        original: Option<RecordId>,
        history: &History,
        path: &Path,
    ) {
        let wanted = |&original: &RecordId| match self.attempts.get(&history.order(original)) {
            None => true,
            Some(Attempts { latest: Attempt::Queued, .. }) => false,
            Some(&Attempts { latest: Attempt::Sent(at, repair), count, .. }) => {
                let unanswered = now - at >= path.rtt() + path.feedback_interval() * 2;
                match history.get(repair).map(|record| record.fate) {
                    Some(Fate::Received) => false,
                    Some(Fate::Lost) if repair != original => now - at >= path.rtt(),
                    Some(Fate::Lost) => unanswered,
                    _ => unanswered && count < MAX_BLIND_TRIES,
                }
            }
        };
        match original.filter(|&id| history.get(id).is_some()).filter(wanted) {
            Some(original) if self.queue.len() < MAX_QUEUED => {
                let first = Attempts { original, latest: Attempt::Queued, count: 0 };
                let attempts = self.attempts.entry(history.order(original)).or_insert(first);
                (attempts.latest, attempts.count) =
                    (Attempt::Queued, attempts.count.saturating_add(1));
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
        if let Some(attempts) = self.attempts.get_mut(&history.order(original)) {
            attempts.latest = Attempt::Sent(now, witness);
        }
    }

    /// Gives up on the packets sent before `time`. Returns whether one of them was lost for good.
    pub(super) fn give_up(&mut self, time: Instant, history: &History) -> bool {
        let mut lost = false;
        let fate = |id| history.get(id).map(|record| record.fate);
        while let Some(entry) = self.attempts.first_entry()
            && history
                .get(entry.get().original)
                .is_none_or(|it| it.sent < time && it.fate != Fate::Unreported)
        {
            let Attempts { original, latest, .. } = entry.remove();
            lost |= fate(original) == Some(Fate::Lost)
                && match latest {
                    Attempt::Queued => true,
                    Attempt::Sent(_, repair) => fate(repair) == Some(Fate::Lost),
                };
        }
        lost
    }

    pub(super) fn shrink(&mut self) {
        self.queue.shrink_to_fit();
    }

    pub(super) fn clear(&mut self) {
        self.dropped += self.queue.len() as u64;
        self.queue.clear();
        self.attempts.clear();
    }
}
