//! Predicts the bottleneck's queue between reports.
//!
//! A report says how long its newest packet waited. All that has left since is behind that packet,
//! and the link works it off at its rate, but only for as long as reports show that it is working.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use super::round::{Round, before_loss};
use super::tuning::{
    BURST_WINDOW, DRAIN_TIME, MAX_REPORT_GAP, OVERDUE, REPORT_GAP_MEMORY, RETURN_GAIN, RETURN_SLACK,
};

/// What the last report showed of the bottleneck.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outlook {
    /// The link's rate, and the queuing delay that the controllers aim for.
    pub(super) rate: Bitrate,
    pub(crate) target: Duration,
    /// When the link began to send what is still in flight, less a packet's time to reach it.
    began: Instant,
    reported: Instant,
    /// If no report has come by then, nothing has arrived since the last.
    overdue: Instant,
}

impl Outlook {
    /// Whether the link must be taken to have stalled, if no report has come `at` this time.
    pub(crate) fn is_stalled(&self, at: Instant) -> bool {
        at > self.overdue
    }

    /// The queue that a packet sent `at` this time would meet, behind the bytes `in_flight`.
    pub(crate) fn queue(&self, at: Instant, in_flight: DataSize) -> Duration {
        let until = if self.is_stalled(at) { self.reported } else { at };
        (in_flight / self.rate).saturating_sub(until.saturating_duration_since(self.began))
    }

    /// Whether a probe would meet a queue, and only add to it.
    pub(crate) fn is_queuing(&self, now: Instant, in_flight: DataSize) -> bool {
        self.queue(now, in_flight) > self.target * 2 + BURST_WINDOW
    }
}

/// Makes an [`Outlook`] of each report.
#[derive(Debug, Default)]
pub(super) struct Forecaster {
    /// The time from a packet's sending until its report comes, less its wait in the queue: the
    /// usual one and the last.
    returns: Option<(Duration, Duration)>,
    /// The longest recent time between reports that was no stall, slowly forgotten.
    harmless_gap: Duration,
    pub(super) outlook: Option<Outlook>,
}

impl Forecaster {
    /// `wait` is the newest packet's time in our own queue, and `rate` the link's as last known.
    pub(super) fn on_report(
        &mut self,
        round: &Round<'_>,
        wait: Duration,
        rate: Bitrate,
    ) -> Outlook {
        let (now, delays) = (round.now, round.delays);
        // If the newest packet is unusually old, the link has stalled behind it. If that goes on,
        // it is the way back that has become slow.
        let age = now.saturating_duration_since(round.newest_sent()).saturating_sub(wait);
        let (usual, last) = self.returns.unwrap_or((age, age));
        let taken = age.min(usual.max(last) + RETURN_SLACK + delays.jitter);
        self.returns = Some((usual.mul_f64(1.0 - RETURN_GAIN) + taken.mul_f64(RETURN_GAIN), age));

        // Reports get lost too. After a stall, the first packet has waited for most of the gap.
        let gap = self.outlook.map_or(Duration::ZERO, |it| now - it.reported).min(MAX_REPORT_GAP);
        let harmless = first_wait(round, wait) < gap / 3;
        let kept = self.harmless_gap.mul_f64(1.0 - gap.div_duration_f64(REPORT_GAP_MEMORY));
        self.harmless_gap = if harmless { kept.max(gap) } else { kept };

        // The link has been busy for as long as that packet waited, so a fall shows at once.
        let busy = || round.window(delays.widen(wait.clamp(BURST_WINDOW, DRAIN_TIME)));
        let rate = match wait > delays.overload() {
            true => rate.min(before_loss(busy().delivery_rate, round.background_loss)),
            false => rate,
        };
        let overdue = now + delays.report_interval.max(self.harmless_gap).mul_f64(OVERDUE);
        let began = now.checked_sub(taken).unwrap_or(now);
        *self.outlook.insert(Outlook { rate, target: delays.target, began, reported: now, overdue })
    }
}

/// The queuing delay of the report's first packet, given that of its newest.
fn first_wait(round: &Round<'_>, newest: Duration) -> Duration {
    let mut arrivals = round.news.iter().filter_map(|it| Some((it.sent, it.arrival()?)));
    let Some((first, last)) = arrivals.next().zip(arrivals.next_back()) else { return newest };
    (newest + last.0.saturating_duration_since(first.0))
        .saturating_sub(last.1.saturating_sub(first.1))
}
