//! Decides which media packets each packet of protection covers, and when it is due.
//!
//! A receiver can use a parity packet only if it lacks just one of the packets in it. So each media
//! packet goes into two. The next one recovers a single loss at once. A later one, which differs
//! for each packet of a group, recovers a burst, or a loss whose first parity is lost too.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::engine::allocate::Scheme;
use crate::engine::feedback::RecordId;

/// More wait only if the flow cannot send, and the oldest are then of no use.
const MAX_DUE: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Cover {
    /// The packets in each of the next packets of protection, and when the first of them left.
    open: VecDeque<(Vec<RecordId>, Option<Instant>)>,
    /// How many packets of the present group have left.
    filled: u8,
    due: VecDeque<Vec<RecordId>>,
}

impl Cover {
    pub(super) fn add(&mut self, now: Instant, id: RecordId, scheme: Scheme) {
        let (places, group) = match scheme {
            Scheme::None => return,
            Scheme::Repeats { reach } => ([None, Some(reach.into())], 1),
            Scheme::Parity { group, reach } => {
                ([Some(0), Some(later_parity(self.filled, group, reach))], group)
            }
        };
        for place in places.into_iter().flatten() {
            self.open.resize_with(self.open.len().max(place + 1), Default::default);
            let (packets, since) = &mut self.open[place];
            packets.push(id);
            since.get_or_insert(now);
        }
        self.filled += 1;
        if self.filled >= group {
            self.close();
        }
    }

    /// Completes the packets of protection that a pause in the media has held up.
    pub(super) fn flush(&mut self, now: Instant, deadline: Duration) {
        while self.open.iter().any(|(_, since)| since.is_some_and(|since| now - since >= deadline))
        {
            self.close();
        }
    }

    fn close(&mut self) {
        self.filled = 0;
        if let Some((packets, _)) = self.open.pop_front() {
            self.push(packets);
        }
    }

    pub(super) fn push(&mut self, packets: Vec<RecordId>) {
        if !packets.is_empty() {
            self.due.drain(..self.due.len().saturating_sub(MAX_DUE - 1));
            self.due.push_back(packets);
        }
    }

    pub(super) fn is_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub(super) fn pop(&mut self) -> Option<Vec<RecordId>> {
        self.due.pop_front()
    }
}

/// How many parity packets after the next one a group's packet at `position` is covered again. The
/// distances are spread over the `reach`, so that a burst's packets are in different ones.
fn later_parity(position: u8, group: u8, reach: u8) -> usize {
    let [position, group, reach] = [position % group, group, reach].map(usize::from);
    ((position + 1) * reach).div_ceil(group).max(1)
}
