//! Decides when a video stream can no longer be decoded, and needs a key frame.

use std::time::{Duration, Instant};

use super::frames::Frames;
use crate::engine::feedback::KEEP_REPORTED;

/// A loss that is reported later than this is not worth repairing.
const TOO_LATE: Duration = Duration::from_secs(2);
/// The least time between two requests.
const SPACING: Duration = Duration::from_millis(500);

/// Whom to ask for a key frame: the flow's handles, and the application by a PLI.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Request {
    pub(crate) handles: bool,
    pub(crate) pli: bool,
}

#[derive(Debug, Default)]
pub(super) struct Recovery {
    /// The handles were asked while the flow had no rate, and the PLI waits until it has one.
    pub(super) held: bool,
    /// Their answer may be among the packets that were dropped as it resumed.
    pub(super) renew: bool,
    /// When a key frame was last asked for, and how many packets the queue had dropped by then.
    pub(super) asked: Option<Instant>,
    dropped: u64,
    /// Whether a packet is missing for good since the last request, other than by a drop from the
    /// queue.
    pub(super) broken: bool,
    /// When a loss was reported late, and when that packet was sent.
    late_loss: Option<(Instant, Instant)>,
}

impl Recovery {
    /// Whether the queue, which has now `dropped` so many packets, has dropped any since the last
    /// request.
    pub(super) fn has_new_drops(&self, dropped: u64) -> bool {
        dropped > self.dropped
    }

    /// Whom to ask now. A flow that is not `encoding` has its handles asked early, so that the
    /// first frame after it resumes is the key frame.
    pub(super) fn ask(&mut self, now: Instant, dropped: u64, encoding: bool) -> Request {
        let needed = self.has_new_drops(dropped) || self.broken;
        if !encoding {
            self.held |= needed;
            return Request { handles: needed, pli: false };
        }
        let due = needed && self.asked.is_none_or(|asked| now - asked >= SPACING);
        if due {
            self.settle(now, dropped);
        }
        Request { handles: due, pli: std::mem::take(&mut self.held) || due }
    }

    /// Notes that a key frame will make up for all that is missing so far.
    pub(super) fn settle(&mut self, now: Instant, dropped: u64) {
        (self.asked, self.dropped, self.broken) = (Some(now), dropped, false);
    }

    /// Notes a reported loss, and marks the stream as broken if it is too late to repair. After an
    /// outage, a browser would wait seconds for the repair before it asked for a key frame itself.
    pub(super) fn on_lost(&mut self, now: Instant, sent: Instant, frames: &Frames) {
        let Some(then) = now.checked_sub(TOO_LATE) else { return };
        if frames.newest_at(then).is_some_and(|newest| sent < newest.min(then)) {
            self.broken |= self.asked <= Some(sent);
        } else if now - sent > KEEP_REPORTED / 2
            && self.late_loss.is_none_or(|(reported, _)| now - reported > KEEP_REPORTED / 2)
        {
            self.late_loss = Some((now, sent));
        }
    }

    /// The send time of the oldest packet whose loss the receiver may have noticed only after
    /// `time`. The history must keep it for a repair.
    pub(super) fn repairable_from(&self, time: Instant, frames: &Frames) -> Option<Instant> {
        let late = self.late_loss.filter(|&(reported, _)| reported > time).map(|(_, sent)| sent);
        frames.newest_at(time).into_iter().chain(late).min()
    }
}
