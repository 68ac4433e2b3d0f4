//! Packets that the pacer has released, until the stack takes them.

use std::collections::VecDeque;

use super::ecn::Marking;
use super::history::History;

pub(super) struct Outbox<P> {
    /// With whether each is to be marked as ECN-capable.
    packets: VecDeque<(P, bool)>,
    sent: bool,
    pub(super) marking: Marking,
}

impl<P> Outbox<P> {
    pub(super) fn new() -> Self {
        Self { packets: VecDeque::new(), sent: false, marking: Marking::default() }
    }

    /// The packet is the newest in the history.
    #[inline]
    pub(super) fn push(&mut self, packet: P, history: &mut History) {
        // A repeat under its original's numbers could not be told from it in a report.
        let record = (self.marking != Marking::Off)
            .then(|| history.newest_mut())
            .flatten()
            .filter(|record| !record.repeated);
        let mark = record.is_some_and(|record| {
            record.ecn = self.marking.marks_next();
            record.ecn
        });
        self.packets.push_back((packet, mark));
        self.sent = true;
    }

    /// For a packet that belongs to no flow.
    pub(super) fn push_foreign(&mut self, packet: P) {
        self.packets.push_back((packet, false));
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<(P, bool)> {
        // Taking the last from the back leaves the ring at the same slot, which is in the cache.
        if self.packets.len() == 1 { self.packets.pop_back() } else { self.packets.pop_front() }
    }

    /// Whether a flow has sent since the last call.
    pub(super) fn take_sent(&mut self) -> bool {
        std::mem::take(&mut self.sent)
    }
}
