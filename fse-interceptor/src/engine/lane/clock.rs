use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

/// The most that a sender can owe, so that one huge packet at a tiny rate does not block for ever.
const MAX_DEBT: Duration = Duration::from_secs(2);

/// Spaces packets at a rate: a token bucket, kept as the time at which it is next in credit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Clock {
    rate: Bitrate,
    nanos_per_byte: f32,
    ready: Option<Instant>,
}

impl Clock {
    /// A debt keeps its size in bytes, so a higher rate pays it off sooner.
    #[inline]
    pub(crate) fn set_rate(&mut self, now: Option<Instant>, rate: Bitrate) {
        if rate == self.rate {
            return;
        }
        if let Some((now, ready)) = now.zip(self.ready)
            && ready > now
        {
            self.ready = Some(now + (self.rate * (ready - now) / rate).min(MAX_DEBT));
        }
        (self.rate, self.nanos_per_byte) = (rate, 8e9 / rate.as_bps().max(1) as f32);
    }

    /// `None` at a rate of zero.
    pub(crate) fn ready(&self, now: Instant) -> Option<Instant> {
        (self.rate > Bitrate::ZERO).then(|| self.ready.unwrap_or(now))
    }

    #[inline]
    pub(crate) fn is_ready(&self, now: Instant) -> bool {
        self.ready(now).is_some_and(|ready| ready <= now)
    }

    /// Unused time counts for up to `credit`, however long the sender was quiet or stalled.
    #[inline]
    pub(crate) fn charge(&mut self, now: Instant, size: DataSize, credit: Duration) {
        let time =
            Duration::new(0, (size.as_bytes() as f32 * self.nanos_per_byte) as u32).min(MAX_DEBT);
        self.ready = Some(match self.ready {
            Some(ready) if ready > now => (ready + time).min(now + MAX_DEBT),
            ready => ready.max(now.checked_sub(credit)).unwrap_or(now) + time,
        });
    }
}
