//! Keeps the base delay true with a *dip*: every few seconds the rate is lowered until the queue is
//! empty, much as in BBR's ProbeRTT.
//!
//! Each dip is timed one period after the lowest delay of the period before. Senders on one
//! bottleneck all saw that same moment, so they come to dip together, and a latecomer learns the
//! same base delay as the rest.

use std::time::{Duration, Instant};

use super::round::Delays;
use super::tuning::{DIP, DIP_LENGTH, DIP_PERIOD, MAX_BASE_RISE};

#[derive(Debug, Default)]
pub(super) struct Dips {
    /// When the next dip ends, and its length.
    next: Option<(Instant, Duration)>,
    /// When the base delay was last renewed.
    renewed: Option<Instant>,
}

impl Dips {
    pub(super) fn is_dipping(&self, now: Instant) -> bool {
        self.next.is_some_and(|(end, length)| now < end && end - now <= length)
    }

    /// Once packets sent after a dip are reported, calls `renew` with how far the base delay may
    /// rise. That returns when the packet with the lowest delay left.
    pub(super) fn renew_base(
        &mut self,
        now: Instant,
        newest_sent: Instant,
        overloaded: bool,
        renew: impl FnOnce(Duration) -> Option<Instant>,
    ) {
        let renewed = *self.renewed.get_or_insert(now);
        let (end, _) = self.next.get_or_insert((now + DIP_PERIOD, Duration::ZERO));
        if newest_sent <= *end + DIP_LENGTH.start * 2 {
            return;
        }
        // In an overload the queue has not emptied, and must not become part of the base.
        let span = if overloaded { Duration::ZERO } else { (now - renewed).min(DIP_PERIOD * 2) };
        let next = renew(span.mul_f64(MAX_BASE_RISE)).unwrap_or(now) + DIP_PERIOD;
        *end = if next > now + DIP_LENGTH.end { next } else { (next + DIP_PERIOD).max(now) };
        self.renewed = Some(now);
    }

    /// Sizes the coming dip to the present queue.
    pub(super) fn plan(&mut self, now: Instant, delays: &Delays, overloaded: bool) {
        let dipping = self.is_dipping(now);
        if let Some((_, length)) = self.next.as_mut().filter(|(end, _)| !dipping && now < *end) {
            let needed = DIP_LENGTH.start + delays.queue.div_f64(1.0 - DIP);
            let needless = overloaded || delays.queue < delays.target / 3;
            *length = if needless { Duration::ZERO } else { needed.min(DIP_LENGTH.end) };
        }
    }
}
