//! Measures whose traffic fills a queue, by the gaps that we leave between packets.
//!
//! On a busy link, the time between two of our arrivals is our packet's own time on the link, plus
//! that of what others have sent in our gap. So the gaps close if the queue is ours alone. They
//! stay if others fill the link, or if the delay is no queue at all. A regression of the arrivals'
//! spacing on the departures' and on the packets' sizes tells which.

use std::time::{Duration, Instant};

use super::regression::Regression;
use super::sample::{DRAIN_TIME, Sample};
use crate::path::STALL;

/// In seconds. Gaps that come to less than this show nothing, and the queue is then taken for ours.
const LEAST_GAP: f64 = 0.004;

#[derive(Debug, Default)]
pub(super) struct Gaps {
    /// The last packet's departure and arrival.
    last: Option<(Instant, Duration)>,
    spacing: Regression,
}

impl Gaps {
    pub(super) fn update(&mut self, sample: &Sample<'_>) {
        self.spacing.decay(sample.kept(DRAIN_TIME));
        for packet in sample.packets {
            let this = packet.arrival().map(|arrival| (packet.sent, arrival));
            let Some((last, this)) = std::mem::replace(&mut self.last, this).zip(this) else {
                continue;
            };
            let (left, come) =
                (this.0.saturating_duration_since(last.0), this.1.saturating_sub(last.1));
            if come < left + STALL {
                self.spacing.add(left.as_secs_f64(), packet.size.as_bits_f64(), come.as_secs_f64());
            }
        }
    }

    /// The part of our gaps that is still there on arrival: about the part of the link that we do
    /// not use.
    pub(super) fn kept(&self) -> f64 {
        self.spacing.slope(LEAST_GAP).clamp(-1.0, 2.0)
    }
}
