//! Finds a packet's record by a 16-bit sequence number.

use std::collections::VecDeque;

use super::record::RecordId;
use crate::engine::packet::{MAX_GAP, ahead};

/// Half the sequence space: beyond it, a number could mean two packets.
const MAX_SPAN: usize = 1 << 15;

#[derive(Debug, Default)]
pub(crate) struct SequenceIndex {
    newest: u16,
    /// Ends with the entry for `newest`.
    records: VecDeque<Option<RecordId>>,
}

impl SequenceIndex {
    pub(crate) fn insert(&mut self, sequence: u16, record: RecordId) {
        let step = ahead(sequence, self.newest);
        if self.records.is_empty() || step.abs() > MAX_GAP {
            self.records.clear();
        } else if step <= 0 {
            if let Some(position) = self.position(sequence) {
                self.records[position] = Some(record);
            }
            return;
        } else {
            self.records.extend((1..step).map(|_| None));
        }
        self.newest = sequence;
        self.records.push_back(Some(record));
        self.records.drain(..self.records.len().saturating_sub(MAX_SPAN));
    }

    /// Forgets the leading records for which `alive` is false. Returns whether any are left.
    pub(crate) fn trim(&mut self, alive: impl Fn(RecordId) -> bool) -> bool {
        while self.records.front().is_some_and(|entry| !entry.is_some_and(&alive)) {
            self.records.pop_front();
        }
        !self.records.is_empty()
    }

    pub(crate) fn get(&self, sequence: u16) -> Option<RecordId> {
        self.records[self.position(sequence)?]
    }

    /// A number's offset from the oldest one kept. Skipped numbers have a position too.
    pub(crate) fn position(&self, sequence: u16) -> Option<usize> {
        self.records.len().checked_sub(usize::from(self.newest.wrapping_sub(sequence)) + 1)
    }
}
