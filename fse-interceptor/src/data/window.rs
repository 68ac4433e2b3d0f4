//! How much a data channel may hold: what SCTP has in flight, and little more.
//!
//! All ordered channels of a connection share one queue in the stack, so whatever an upload leaves
//! waiting there delays their messages too. The stack does not tell waiting bytes from those in
//! flight. So the rate and the round trip are measured here, by timing one message at a time.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

/// The longest wait before asking again, since the share or the channel's buffer may change.
pub(super) const RECHECK: Duration = Duration::from_millis(5);
/// Relative to what is in flight. SCTP's window grows only while something waits.
const GAIN: f64 = 1.2;
/// Enough that SCTP's delayed acknowledgements never stall it.
const LEAST: DataSize = DataSize::bytes(4400);
const MOST: DataSize = DataSize::bytes(1 << 20);
/// What is kept of the highest rate after each round trip.
const KEPT: f64 = 0.8;
/// This often the channel is left to drain until nothing waits, to see the round trip alone.
const PERIOD: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Window {
    sent: DataSize,
    acknowledged: DataSize,
    /// When something was last acknowledged, or nothing was outstanding.
    progress: Option<Instant>,
    /// Since when a message is being timed, and `sent` and `acknowledged` as they stood then.
    timed: Option<(Instant, DataSize, DataSize)>,
    rate: Bitrate,
    /// The least time until an acknowledgement in this period, and in the one before.
    round_trips: [Option<Duration>; 2],
    /// When this period began. `None` while the channel drains for the next.
    period: Option<Instant>,
}

impl Window {
    /// Whether the channel may take another message, with so much `buffered`.
    pub(super) fn is_open(&mut self, now: Instant, buffered: DataSize) -> bool {
        // The channel may hold bytes that were not counted here.
        self.sent = self.sent.max(self.acknowledged + buffered);
        let acknowledged = self.sent - buffered;
        if acknowledged > self.acknowledged || buffered == DataSize::ZERO || self.progress.is_none()
        {
            self.progress = Some(now);
        }
        self.acknowledged = acknowledged;
        if let Some((since, _, before)) = self.timed.take_if(|it| acknowledged >= it.1) {
            let took = now.saturating_duration_since(since).max(Duration::from_millis(1));
            self.rate = ((acknowledged - before) / took).max(self.rate * KEPT);
            self.round_trips[0] = self.round_trips[0].into_iter().chain([took]).min();
            self.period.take_if(|began| now.saturating_duration_since(*began) > PERIOD);
        }
        let round_trip = self.round_trips.into_iter().flatten().min().unwrap_or_default();
        let span = match self.period {
            Some(_) => round_trip.mul_f64(GAIN).max(round_trip + RECHECK),
            None => round_trip.div_f64(GAIN),
        };
        buffered < (self.rate * span + LEAST).min(MOST)
    }

    /// Counts a message that the channel took at `now`.
    pub(super) fn on_sent(&mut self, now: Instant, message: DataSize) {
        self.sent += message;
        self.timed.get_or_insert((now, self.sent, self.acknowledged));
        if self.period.is_none() {
            (self.period, self.round_trips) = (Some(now), [None, self.round_trips[0]]);
        }
    }

    /// For how long nothing of what it holds has been acknowledged.
    pub(super) fn stalled_for(&self, now: Instant) -> Duration {
        self.progress.map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }
}
