//! Measures whose traffic fills a queue, by the gaps that we leave between packets.
//!
//! On a busy link, the time between two of our arrivals is our packet's own time on the link, plus
//! that of what others have sent in our gap. So the gaps close if the queue is ours alone. They
//! stay if others fill the link, or if the delay is no queue at all. A regression of the arrivals'
//! spacing on the departures' and on the packets' sizes tells which.

use std::time::{Duration, Instant};

use super::sample::{DRAIN_TIME, Sample};
use crate::path::STALL;

/// In seconds. Gaps that come to less than this show nothing, and the queue is then taken for ours.
const LEAST_GAP: f64 = 0.004;

/// Decaying sums of products. A packet has `bits`, and has `left` and `come` so many seconds after
/// the one before.
#[derive(Debug, Default)]
pub(super) struct Gaps {
    /// The last packet's departure and arrival.
    last: Option<(Instant, Duration)>,
    bits_bits: f64,
    bits_left: f64,
    bits_come: f64,
    left_left: f64,
    left_come: f64,
}

impl Gaps {
    pub(super) fn update(&mut self, sample: &Sample<'_>) {
        let Self { last, bits_bits, bits_left, bits_come, left_left, left_come } = self;
        let mut sums = [bits_bits, bits_left, bits_come, left_left, left_come];
        let kept = sample.kept(DRAIN_TIME);
        sums.iter_mut().for_each(|sum| **sum *= kept);
        for packet in sample.packets {
            let this = packet.arrival().map(|arrival| (packet.sent, arrival));
            let Some((last, this)) = std::mem::replace(last, this).zip(this) else { continue };
            let (left, come) =
                (this.0.saturating_duration_since(last.0), this.1.saturating_sub(last.1));
            if come < left + STALL {
                let (bits, left, come) =
                    (packet.size.as_bits_f64(), left.as_secs_f64(), come.as_secs_f64());
                let products = [bits * bits, bits * left, bits * come, left * left, left * come];
                sums.iter_mut().zip(products).for_each(|(sum, product)| **sum += product);
            }
        }
    }

    /// The part of our gaps that is still there on arrival: about the part of the link that we do
    /// not use.
    pub(super) fn kept(&self) -> f64 {
        let per_bit = self.bits_left / self.bits_bits.max(1.0);
        let variance = self.left_left - per_bit * self.bits_left + LEAST_GAP.powi(2);
        ((self.left_come - per_bit * self.bits_come) / variance).clamp(-1.0, 2.0)
    }
}
