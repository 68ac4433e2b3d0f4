//! The congestion window: how much may be in flight before more would only lengthen a queue.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use super::round::Delays;
use super::tuning::{MAX_REPORT_GAP, MIN_WINDOW, REPORT_GAP_MEMORY, WINDOW_GAPS, WINDOW_QUEUE};

#[derive(Debug, Default)]
pub(super) struct CongestionWindow {
    last_report: Option<Instant>,
    /// The longest recent time between reports, slowly forgotten.
    report_gap: Duration,
    /// `None` until the first report.
    pub(super) size: Option<DataSize>,
}

impl CongestionWindow {
    pub(super) fn since_report(&self, now: Instant) -> Duration {
        self.last_report.map_or(Duration::ZERO, |last| now - last)
    }

    /// The time since the last report was an outage, and is not the receiver's rhythm.
    pub(super) fn forget_gap(&mut self) {
        self.last_report = None;
    }

    /// `competing` is whether the queue is another flow's, and so part of the round trip.
    pub(super) fn on_report(
        &mut self,
        now: Instant,
        delays: &Delays,
        rate: Bitrate,
        competing: bool,
    ) {
        let gap = self.since_report(now).min(MAX_REPORT_GAP);
        let kept = self.report_gap.mul_f64(1.0 - gap.div_duration_f64(REPORT_GAP_MEMORY));
        (self.last_report, self.report_gap) = (Some(now), gap.max(kept));
        let own_queue = if competing { Duration::ZERO } else { delays.queue };
        let span = delays.rtt.saturating_sub(own_queue)
            + self.report_gap.max(delays.report_interval).mul_f64(WINDOW_GAPS)
            + delays.target
            + WINDOW_QUEUE;
        self.size = Some(rate * span + MIN_WINDOW);
    }
}
