//! Copies of a flow's latest media packets, as they left, from which to make repairs and parity.

use std::collections::VecDeque;

use crate::engine::feedback::{History, RecordId};

const MAX_KEPT: usize = 2048;

#[derive(Default)]
pub(super) struct Kept<P> {
    /// By their order in the history.
    packets: VecDeque<(u64, RecordId, P)>,
}

impl<P> Kept<P> {
    pub(super) fn push(&mut self, id: RecordId, packet: P, history: &History) {
        if self.packets.len() == MAX_KEPT {
            self.packets.pop_front();
        }
        self.packets.push_back((history.order(id), id, packet));
    }

    pub(super) fn get(&self, id: RecordId, history: &History) -> Option<&P> {
        let at =
            self.packets.binary_search_by_key(&history.order(id), |&(order, ..)| order).ok()?;
        Some(&self.packets[at].2)
    }

    pub(super) fn newest(&self) -> Option<RecordId> {
        self.packets.back().map(|&(_, id, _)| id)
    }

    /// Forgets the packets that the history has forgotten.
    pub(super) fn expire(&mut self, history: &History) {
        while self.packets.front().is_some_and(|&(_, id, _)| history.get(id).is_none()) {
            self.packets.pop_front();
        }
        if self.packets.is_empty() {
            self.packets.shrink_to_fit();
        }
    }
}
