//! Why media was dropped before it left, and the warning that says so.

use std::time::{Duration, Instant};

/// The least time between two warnings of one connection.
const WARNING_PERIOD: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::Display)]
pub(crate) enum Cause {
    #[default]
    #[strum(to_string = "the track writes more than its share of the link")]
    Late,
    #[strum(to_string = "the track's queue is full")]
    Overflow,
    #[strum(to_string = "the link cannot carry the flow's minimum, or a circuit breaker tripped")]
    Suspended,
    #[strum(to_string = "the flow has moved down to a lower layer")]
    LowerLayer,
    #[strum(to_string = "the track has ended, and the link did not take them in time")]
    Ended,
    #[strum(to_string = "the connection has closed; await Control::flush before closing")]
    Closed,
    /// The application has asked for this, so there is no warning.
    Paused,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Dropped {
    pub(crate) packets: u64,
    pub(crate) cause: Cause,
}

/// Sums a connection's drops between two warnings.
#[derive(Debug, Default)]
pub(crate) struct DropLog {
    /// With the cause and the SSRC of the latest drop.
    pending: Dropped,
    ssrc: u32,
    warned: Option<Instant>,
}

impl DropLog {
    /// Returns how many of the packets were dropped against the application's will.
    pub(crate) fn note(&mut self, ssrc: u32, Dropped { packets, cause }: Dropped) -> u64 {
        if packets == 0 || cause == Cause::Paused {
            return 0;
        }
        (self.pending, self.ssrc) =
            (Dropped { packets: self.pending.packets + packets, cause }, ssrc);
        packets
    }

    /// Warns of the drops since the last warning, unless that was too recent.
    pub(crate) fn tick(&mut self, now: Instant) {
        if self.warned.is_none_or(|warned| now - warned >= WARNING_PERIOD) && self.warn() {
            self.warned = Some(now);
        }
    }

    /// Warns at once. Returns whether there was anything to warn of.
    pub(crate) fn warn(&mut self) -> bool {
        let Dropped { packets, cause } = std::mem::take(&mut self.pending);
        if packets > 0 {
            tracing::warn!(ssrc = self.ssrc, packets, %cause, "the pacer has dropped media");
        }
        packets > 0
    }
}
