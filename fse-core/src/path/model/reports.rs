//! When the next report is due, and what the bottleneck's queue does until then.
//!
//! A receiver that gets nothing sends no report, so a late one can mean that the link has stalled.
//! It can also have been lost or held on its way back. The arrival times tell afterwards which it
//! was, and a gap that has done the media no harm is expected again.

use std::time::{Duration, Instant};

use super::base::FRAME;
use super::sample::{BURST_WINDOW, NEAR, PATIENCE, Sample};
use crate::{Bitrate, DataSize, Path};

/// How slowly a harmless gap is forgotten. Its causes, such as a radio's scans, recur in this time.
const MEMORY: Duration = Duration::from_secs(60);
/// In harmless gaps. A later report shows a stall.
const OVERDUE: f64 = 1.15;

/// What the last report showed of the bottleneck.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    /// The link's rate.
    pub rate: Bitrate,
    /// The queuing delay that the controllers aim for.
    pub target: Duration,
    /// The queue has come from a fall of the link's rate, and not from a large frame.
    pub fallen: bool,
    /// When the link began to send what is still in flight, less a packet's time to reach it.
    began: Instant,
    reported: Instant,
    /// If no report has come by then, nothing has arrived since the last.
    overdue: Instant,
}

impl Outlook {
    /// Whether the link must be taken to have stalled, if no report has come `at` this time.
    pub fn is_stalled(&self, at: Instant) -> bool {
        at > self.overdue
    }

    /// The queue that a packet sent `at` this time would meet, behind the bytes `in_flight`. The
    /// link works those off at its rate, but only for as long as reports show that it is working.
    pub fn queue(&self, at: Instant, in_flight: DataSize) -> Duration {
        let until = if self.is_stalled(at) { self.reported } else { at };
        (in_flight / self.rate).saturating_sub(until.saturating_duration_since(self.began))
    }
}

#[doc(hidden)]
impl Path {
    /// How long after a packet has left its report should have come.
    pub fn report_due(&self) -> Duration {
        self.rtt() + self.feedback_interval() * 2
    }

    /// The same, allowing for the gaps between reports that have lately done the media no harm.
    pub fn report_timeout(&self) -> Duration {
        self.report_due().max(self.rtt() + self.feedback_interval() + self.learned.harmless_gap)
    }
}

/// The rhythm of the receiver's reports.
#[derive(Debug, Default)]
pub struct Reports {
    /// The time between the last two.
    pub elapsed: Duration,
    /// When the newest packet that has been reported left.
    pub newest_sent: Option<Instant>,
    /// The longest recent time between reports in which the media went on arriving.
    pub harmless_gap: Duration,
    /// When a longer gap ended, and its length, until the packets sent during it are reported.
    open: Option<(Instant, Duration)>,
    /// The time from a packet's sending until its report comes, less its wait in the queue: the
    /// usual one and the last.
    returns: Option<(Duration, Duration)>,
    /// `None` until the first report.
    pub outlook: Option<Outlook>,
}

impl Reports {
    /// Finds out which direction was to blame for a gap between reports.
    fn blame(&mut self, sample: &Sample<'_>) {
        self.harmless_gap = self.harmless_gap.mul_f64(sample.kept(MEMORY));
        // No report is due while nothing is on its way.
        let gap = sample.packets.first().map(|it| sample.elapsed.min(sample.now - it.sent));
        if gap > Some(self.open.map_or(self.harmless_gap, |(_, gap)| gap)) {
            self.open = gap.map(|gap| (sample.now, gap.min(PATIENCE * 2)));
        }
        let Some((end, gap)) = self.open else { return };
        let mut arrivals = sample.packets.iter().filter_map(|it| Some((it.sent, it.arrival()?)));
        let first = arrivals.next();
        // Had the link stalled, the first packet to arrive would have waited for most of the gap.
        let spans = first.zip(arrivals.next_back().or(first));
        let waited = spans.map_or(gap, |(first, last)| {
            (sample.path.delay.latest() + last.0.saturating_duration_since(first.0))
                .saturating_sub(last.1.saturating_sub(first.1))
        });
        let lost = first.is_some_and(|(sent, _)| sent > sample.packets[0].sent + gap / 2);
        if waited > gap / 2 || lost {
            self.open = None;
        } else if sample.newest_sent() + sample.path.rtt().min(gap) / 2 >= end {
            (self.harmless_gap, self.open) = (self.harmless_gap.max(gap), None);
        }
    }

    /// `wait` is the newest packet's time in our own queue. The link now carries `rate`, and carried
    /// `before` until that queue came.
    pub(super) fn update(
        &mut self,
        sample: &Sample<'_>,
        wait: Duration,
        rate: Bitrate,
        before: Bitrate,
    ) {
        let (now, path) = (sample.now, sample.path);
        (self.elapsed, self.newest_sent) = (sample.elapsed, Some(sample.newest_sent()));
        self.blame(sample);
        // If the newest packet is unusually old, the link has stalled behind it. If that goes on,
        // it is the way back that has become slow.
        let age = now.saturating_duration_since(sample.newest_sent()).saturating_sub(wait);
        let (usual, last) = self.returns.unwrap_or((age, age));
        let taken = age.min(usual.max(last) + FRAME / 2 + path.jitter());
        let kept = sample.kept(PATIENCE);
        self.returns = Some((usual.mul_f64(kept) + taken.mul_f64(1.0 - kept), age));

        let overdue = now + path.feedback_interval().max(self.harmless_gap).mul_f64(OVERDUE);
        let (began, target) = (now.checked_sub(taken).unwrap_or(now), path.target_delay());
        let fallen = rate * NEAR < before && wait > BURST_WINDOW;
        self.outlook = Some(Outlook { rate, target, fallen, began, reported: now, overdue });
    }
}
