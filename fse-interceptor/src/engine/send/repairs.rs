//! Retransmissions: which to send, how many copies, and their queue.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fse_core::{DataSize, Path};

use super::queue::MAX_DELAY;
use crate::engine::allocate::{Protection, Scheme};
use crate::engine::feedback::{Fate, History, RecordId};

const MAX_QUEUED: usize = 512;
/// How many times a packet is retransmitted while no feedback says whether its repairs arrive.
const MAX_BLIND_TRIES: u8 = 4;
/// Copies of a repair are spread over the time that is left, so that one burst does not take all.
const COPY_SPACING: std::ops::Range<Duration> = Duration::from_millis(5)..Duration::from_millis(30);

pub(super) struct Repair<P> {
    pub(super) packet: P,
    pub(super) original: RecordId,
    due: Instant,
}

/// What is known when a repair is asked for.
#[derive(Clone, Copy)]
pub(crate) struct Circumstances<'a> {
    pub(crate) now: Instant,
    pub(crate) history: &'a History,
    pub(crate) path: &'a Path,
}

/// The tries to repair one packet.
struct Attempts {
    original: RecordId,
    count: u8,
    /// Of the latest try: how many copies wait, when the last one left, and the records whose
    /// feedback will tell whether they arrived.
    waiting: u8,
    sent: Instant,
    witnesses: Vec<RecordId>,
}

impl Attempts {
    /// `Received` if any copy was, and `Lost` if all were.
    fn fate(&self, history: &History) -> Fate {
        let fates = || self.witnesses.iter().map(|&id| history.get(id).map(|record| record.fate));
        if fates().any(|fate| fate == Some(Fate::Received)) {
            Fate::Received
        } else if self.waiting == 0 && fates().all(|fate| fate == Some(Fate::Lost)) {
            Fate::Lost
        } else {
            Fate::Unreported
        }
    }

    /// Receivers repeat their NACKs, some even for packets that have arrived. So another try waits
    /// for feedback on the last, or until that is overdue.
    fn is_due(&self, &Circumstances { now, history, path }: &Circumstances<'_>) -> bool {
        let overdue = now - self.sent >= path.report_due();
        match self.fate(history) {
            Fate::Received => false,
            // Without RTX the witness is the original, which was reported lost before the repair.
            Fate::Lost => overdue || !self.witnesses.contains(&self.original),
            Fate::Unreported => overdue && self.waiting == 0 && self.count < MAX_BLIND_TRIES,
        }
    }
}

#[derive(Default)]
pub(super) struct Repairs<P> {
    queue: VecDeque<Repair<P>>,
    /// Further copies, in the order in which they fall due.
    later: VecDeque<Repair<P>>,
    /// By the original's order in the history.
    attempts: BTreeMap<u64, Attempts>,
    pub(super) sent: u64,
    pub(super) sent_size: DataSize,
    pub(super) dropped: u64,
}

impl<P: Clone> Repairs<P> {
    /// Whether none is due.
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether a repair of this packet would be neither needless nor too soon.
    pub(super) fn wants(&self, original: RecordId, known: &Circumstances<'_>) -> bool {
        known.history.get(original).is_some()
            && self.attempts.get(&known.history.order(original)).is_none_or(|it| it.is_due(known))
    }

    /// The packets whose latest repairs were all lost.
    pub(super) fn failed(&self, history: &History) -> Vec<RecordId> {
        let failed = self.attempts.values().filter(|it| it.fate(history) == Fate::Lost);
        failed.map(|attempts| attempts.original).collect()
    }

    /// Queues a repair if it is [wanted](Self::wants).
    pub(super) fn offer(
        &mut self,
        packet: P,
        original: Option<RecordId>,
        known: &Circumstances<'_>,
        plan: Protection,
        deadline: Duration,
    ) {
        let Circumstances { now, history, path } = *known;
        let room = self.queue.len() + self.later.len() < MAX_QUEUED;
        let wanted = original.filter(|&id| room && self.wants(id, known));
        let Some((original, record)) = wanted.and_then(|id| Some((id, history.get(id)?))) else {
            self.dropped += 1;
            return;
        };
        let first = Attempts { original, count: 0, waiting: 0, sent: now, witnesses: Vec::new() };
        let attempts = self.attempts.entry(history.order(original)).or_insert(first);
        let left = deadline.saturating_sub(now - record.sent);
        let last_chance = left < path.rtt() + path.feedback_interval();
        // Protection will probably recover the packet, so the first try is only a backstop.
        let backstop = plan.scheme != Scheme::None && attempts.count == 0;
        let copies = last_chance && !backstop && record.fate != Fate::Received;
        let spare = if copies { plan.spare_copies } else { 0 };
        (attempts.count, attempts.waiting) = (attempts.count.saturating_add(1), 1 + spare);
        attempts.witnesses.clear();

        let spacing = (left / (u32::from(spare) + 2)).clamp(COPY_SPACING.start, COPY_SPACING.end);
        for due in (1..=spare.into()).map(|copy| now + spacing * copy) {
            let at = self.later.partition_point(|other| other.due <= due);
            self.later.insert(at, Repair { packet: packet.clone(), original, due });
        }
        self.queue.push_back(Repair { packet, original, due: now });
    }

    /// Queues the copies that are due. They need no timer of their own, since a flow's packets and
    /// ticks come often enough.
    pub(super) fn wake_copies(&mut self, now: Instant) {
        let due = self.later.partition_point(|copy| copy.due <= now);
        self.queue.extend(self.later.drain(..due));
    }

    /// The next repair that is still worth sending.
    pub(super) fn pop(&mut self, now: Instant, history: &History) -> Option<Repair<P>> {
        while let Some(repair) = self.queue.pop_front() {
            let attempts = self.attempts.get_mut(&history.order(repair.original));
            if let Some(attempts) = attempts.filter(|_| history.get(repair.original).is_some()) {
                attempts.waiting = attempts.waiting.saturating_sub(1);
                if now - repair.due <= MAX_DELAY && attempts.fate(history) != Fate::Received {
                    return Some(repair);
                }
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
            attempts.sent = now;
            attempts.witnesses.push(witness);
        }
    }

    /// Gives up on the packets sent before `time`. Returns whether one of them was lost for good.
    pub(super) fn give_up(&mut self, time: Instant, history: &History) -> bool {
        let mut lost = false;
        while let Some(entry) = self.attempts.first_entry()
            && history
                .get(entry.get().original)
                .is_none_or(|it| it.sent < time && it.fate != Fate::Unreported)
        {
            let attempts = entry.remove();
            lost |= history.get(attempts.original).is_some_and(|it| it.fate == Fate::Lost)
                && (attempts.witnesses.is_empty() || attempts.fate(history) == Fate::Lost);
        }
        lost
    }

    pub(super) fn shrink(&mut self) {
        self.queue.shrink_to_fit();
        self.later.shrink_to_fit();
    }

    pub(super) fn clear(&mut self) {
        self.dropped += (self.queue.len() + self.later.len()) as u64;
        self.queue.clear();
        self.later.clear();
        self.attempts.clear();
    }
}
