//! Packets that the pacer has released, until the stack takes them.

use std::collections::VecDeque;

use crate::api::traffic_class::TrafficClass;
use crate::engine::feedback::{History, Marker};

/// Each packet is kept with its traffic class.
#[derive(Default)]
pub(crate) struct Outbox<P> {
    /// The oldest packet. Usually there is only one, and keeping it inline saves a cache miss.
    first: Option<(P, TrafficClass)>,
    rest: VecDeque<(P, TrafficClass)>,
    sent: bool,
}

impl<P> Outbox<P> {
    /// Adds a packet, and decides its class. It must be the newest in the history.
    #[inline]
    pub(crate) fn push(&mut self, packet: P, history: &mut History, marker: &mut Marker) {
        let record = marker.wanted.then(|| history.newest_mut()).flatten();
        let class = record.map(|record| {
            record.class = marker.mark(record);
            record.class
        });
        self.append(packet, class.unwrap_or_default());
        self.sent = true;
    }

    /// Adds a packet that belongs to no flow, and so has no record.
    pub(crate) fn push_foreign(&mut self, packet: P) {
        self.append(packet, TrafficClass::default());
    }

    #[inline]
    fn append(&mut self, packet: P, class: TrafficClass) {
        if self.first.is_none() && self.rest.is_empty() {
            self.first = Some((packet, class));
        } else {
            self.rest.push_back((packet, class));
        }
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<(P, TrafficClass)> {
        if self.first.is_some() { self.first.take() } else { self.rest.pop_front() }
    }

    /// Whether a flow has sent since the last call.
    pub(crate) fn take_sent(&mut self) -> bool {
        std::mem::take(&mut self.sent)
    }
}
