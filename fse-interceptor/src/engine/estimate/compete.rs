//! The competing phase: a loss-based flow such as TCP keeps the queue full.
//!
//! Backing off on delay would only hand it the link. So the rate follows loss, as that flow's does.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, Outcome};

use super::round::Round;
use super::tuning::{BACKOFF, FLAT, MAX_QUEUE_GROWTH, MIN_RTT, PACKET, PATIENCE};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    /// Go on competing at this rate.
    Continue(Bitrate),
    /// The queue has gone, and with it the other flow.
    Alone,
    /// The queue grows so fast that it may be our own after all.
    OwnQueue,
}

#[derive(Debug)]
pub(super) struct Competition {
    last_step: Instant,
    last_cut: Instant,
    last_overloaded: Instant,
    /// The queue about a second ago.
    checkpoint: (Instant, Duration),
}

impl Competition {
    pub(super) fn new(now: Instant, queue: Duration) -> Self {
        Self { last_step: now, last_cut: now, last_overloaded: now, checkpoint: (now, queue) }
    }

    pub(super) fn step(&mut self, round: &Round<'_>) -> Step {
        let (now, queue, rate) = (round.now, round.delays.queue, round.flows.rate);
        let elapsed = now - std::mem::replace(&mut self.last_step, now);
        if round.delays.is_overloaded() {
            self.last_overloaded = now;
        }
        if now - self.checkpoint.0 >= PATIENCE {
            let (since, earlier) = std::mem::replace(&mut self.checkpoint, (now, queue));
            // A short queue that is growing is the other flow, starting again after a loss.
            if self.last_overloaded < since && queue < earlier + FLAT {
                return Step::Alone;
            }
            if queue > earlier + MAX_QUEUE_GROWTH {
                return Step::OwnQueue;
            }
        }
        // Losses of packets that left before the last cut have been answered by that cut.
        let mut fresh = round.news.iter().filter(|packet| packet.sent > self.last_cut);
        if fresh.any(|packet| matches!(packet.outcome, Outcome::Lost | Outcome::Marked(_))) {
            self.last_cut = now;
            return Step::Continue(rate * BACKOFF);
        }
        if round.flows.application_limited {
            return Step::Continue(rate);
        }
        // One more packet per round trip, every round trip.
        let rtt = round.delays.rtt.max(MIN_RTT);
        Step::Continue(rate + PACKET / rtt * elapsed.min(PATIENCE).div_duration_f64(rtt))
    }
}
