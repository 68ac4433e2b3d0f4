//! Keeps the base delay true: the one-way delay of an empty path.
//!
//! It falls with any packet that is faster. It rises slowly after a *dip*: every few seconds the
//! rate is lowered until the queue is empty, much as in BBR's ProbeRTT. And it rises at once to a
//! delay that stays flat, since a queue never does.
//!
//! Each dip is timed one period after the lowest delay of the period before. Senders on one
//! bottleneck all saw that same moment, so they come to dip together, and a latecomer learns the
//! same base delay as the rest.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::Path;
use crate::path::RATE_WINDOW;

/// How often the queue is emptied: often enough to follow clock drift, for under 1% of the rate.
const PERIOD: Duration = Duration::from_secs(4);
/// Relative to the rate, during a dip.
pub const DIP: f64 = 0.9;
/// A dip lasts for at least a frame, since encoders follow from their next one on.
pub(super) const FRAME: Duration = Duration::from_millis(35);
/// Seconds per second that the base delay may rise: over twice the drift of a bad clock.
const MAX_RISE: f64 = 0.000_5;
/// A delay whose troughs differ by less than this is no queue.
pub(super) const FLAT: Duration = Duration::from_millis(4);

/// What keeps the base delay true.
#[derive(Debug, Default)]
pub struct Base {
    /// When the next dip ends, and its length.
    dip: Option<(Instant, Duration)>,
    /// When the base delay was last renewed.
    renewed: Option<Instant>,
    /// The least queuing delay since this time.
    trough: Option<(Instant, Duration)>,
    /// Since when the troughs have stayed in this range.
    flat: Option<(Instant, Range<Duration>)>,
}

impl Base {
    /// Whether the base delay needs a lower rate at this time.
    pub fn is_dipping(&self, now: Instant) -> bool {
        self.dip.is_some_and(|(end, length)| now < end && end - now <= length)
    }

    /// Renews the base delay once packets sent after a dip are reported, and sizes the coming dip
    /// to the present queue. A `long` queue does not empty, and must not become part of the base.
    pub(super) fn follow_dips(
        &mut self,
        now: Instant,
        newest_sent: Instant,
        long: bool,
        path: &mut Path,
    ) {
        let (renewed, dipping) = (*self.renewed.get_or_insert(now), self.is_dipping(now));
        let (end, length) = self.dip.get_or_insert((now + PERIOD, Duration::ZERO));
        if newest_sent > *end + FRAME * 2 {
            let span = if long { Duration::ZERO } else { (now - renewed).min(PERIOD * 2) };
            let next = path.delay.renew_base(span.mul_f64(MAX_RISE)).unwrap_or(now) + PERIOD;
            *end = if next > now + RATE_WINDOW { next } else { (next + PERIOD).max(now) };
            self.renewed = Some(now);
        }
        if path.falling {
            // The base delay had a queue in it, so go on until that is empty.
            (*end, *length) = (now + path.response_time(), path.response_time());
        } else if !dipping && now < *end {
            let needed = FRAME + path.queuing_delay().div_f64(1.0 - DIP);
            let needless = long || path.queuing_delay() < path.target_delay() / 3;
            *length = if needless { Duration::ZERO } else { needed.min(RATE_WINDOW) };
        }
    }

    /// Takes a flat delay for a longer route, and returns whether it has. It must have stayed flat
    /// while the rate was lower: through a dip, or since a `long` queue was found, and the
    /// buffer must not be `overflowing`.
    pub(super) fn follow_route(
        &mut self,
        now: Instant,
        long: Option<Instant>,
        overflowing: bool,
        path: &mut Path,
    ) -> bool {
        let (began, trough) = self.trough.get_or_insert((now, Duration::MAX));
        *trough = path.queuing_delay().min(*trough);
        let (began, trough) = (*began, *trough);
        if now - began < RATE_WINDOW / 2 {
            return false;
        }
        self.trough = None;
        let (since, range) = self.flat.take().unwrap_or((began, trough..trough));
        let range = range.start.min(trough)..range.end.max(trough);
        let tolerance = FLAT + path.jitter() / 2;
        let flat = range.end - range.start < tolerance && !overflowing;
        let (since, range) = if flat { (since, range) } else { (began, trough..trough) };
        let (wait, least) =
            if long.is_some() { (path.patience(), FLAT) } else { (PERIOD, (tolerance + FLAT) * 2) };
        let longer = now - since.max(long.unwrap_or(since)) > wait && range.start > least;
        if longer {
            path.delay.raise_base(range.start);
        }
        self.flat = (!longer).then_some((since, range));
        longer
    }
}
