//! The packets sent lately, and what the receiver has said of each.

use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use fse_core::DataSize;

use super::index::SequenceIndex;
use super::packet::ahead;

pub(super) const MAX_RECORDS: usize = 1 << 15;
/// After this and a round trip, a packet is too old to repair.
const KEEP_REPORTED: Duration = Duration::from_millis(1200);
const KEEP_UNREPORTED: Duration = Duration::from_secs(10);

/// Counts packets and wraps. The top bit is always set, so that an `Option` of it is no larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RecordId(NonZeroU32);

impl RecordId {
    const TOP: NonZeroU32 = NonZeroU32::new(1 << 31).unwrap();

    fn new(count: u64) -> Self {
        Self(Self::TOP | count as u32)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Unreported,
    Lost,
    Received,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    pub(super) sent: Instant,
    /// All that its lane had sent, this packet included.
    pub(super) lane_total: DataSize,
    pub(super) lane: u32,
    pub(super) size: u16,
    pub(super) number: Option<u16>,
    pub(super) fate: Fate,
    /// It was sent again under the same numbers, so an arrival may be that of either copy.
    pub(super) repeated: bool,
    /// It was marked as ECN-capable.
    pub(super) ecn: bool,
}

#[derive(Debug, Default)]
pub(super) struct History {
    records: VecDeque<Record>,
    /// How many records have been forgotten.
    first: u64,
    /// How many were sent up to the newest one reported.
    answered: u64,
    numbered: u64,
    by_number: SequenceIndex,
}

impl History {
    pub(super) fn next_number(&self) -> u16 {
        self.numbered as u16
    }

    pub(super) fn push(&mut self, record: Record) -> RecordId {
        if self.records.len() == MAX_RECORDS {
            self.forget_oldest();
        }
        let id = RecordId::new(self.first + self.records.len() as u64);
        self.records.push_back(record);
        if let Some(number) = record.number {
            self.numbered += 1;
            let (first, len) = (self.first, self.records.len());
            self.by_number.insert(number, id, |id| offset(id, first) < len);
        }
        id
    }

    pub(super) fn get(&self, id: RecordId) -> Option<&Record> {
        self.records.get(offset(id, self.first))
    }

    pub(super) fn get_mut(&mut self, id: RecordId) -> Option<&mut Record> {
        self.records.get_mut(offset(id, self.first))
    }

    pub(super) fn newest_mut(&mut self) -> Option<&mut Record> {
        self.records.back_mut()
    }

    /// The record's place in the order of sending.
    pub(super) fn order(&self, id: RecordId) -> u64 {
        self.first + offset(id, self.first) as u64
    }

    pub(super) fn by_number(&self, number: u16) -> Option<RecordId> {
        self.by_number.get(number)
    }

    /// Whether `count` transport numbers from `base` on have all been used.
    pub(super) fn has_sent(&self, base: u16, count: u16) -> bool {
        let back = ahead(self.next_number(), base);
        back >= i32::from(count) && back as u64 <= self.numbered
    }

    pub(super) fn mark_answered(&mut self, id: RecordId) {
        self.answered = self.answered.max(self.order(id) + 1);
    }

    /// The packets sent after the newest one reported.
    pub(super) fn unanswered(&self) -> impl Iterator<Item = &Record> {
        self.records.range(self.answered.saturating_sub(self.first) as usize..)
    }

    pub(super) fn expire(&mut self, now: Instant, rtt: Duration) {
        while let Some(oldest) = self.records.front() {
            let keep = if self.first < self.answered {
                KEEP_UNREPORTED.min(KEEP_REPORTED + rtt)
            } else {
                KEEP_UNREPORTED
            };
            if now - oldest.sent <= keep {
                break;
            }
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        self.records.pop_front();
        self.first += 1;
    }
}

fn offset(id: RecordId, first: u64) -> usize {
    (id.0.get().wrapping_sub(first as u32) & !RecordId::TOP.get()) as usize
}
