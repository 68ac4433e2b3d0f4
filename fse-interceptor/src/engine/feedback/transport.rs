//! The feedback of one transport, which all its pipelines share.

use std::time::Instant;

use fse_core::{Outcome, Path};

use super::history::{History, MAX_RECORDS};
use super::liveness::{Condition, Liveness};
use super::marker::Marker;
use super::reader::{Reader, Status};
use super::record::Record;
use crate::Feedback;
use crate::api::traffic_class::TrafficClass;

/// Feedback is overdue only if this many packets are unreported. One or two may simply have been
/// lost.
const UNANSWERED_PACKETS: usize = 3;

#[derive(Debug, Default)]
#[repr(C)]
pub(crate) struct Transport {
    pub(crate) marker: Marker,
    pub(crate) history: History,
    pub(crate) liveness: Liveness,
    reader: Reader,
    /// How many more TWCC statuses the present datagram may bring.
    statuses_left: usize,
    pub(crate) reports: u64,
    pub(crate) malformed_reports: u64,
}

impl Transport {
    pub(crate) fn new(wants_ecn: bool) -> Self {
        let reader = Reader::new(wants_ecn.then_some(Feedback::Rfc8888));
        Self { reader, ..Self::default() }
    }

    pub(crate) fn condition(&self) -> Condition {
        self.liveness.condition
    }

    pub(crate) fn format(&self) -> Option<Feedback> {
        self.reader.format()
    }

    /// Checks for silence and timeouts. Returns whether any packet awaits a report.
    pub(crate) fn tick(&mut self, now: Instant, path: Option<&Path>, has_feedback: bool) -> bool {
        // Until the first report, it may yet be RFC 8888, which needs no transport numbers.
        let all_tracked = self.format() != Some(Feedback::Twcc);
        let mut unanswered =
            self.history.unanswered().filter(|record| all_tracked || record.numbered);
        let oldest = unanswered.next().map(|record| record.sent);
        let overdue = oldest.filter(|_| unanswered.nth(UNANSWERED_PACKETS - 2).is_some());
        if let Some(path) = path {
            self.liveness.check(now, overdue, path, has_feedback);
        }
        let live = self.liveness.condition == Condition::Live;
        self.marker.tick(now, live, !all_tracked);
        oldest.is_some()
    }

    pub(crate) fn begin_datagram(&mut self, now: Instant) {
        self.liveness.on_rtcp(now);
        self.statuses_left = MAX_RECORDS;
    }

    /// Checks a TWCC report before it is unpacked, since a few bytes can claim 65535 statuses. The
    /// error is why it is malformed.
    pub(crate) fn admit_twcc(&mut self, base: u16, count: u16) -> Result<(), &'static str> {
        if !self.history.has_sent(base, count) {
            return Err("it names packets that were never sent");
        }
        let left = self.statuses_left.checked_sub(count.into());
        self.statuses_left = left.ok_or("its datagram names more packets than are remembered")?;
        Ok(())
    }

    /// Reads statuses for consecutive transport numbers, from `base` on.
    pub(crate) fn read_twcc(&mut self, base: u16, mut statuses: impl Iterator<Item = Status>) {
        // The numbers have no gaps, but the first of them may have been forgotten.
        let mut records = self.history.numbered_from(base).peekable();
        let forgotten = records.peek().map_or(0, |(_, first)| first.number.wrapping_sub(base));
        statuses.by_ref().take(forgotten.into()).for_each(drop);
        for (status, (id, record)) in statuses.zip(records) {
            self.reader.note(id, record, status);
        }
    }

    /// Reads statuses by SSRC and RTP sequence number.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn read_rfc8888(&mut self, statuses: impl Iterator<Item = (u32, u16, Status)>) {
        self.history.update_streams();
        for (ssrc, sequence, status) in statuses {
            if let Some(id) = self.history.stream(ssrc).and_then(|stream| stream.get(sequence))
                && let Some(record) = self.history.get(id)
            {
                self.reader.note(id, record, status);
            }
        }
    }

    /// Passes the packet results of the report that was just read to `tell`. Returns the condition
    /// before the report, or `None` if it said nothing new.
    pub(crate) fn finish_report(
        &mut self,
        now: Instant,
        format: Feedback,
        mut tell: impl FnMut(&Record, Outcome),
    ) -> Option<Condition> {
        if self.marker.may_reorder() {
            self.reader.excuse_overtaken(&self.history);
        }
        let news = self.reader.finish(now, format, &mut self.history, |record, outcome, status| {
            let echo = match status {
                Status::Arrived { ecn, .. } if !record.repeated => Some(ecn),
                _ => None,
            };
            let unmarked = record.class == TrafficClass::default();
            if unmarked || self.marker.on_report(now, record.class, echo) {
                tell(record, outcome);
            }
        });
        let before = news.then(|| self.condition())?;
        self.reports += 1;
        self.liveness.on_feedback(now);
        Some(before)
    }
}
