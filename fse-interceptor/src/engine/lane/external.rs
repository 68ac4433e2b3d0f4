//! Flows that the application sends past the pacer.

use std::time::Instant;

use super::Lane;
use crate::engine::RtpPacket;

impl<P: RtpPacket> Lane<P> {
    /// Takes in what they have sent. It is ahead of the next RTP packet in the bottleneck's queue,
    /// so it counts as delivered with that. Returns whether one woke from idleness.
    pub(in crate::engine) fn count_external(&mut self, now: Instant) -> bool {
        let mut woke = false;
        for &position in &self.external {
            let (size, was_idle) = self.flows[position].take_external(now);
            self.sent_total += size;
            woke |= was_idle;
        }
        self.reshuffled |= woke;
        woke
    }

    /// Without RTP there is no feedback, and the estimate says nothing.
    pub(super) fn is_blind(&self, now: Option<Instant>) -> bool {
        let quiet = self.last_sent.zip(now).is_none_or(|(sent, now)| now - sent > super::LINGER);
        quiet && !self.flows.iter().any(|flow| !flow.external && flow.wants_to_send())
    }
}
