//! What a flow does when it hears of loss, by NACK, transport feedback or receiver report.

use std::time::Instant;

use fse_core::Path;

use super::FlowSender;
use crate::engine::feedback::{Counts, History, Reception, Record, RecordId};
use crate::engine::packet::RtpPacket;
use crate::engine::send::queue::MAX_DELAY;
use crate::engine::send::repairs::Circumstances;

impl<P: RtpPacket> FlowSender<P> {
    /// Repairs the lost packets of which it has copies. Returns the application's numbers for
    /// all that can still be repaired, oldest first.
    pub(crate) fn on_nack(&mut self, lost: &[u16], known: Circumstances<'_>) -> Vec<u16> {
        let history = known.history;
        let Some(sent) = history.stream(self.track().media.ssrc) else { return Vec::new() };
        let mut lost: Vec<_> =
            lost.iter().filter_map(|&it| Some((sent.position(it)?, it))).collect();
        lost.sort_unstable();
        lost.dedup();
        let mut sequences = Vec::new();
        for (_, number) in lost {
            if let Some(id) = sent.get(number) {
                if self.is_superseded(id, history) {
                    continue;
                }
                self.mender.repair(id, &self.streams, known);
            }
            if let Some(sequence) = self.streams.to_application(number) {
                self.streams.written.expect_repeats();
                sequences.push(sequence);
            }
        }
        sequences
    }

    /// Whether a repair of this packet could no longer play. After a request for a key frame, it
    /// would only delay that frame.
    fn is_superseded(&self, id: RecordId, history: &History) -> bool {
        self.paused || history.get(id).is_some_and(|record| Some(record.sent) < self.recovery.asked)
    }

    /// Notes a packet that transport feedback calls lost, if it is one of this flow's.
    pub(crate) fn on_lost(&mut self, now: Instant, record: &Record) {
        let track = *self.track();
        if record.ssrc == track.media.ssrc {
            self.recovery.on_lost(now, record.sent, &self.frames);
            self.mender.missing.push(record.sequence);
            self.unread.on_lost(now, record);
        } else if track.rtx.is_some_and(|rtx| rtx.ssrc == record.ssrc) {
            self.mender.repair_lost = true;
        }
    }

    /// Repairs the video that the receiver lacks, without waiting for its NACK. If that is not
    /// `allowed`, it leaves those losses to the NACKs.
    pub(crate) fn repair_unasked(
        &mut self,
        now: Instant,
        allowed: bool,
        history: &mut History,
        path: &Path,
    ) {
        let audio = self.track().audio;
        for id in self.mender.take_unasked(now, &self.streams, history, path) {
            let fresh = history.get(id).is_some_and(|it| now - it.sent < MAX_DELAY + path.rtt());
            if allowed && fresh && !audio && !self.is_superseded(id, history) {
                self.mender.repair(id, &self.streams, Circumstances { now, history, path });
            }
        }
    }

    pub(crate) fn on_reception_report(&mut self, highest: u32, loss: f64) -> Option<Reception> {
        let counts = Counts { sent: self.sent_packets, holes: self.streams.numbers.holes };
        self.reports.read(highest, loss, counts)
    }

    /// The send time of the oldest packet whose loss the receiver may have noticed only after
    /// `time`. The history must keep it for a repair.
    pub(crate) fn repairable_from(&self, time: Instant) -> Option<Instant> {
        let from = self.recovery.repairable_from(time, &self.frames);
        from.filter(|_| !self.track().audio && !self.paused)
    }

    /// Gives up repairing the packets sent before `time`, which the history is about to forget. If
    /// one stays lost, the stream needs a key frame.
    pub(crate) fn give_up_repairs(&mut self, time: Instant, history: &History) {
        self.recovery.broken |= self.mender.repairs.give_up(time, history);
    }
}
