use std::time::{Duration, Instant};

use crate::DataSize;

/// What became of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It arrived at this time on the receiver's clock, whose zero may be any instant. The caller
    /// takes out that clock's wraps and steps.
    Received(Duration),
    /// It arrived at this time with an ECN congestion mark.
    Marked(Duration),
    /// The receiver reports it missing.
    Lost,
    /// It was reported as [`Lost`](Self::Lost) before, and has arrived after all.
    Late,
}

/// The receiver's word on one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PacketFeedback {
    /// When it left.
    pub sent: Instant,
    /// Its bytes on the wire. A sender may add the bytes before it that no report covers, so
    /// that rates stay true when feedback is lost.
    pub size: DataSize,
    /// What became of it.
    pub outcome: Outcome,
}

impl PacketFeedback {
    /// Describes one packet.
    pub const fn new(sent: Instant, size: DataSize, outcome: Outcome) -> Self {
        Self { sent, size, outcome }
    }

    /// When it arrived on the receiver's clock, unless it was lost or late.
    pub const fn arrival(&self) -> Option<Duration> {
        match self.outcome {
            Outcome::Received(at) | Outcome::Marked(at) => Some(at),
            Outcome::Lost | Outcome::Late => None,
        }
    }
}
