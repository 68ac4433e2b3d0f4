//! Finds a packet's record by a 16-bit sequence number.

use std::collections::VecDeque;

use super::history::RecordId;
use super::packet::{MAX_GAP, ahead};

/// Half the sequence space: beyond it, a number could mean two packets.
const MAX_SPAN: usize = 1 << 15;

#[derive(Debug, Default)]
pub(super) struct SequenceIndex {
    newest: u16,
    /// Ends with the slot for `newest`.
    slots: VecDeque<Option<RecordId>>,
}

impl SequenceIndex {
    pub(super) fn insert(&mut self, sequence: u16, record: RecordId) {
        let step = ahead(sequence, self.newest);
        if self.slots.is_empty() || step.abs() > MAX_GAP {
            self.slots.clear();
        } else if step <= 0 {
            if let Some(position) = self.position(sequence) {
                self.slots[position] = Some(record);
            }
            return;
        } else {
            self.slots.extend((1..step).map(|_| None));
        }
        self.newest = sequence;
        self.slots.push_back(Some(record));
        self.slots.drain(..self.slots.len().saturating_sub(MAX_SPAN));
    }

    /// Forgets the leading records for which `alive` is false. Returns whether any are left.
    pub(super) fn trim(&mut self, alive: impl Fn(RecordId) -> bool) -> bool {
        while self.slots.front().is_some_and(|slot| !slot.is_some_and(&alive)) {
            self.slots.pop_front();
        }
        !self.slots.is_empty()
    }

    pub(super) fn get(&self, sequence: u16) -> Option<RecordId> {
        self.slots[self.position(sequence)?]
    }

    /// Counts from the oldest number kept. Skipped numbers have a position too.
    pub(super) fn position(&self, sequence: u16) -> Option<usize> {
        self.slots.len().checked_sub(usize::from(self.newest.wrapping_sub(sequence)) + 1)
    }
}
