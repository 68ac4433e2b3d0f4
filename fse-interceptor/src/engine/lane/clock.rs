use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

/// The most that a sender can owe, so that one huge packet at a tiny rate does not block for ever.
const MAX_DEBT: Duration = Duration::from_secs(2);

/// Spaces packets at a rate: a token bucket, kept as the time at which it is next in credit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Clock {
    rate: Bitrate,
    ready: Option<Instant>,
}

impl Clock {
    /// A debt keeps its size in bytes, so a higher rate pays it off sooner.
    pub(crate) fn set_rate(&mut self, now: Option<Instant>, rate: Bitrate) {
        if let Some((now, ready)) = now.zip(self.ready)
            && ready > now
            && rate != self.rate
        {
            self.ready = Some(now + (self.rate * (ready - now) / rate).min(MAX_DEBT));
        }
        self.rate = rate;
    }

    /// `None` at a rate of zero.
    pub(crate) fn ready(&self, now: Instant) -> Option<Instant> {
        (self.rate > Bitrate::ZERO).then(|| self.ready.unwrap_or(now))
    }

    /// Unused time counts for up to `credit`, however long the sender was quiet or stalled.
    pub(crate) fn charge(&mut self, now: Instant, size: DataSize, credit: Duration) {
        let earliest = now.checked_sub(credit).unwrap_or(now);
        let from = self.ready.map_or(earliest, |ready| ready.max(earliest));
        self.ready = Some((from + (size / self.rate).min(MAX_DEBT)).min(now + MAX_DEBT));
    }
}
