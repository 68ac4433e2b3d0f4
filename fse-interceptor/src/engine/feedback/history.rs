//! The packets sent lately, and what the receiver has said of each.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::index::SequenceIndex;
use super::record::{Record, RecordId};
use crate::engine::packet::ahead;

pub(crate) const MAX_RECORDS: usize = 1 << 15;
/// After this and a round trip, a packet is too old to repair.
pub(crate) const KEEP_REPORTED: Duration = Duration::from_millis(1200);
const KEEP_UNREPORTED: Duration = Duration::from_secs(12);
const MIN_CAPACITY: usize = 64;

#[derive(Debug, Default)]
pub(crate) struct History {
    records: VecDeque<Record>,
    /// How many records have been forgotten.
    first: u64,
    /// How many packets were sent up to and including the newest one reported.
    answered: u64,
    numbered: u64,
    /// The records by SSRC and RTP sequence number. Only repairs and RFC 8888 need this, so it is
    /// updated on demand.
    by_sequence: BTreeMap<u32, SequenceIndex>,
    indexed: u64,
}

impl History {
    pub(crate) fn next_number(&self) -> u16 {
        self.numbered as u16
    }

    #[inline]
    pub(crate) fn push(&mut self, record: Record) -> RecordId {
        if self.records.len() == MAX_RECORDS {
            self.forget_oldest(1);
        }
        let id = RecordId::new(self.first + self.records.len() as u64);
        // Grow in small steps: the records are most of a connection's memory, and doubling would
        // waste up to half of it.
        if self.records.len() == self.records.capacity() {
            self.records.reserve_exact(self.room());
        }
        self.records.push_back(record);
        self.numbered += u64::from(record.numbered);
        id
    }

    #[inline]
    pub(crate) fn get(&self, id: RecordId) -> Option<&Record> {
        self.records.get(id.offset(self.first))
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: RecordId) -> Option<&mut Record> {
        self.records.get_mut(id.offset(self.first))
    }

    pub(crate) fn newest_mut(&mut self) -> Option<&mut Record> {
        self.records.back_mut()
    }

    /// The record's place in the order of sending.
    pub(crate) fn order(&self, id: RecordId) -> u64 {
        self.first + id.offset(self.first) as u64
    }

    /// The packets with transport numbers from `base` on.
    pub(crate) fn numbered_from(&self, base: u16) -> impl Iterator<Item = (RecordId, &Record)> {
        let age = |number: u16| self.next_number().wrapping_sub(number);
        let is_earlier = |record: &Record| age(record.number) > age(base);
        // Unless some packets have no number, counting back finds it.
        let mut start = self.records.len().saturating_sub(age(base).into());
        if start > 0 && !is_earlier(&self.records[start - 1]) {
            start = self.records.partition_point(is_earlier);
        }
        let records = self.records.range(start..).zip(self.first + start as u64..);
        records
            .filter(|(record, _)| record.numbered)
            .map(|(record, count)| (RecordId::new(count), record))
    }

    /// Indexes the new records by RTP sequence number. Call this before [`stream`](Self::stream).
    pub(crate) fn update_streams(&mut self) {
        let (first, len) = (self.first, self.records.len());
        let from = std::mem::replace(&mut self.indexed, first + len as u64).max(first);
        // Skip retransmitted copies. Their originals were indexed before they were sent again.
        for (record, count) in self.records.range((from - first) as usize..).zip(from..) {
            if !record.repeated {
                self.by_sequence
                    .entry(record.ssrc)
                    .or_default()
                    .insert(record.sequence, RecordId::new(count));
            }
        }
    }

    /// One stream's packets by RTP sequence number.
    pub(crate) fn stream(&self, ssrc: u32) -> Option<&SequenceIndex> {
        self.by_sequence.get(&ssrc)
    }

    /// Whether `count` transport numbers from `base` on have all been used.
    pub(crate) fn has_sent(&self, base: u16, count: u16) -> bool {
        let back = ahead(self.next_number(), base);
        back >= i32::from(count) && back as u64 <= self.numbered
    }

    pub(crate) fn mark_answered(&mut self, id: RecordId) {
        self.answered = self.answered.max(self.order(id) + 1);
    }

    /// The packets sent after the newest one reported.
    pub(crate) fn unanswered(&self) -> impl Iterator<Item = &Record> {
        self.records.range(self.answered.saturating_sub(self.first) as usize..)
    }

    /// Forgets the reported packets that were sent before `repairable`, and any that are very old.
    pub(crate) fn expire(&mut self, now: Instant, repairable: Option<Instant>) {
        let unreported = now.checked_sub(KEEP_UNREPORTED);
        let reported = repairable.max(unreported);
        let is_stale = |&(record, count): &(&Record, u64)| {
            let keep = if count < self.answered { reported } else { unreported };
            keep.is_some_and(|keep| record.sent < keep)
        };
        let stale = self.records.iter().zip(self.first..).take_while(is_stale).count();
        self.forget_oldest(stale);
        if self.records.capacity() > self.records.len() + 3 * self.room() {
            self.records.shrink_to(self.records.len() + self.room());
        }
        let (first, len) = (self.first, self.records.len());
        self.by_sequence.retain(|_, index| index.trim(|id| id.offset(first) < len));
    }

    fn room(&self) -> usize {
        (self.records.len() / 4).max(MIN_CAPACITY)
    }

    fn forget_oldest(&mut self, count: usize) {
        self.records.drain(..count);
        self.first += count as u64;
    }
}
