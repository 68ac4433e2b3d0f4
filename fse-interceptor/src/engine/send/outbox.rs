//! Packets that the pacer has released, until the stack takes them.

use std::collections::VecDeque;

use crate::engine::feedback::{History, Marking};

/// Each packet is kept with whether it is to be marked as ECN-capable.
pub(crate) struct Outbox<P> {
    /// The oldest packet. Usually there is only one, and keeping it inline saves a cache miss.
    first: Option<(P, bool)>,
    rest: VecDeque<(P, bool)>,
    sent: bool,
}

impl<P> Outbox<P> {
    pub(crate) fn new() -> Self {
        Self { first: None, rest: VecDeque::new(), sent: false }
    }

    /// Adds a packet, and decides its ECN mark. It must be the newest in the history.
    #[inline]
    pub(crate) fn push(&mut self, packet: P, history: &mut History, marking: &mut Marking) {
        // Never mark a retransmission without RTX: a report could not tell it from its original.
        let record = (*marking != Marking::Off)
            .then(|| history.newest_mut())
            .flatten()
            .filter(|record| !record.repeated);
        let mark = record.is_some_and(|record| {
            record.ecn = marking.marks_next();
            record.ecn
        });
        self.append(packet, mark);
        self.sent = true;
    }

    /// Adds a packet that belongs to no flow, and so has no record.
    pub(crate) fn push_foreign(&mut self, packet: P) {
        self.append(packet, false);
    }

    #[inline]
    fn append(&mut self, packet: P, mark: bool) {
        if self.first.is_none() && self.rest.is_empty() {
            self.first = Some((packet, mark));
        } else {
            self.rest.push_back((packet, mark));
        }
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<(P, bool)> {
        if self.first.is_some() { self.first.take() } else { self.rest.pop_front() }
    }

    /// Whether a flow has sent since the last call.
    pub(crate) fn take_sent(&mut self) -> bool {
        std::mem::take(&mut self.sent)
    }
}
