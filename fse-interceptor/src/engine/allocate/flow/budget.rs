//! How large a flow's next frame may be: what leaves before the frame after it, behind all that
//! still waits.

use std::time::{Duration, Instant};

use fse_core::unstable::{Outlook, PATIENCE};
use fse_core::{Bitrate, DataSize};

use super::FlowShare;
use crate::FrameBudget;
use crate::api::config::DEFAULT_DEADLINE;

/// The queue that a frame may leave behind: a part of the target delay, a part of the deadline, and
/// a larger part of any deadline beyond that of a conversation.
const OF_TARGET: f64 = 0.7;
const OF_DEADLINE: f64 = 0.02;
const OF_LONG_DEADLINE: f64 = 0.3;
/// A frame is skipped if the network's queue alone would take this part of its deadline.
const SKIP_AT: f64 = 0.5;
/// After skipping for this long, one least frame is sent. It keeps the picture moving on a slow
/// link, or while only the reports are held up.
const MAX_SKIPPING: Duration = Duration::from_millis(90);
/// No frame is cut below this part of the target, which is about all that an encoder can do.
const LEAST_PART: f64 = 0.1;

/// Where a flow's frames have got to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pending {
    pub(crate) now: Instant,
    /// When the flow's last frame began, and its usual time between frames.
    pub(crate) last_frame: Instant,
    pub(crate) interval: Duration,
    /// What waits in its own queue, and what all flows have in flight.
    pub(crate) queued: DataSize,
    pub(crate) in_flight: DataSize,
}

impl FlowShare {
    /// What its next frame may be. `silent` is whether feedback has stopped.
    pub(crate) fn budget(
        &self,
        outlook: &Outlook,
        pending: Pending,
        most: Bitrate,
        silent: bool,
    ) -> FrameBudget {
        let (pace, deadline) = (self.grant.pace.min(most), self.deadline());
        let least = self.limits().0.max(self.target * LEAST_PART);
        let Pending { now, last_frame, interval, queued, in_flight } = pending;
        let next = (last_frame + interval).max(now);
        let allowed = outlook.target.mul_f64(OF_TARGET)
            + deadline.mul_f64(OF_DEADLINE)
            + deadline.saturating_sub(DEFAULT_DEADLINE).mul_f64(OF_LONG_DEADLINE);
        let network = outlook.queue(next, in_flight);
        // A flow's own large frame only shrinks the next ones, so that its frame rate stays.
        let failing = outlook.is_stalled(now) || outlook.fallen;
        let late = network > allowed + deadline.mul_f64(SKIP_AT);
        // In a long stall all frames arrive late, and each lengthens a browser's jitter buffer for
        // the next minute.
        let longest = if silent { PATIENCE } else { MAX_SKIPPING };
        if failing && late && next - last_frame < longest {
            return FrameBudget::Skip;
        }
        let own = queued / pace;
        let wait = match outlook.is_stalled(next) {
            true => network.saturating_add(own),
            // The last report is too old to say what queue a slow flow's frame will meet.
            false if self.is_slow() => own.saturating_sub(next - now),
            false => outlook.queue(now, in_flight).saturating_add(own).saturating_sub(next - now),
        };
        let fits =
            pace * (interval + allowed).saturating_sub(wait) * self.usage.bounded_efficiency();
        FrameBudget::AtMost(fits.max(least * interval))
    }
}
