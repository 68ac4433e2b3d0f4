use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// A sender report that is further than this from the time of its arrival shows a clock that was set.
const MAX_SKEW: Duration = Duration::from_secs(5);

/// One participant's wall clock, as its sender reports show it. Give clones to the
/// [`Publisher`](crate::Publisher)s of its sound and its picture, and viewers play the two in step.
#[derive(Clone, Debug, Default)]
pub struct Clock(Arc<Mutex<Option<(u64, Instant)>>>);

impl Clock {
    /// A clock of which nothing is known yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Our time for the NTP time of a report that has just come. All such times are late by the
    /// first report's trip, which keeps them in step with each other.
    pub(crate) fn place(&self, now: Instant, ntp: u64) -> Instant {
        let mut origin = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let placed = origin.and_then(|(first, at)| {
            let seconds = ntp.wrapping_sub(first) as i64 as f64 / (1u64 << 32) as f64;
            shifted(at, seconds).filter(|&it| it.max(now) - it.min(now) < MAX_SKEW)
        });
        placed.unwrap_or_else(|| origin.insert((ntp, now)).1)
    }
}

/// The time so many seconds later, or earlier.
pub(crate) fn shifted(time: Instant, seconds: f64) -> Option<Instant> {
    let span = Duration::from_secs_f64(seconds.abs());
    if seconds < 0.0 { time.checked_sub(span) } else { time.checked_add(span) }
}
