use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

/// In nanoseconds: the most that a sender can owe, so that one huge packet at a tiny rate does not
/// block for ever.
const MAX_DEBT: i64 = 2_000_000_000;

/// Spaces packets at a rate: a token bucket whose tokens are time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TokenBucket {
    rate: Bitrate,
    nanos_per_byte: f64,
    /// The balance in nanoseconds, as of `at`. It is an integer because arithmetic on instants is
    /// slow.
    balance: i64,
    at: Option<Instant>,
}

impl TokenBucket {
    /// Changes the rate. A debt keeps its size in bytes, so a higher rate pays it off sooner.
    #[inline]
    pub(crate) fn set_rate(&mut self, now: Option<Instant>, rate: Bitrate) {
        if rate == self.rate {
            return;
        }
        if let Some(now) = now.filter(|&now| self.balance_at(now) < 0) {
            let debt = -self.balance_at(now) as f64 * (self.rate / rate);
            (self.balance, self.at) = (-(debt as i64).min(MAX_DEBT), Some(now));
        }
        (self.rate, self.nanos_per_byte) = (rate, 8e9 / rate.as_bps().max(1) as f64);
    }

    pub(crate) fn limit_debt(&mut self, most: Duration) {
        self.balance = self.balance.max(-nanos(most));
    }

    /// When the balance reaches zero, which may be in the past. `None` at a rate of zero.
    pub(crate) fn ready(&self, now: Instant) -> Option<Instant> {
        let span = Duration::from_nanos(self.balance.unsigned_abs());
        let ready = |at: Instant| {
            if self.balance < 0 { at + span } else { at.checked_sub(span).unwrap_or(at) }
        };
        (self.rate > Bitrate::ZERO).then(|| self.at.map_or(now, ready))
    }

    #[inline]
    pub(crate) fn is_ready(&self, now: Instant) -> bool {
        self.rate > Bitrate::ZERO && (self.balance >= 0 || self.balance_at(now) >= 0)
    }

    /// Pays for a packet. At most `credit` of unused time is saved up, however long the sender was
    /// quiet or stalled.
    #[inline]
    pub(crate) fn charge(&mut self, now: Instant, size: DataSize, credit: Duration) {
        let cost = ((size.as_bytes() as f64 * self.nanos_per_byte) as i64).min(MAX_DEBT);
        self.balance = (self.balance_at(now).min(nanos(credit)) - cost).max(-MAX_DEBT);
        self.at = self.at.max(Some(now));
    }

    #[inline]
    fn balance_at(&self, now: Instant) -> i64 {
        match self.at {
            Some(at) if now > at => self.balance + nanos(now - at),
            Some(_) => self.balance,
            None => i64::MAX,
        }
    }
}

/// Converts to nanoseconds, saturating at about an hour.
fn nanos(time: Duration) -> i64 {
    time.as_secs().min(3600) as i64 * 1_000_000_000 + i64::from(time.subsec_nanos())
}
