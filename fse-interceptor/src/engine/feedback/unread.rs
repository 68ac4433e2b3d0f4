//! Notices a stream that the receiver leaves out of its feedback.

use std::time::Instant;

use super::record::Record;
use crate::engine::packet::ahead;

/// A path that loses all of one stream loses the others too, and then sends no such reports.
const REPORTS: u8 = 20;

/// The latest run of one stream's packets that were all called lost.
#[derive(Debug, Default)]
pub(crate) struct Unread {
    /// Its last sequence number, and when that was reported.
    last: Option<(u16, Instant)>,
    /// How many reports have added to it. Once it has warned, it counts no more.
    reports: u8,
}

impl Unread {
    pub(crate) fn on_lost(&mut self, now: Instant, record: &Record) {
        let step = self.last.map_or(0, |(sequence, _)| ahead(record.sequence, sequence));
        // A repair without RTX has an earlier number.
        if self.reports == REPORTS || (step <= 0 && record.repeated) {
            return;
        }
        let is_new = self.last.replace((record.sequence, now)).is_some_and(|(_, at)| at != now);
        self.reports = if step == 1 { self.reports + u8::from(is_new) } else { 0 };
        if self.reports == REPORTS {
            tracing::warn!(
                ssrc = record.ssrc,
                "the peer calls all of this stream lost while others arrive, which lowers the rate of all; \
                 a webrtc-rs 0.17 receiver does so until its application reads the track"
            );
        }
    }
}
