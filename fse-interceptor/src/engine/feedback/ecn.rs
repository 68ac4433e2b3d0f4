//! Whether to mark packets as ECN-capable, and the test that the path carries the marks.

use std::time::{Duration, Instant};

/// While testing, only one packet in this many is marked, so a path that drops them costs little.
const TEST_SPACING: u32 = 8;
/// The test fails if this many marked packets are lost before any arrives.
const MAX_LOST_IN_TEST: u32 = 6;
const RETRY: Duration = Duration::from_secs(60);

/// The ECN field of a packet as it arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Echo {
    NotCapable,
    #[cfg_attr(
        not(feature = "webrtc-021"),
        allow(dead_code, reason = "webrtc 0.17 has no RFC 8888")
    )]
    Capable,
    #[cfg_attr(
        not(feature = "webrtc-021"),
        allow(dead_code, reason = "webrtc 0.17 has no RFC 8888")
    )]
    Congested,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Marking {
    /// Not asked for, or no feedback is coming that could report marks.
    #[default]
    Off,
    Testing {
        sent: u32,
        lost: u32,
    },
    On,
    Failed {
        at: Instant,
    },
}

impl Marking {
    /// `possible` is whether marks are wanted and RFC 8888 reports are arriving.
    pub(crate) fn tick(&mut self, now: Instant, possible: bool) {
        *self = match *self {
            Self::Failed { at } if now - at < RETRY => return,
            // Stop marking when feedback stops: a new route may drop every marked packet.
            _ if !possible => Self::Off,
            Self::Off | Self::Failed { .. } => Self::Testing { sent: 0, lost: 0 },
            running => running,
        };
    }

    pub(crate) fn marks_next(&mut self) -> bool {
        match self {
            Self::Testing { sent, .. } => {
                *sent = (*sent + 1) % TEST_SPACING;
                *sent == 1
            }
            marking => *marking == Self::On,
        }
    }

    /// Takes the result of a marked packet: its ECN field on arrival, or `None` if it was lost.
    pub(crate) fn on_report(&mut self, now: Instant, echo: Option<Echo>) {
        match (&mut *self, echo) {
            (Self::Testing { .. } | Self::On, Some(Echo::NotCapable)) => self.fail(now, "clears"),
            (Self::Testing { .. }, Some(_)) => *self = Self::On,
            (Self::Testing { lost, .. }, None) if *lost + 1 < MAX_LOST_IN_TEST => *lost += 1,
            (Self::Testing { .. }, None) => self.fail(now, "drops"),
            _ => {}
        }
    }

    fn fail(&mut self, now: Instant, how: &'static str) {
        tracing::info!("the path {how} ECN marks, so packets go unmarked for a minute");
        *self = Self::Failed { at: now };
    }
}
