//! The engine's inputs from RTCP. A binding wraps each compound packet in `begin_rtcp` and
//! `end_rtcp`.

use std::time::{Duration, Instant};

use fse_core::Bitrate;

use super::ecn::Marking;
use super::fallback::Load;
use super::history::MAX_RECORDS;
use super::lane::Lane;
use super::liveness::Condition;
use super::{Engine, Format, RtpPacket, Status};

impl<P: RtpPacket> Engine<P> {
    /// Returns the time to use for the packet's parts.
    pub(crate) fn begin_rtcp(&mut self, now: Instant) -> Instant {
        let now = self.advance(now);
        self.liveness.on_rtcp(now);
        self.statuses_left = MAX_RECORDS;
        now
    }

    /// Whether to read a TWCC report. A few bytes can claim 65535 statuses, so this comes first.
    pub(crate) fn admit_twcc(&mut self, base: u16, count: u16) -> bool {
        let reason = match self.statuses_left.checked_sub(count.into()) {
            _ if !self.history.has_sent(base, count) => "it names packets that were never sent",
            None => "its datagram names more packets than are remembered",
            Some(left) => {
                self.statuses_left = left;
                return true;
            }
        };
        self.on_malformed(reason);
        false
    }

    /// Statuses for consecutive transport numbers, from `base` on.
    pub(crate) fn on_twcc(
        &mut self,
        now: Instant,
        base: u16,
        mut statuses: impl Iterator<Item = Status>,
    ) {
        // The numbers have no gaps, but the first of them may have been forgotten.
        let mut records = self.history.numbered_from(base).peekable();
        let forgotten = records.peek().map_or(0, |(_, first)| first.number.wrapping_sub(base));
        statuses.by_ref().take(forgotten.into()).for_each(drop);
        for (status, (id, record)) in statuses.zip(records) {
            self.reader.note(id, record, status);
        }
        self.finish_report(now, Format::Twcc);
    }

    /// Statuses by SSRC and RTP sequence number.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn on_rfc8888(
        &mut self,
        now: Instant,
        statuses: impl Iterator<Item = (u32, u16, Status)>,
    ) {
        self.history.update_streams();
        for (ssrc, sequence, status) in statuses {
            if let Some(id) = self.history.stream(ssrc).and_then(|stream| stream.get(sequence))
                && let Some(record) = self.history.get(id)
            {
                self.reader.note(id, record, status);
            }
        }
        self.finish_report(now, Format::Rfc8888);
    }

    pub(crate) fn on_malformed(&mut self, reason: &'static str) {
        tracing::debug!(reason, "dropped a feedback report");
        self.malformed_reports += 1;
        self.control.publish(|stats| stats.malformed_reports = self.malformed_reports);
    }

    fn finish_report(&mut self, now: Instant, format: Format) {
        let lanes = &mut self.lanes;
        let news = self.reader.finish(now, format, &mut self.history, |record, outcome, status| {
            if record.ecn {
                let echo = match status {
                    Status::Arrived { ecn, .. } if !record.repeated => Some(ecn),
                    _ => None,
                };
                let was_a_test = self.outbox.marking != Marking::On;
                self.outbox.marking.on_report(now, echo);
                if was_a_test && echo.is_none() {
                    // The mark may be why it was lost.
                    return;
                }
            }
            if let Ok(lane) = lanes.binary_search_by_key(&record.lane, |lane| lane.id) {
                lanes[lane].note(now, record, outcome);
            }
        });
        if !news {
            return;
        }
        self.reports += 1;
        let after_silence = self.liveness.condition() == Condition::Silent;
        self.liveness.on_feedback(now);
        for lane in &mut self.lanes {
            lane.round(now, after_silence);
        }
        if let Some(lane) = Lane::reference(&self.lanes) {
            let rate = lane.path.window(Duration::from_secs(1)).send_rate;
            self.liveness.congestion.on_loss(now, lane.loss(), rate, lane.path.rtt());
        }
        self.allocate();
    }

    /// One block of a sender or receiver report.
    pub(crate) fn on_reception_report(
        &mut self,
        now: Instant,
        ssrc: u32,
        loss: f64,
        highest_sequence: u32,
    ) {
        let Some(reception) =
            self.primary(ssrc).and_then(|flow| flow.on_reception_report(highest_sequence, loss))
        else {
            return;
        };
        if let Some(stalled) = reception.stalled {
            self.liveness.on_reception_report(now, stalled);
        }
        if reception.stalled.unwrap_or(0) == 0 && self.liveness.condition() == Condition::Fallback {
            self.fallback.on_loss(reception.tally);
        }
    }

    pub(crate) fn on_remb(&mut self, now: Instant, rate: Bitrate) {
        self.fallback.on_remb(now, rate);
    }

    pub(crate) fn on_key_frame_request(&mut self, ssrc: u32) {
        if let Some(flow) = self.primary(ssrc) {
            flow.slot.request_key_frame();
        }
    }

    /// The application's numbers for those in a NACK that can still be repaired, oldest first.
    /// `None` if the stream is not ours.
    pub(crate) fn translate_nack(
        &mut self,
        now: Instant,
        ssrc: u32,
        lost: impl Iterator<Item = u16>,
    ) -> Option<Vec<u16>> {
        let (lane, flow) = self.primary_route(ssrc)?;
        self.history.update_streams();
        Some(self.lanes[lane].on_nack(now, flow, lost, &self.history))
    }

    pub(crate) fn end_rtcp(&mut self, now: Instant) {
        if self.liveness.condition() == Condition::Fallback {
            let lanes = || self.lanes.iter();
            let load = Load {
                estimate: self.estimate(),
                offered: lanes().map(Lane::offered).sum(),
                floors: lanes().map(Lane::admitted_floors).sum(),
                sent: lanes().map(Lane::sent_total).sum(),
            };
            let (rate, fresh) = self.fallback.steer(now, load);
            self.lanes.iter_mut().for_each(|lane| lane.scale(rate / load.estimate));
            if let Some(lane) = Lane::reference(&self.lanes).filter(|_| fresh) {
                let (loss, rate) = (self.fallback.loss, self.fallback.send_rate);
                self.liveness.congestion.on_loss(now, loss, rate, lane.path.rtt());
            }
            self.allocate();
        }
        self.release(now);
    }
}
