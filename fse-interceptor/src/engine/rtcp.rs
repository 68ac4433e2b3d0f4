//! The engine's inputs from RTCP. A binding wraps each compound packet in `begin_rtcp` and
//! `end_rtcp`.

use std::time::Instant;

use fse_core::Bitrate;

use super::connection::Engine;
use super::estimate::Sending;
use super::feedback::{Condition, Status};
use super::packet::RtpPacket;
use super::pipeline::Pipeline;
use super::send::Circumstances;
use crate::Feedback;
use crate::recording::format::Event;

impl<P: RtpPacket> Engine<P> {
    /// Starts a compound RTCP packet. Returns the time to pass with each of its parts.
    pub(crate) fn begin_rtcp(&mut self, now: Instant) -> Instant {
        let now = self.advance(now, Event::BeginRtcp);
        self.feedback.begin_datagram(now);
        self.heard = Some(now);
        now
    }

    /// Whether a TWCC report for `count` transport numbers from `base` on is worth unpacking.
    pub(crate) fn admit_twcc(&mut self, base: u16, count: u16) -> bool {
        self.feedback.admit_twcc(base, count).inspect_err(|why| self.on_malformed(why)).is_ok()
    }

    /// Reads a TWCC report: statuses for consecutive transport numbers, from `base` on.
    pub(crate) fn on_twcc(
        &mut self,
        now: Instant,
        base: u16,
        statuses: impl Iterator<Item = Status>,
    ) {
        match &mut self.recorder {
            None => self.feedback.read_twcc(base, statuses),
            Some(recorder) => recorder.on_twcc(base, statuses, &mut self.feedback),
        }
        self.finish_report(now, Feedback::Twcc);
    }

    /// Reads an RFC 8888 report: statuses by SSRC and RTP sequence number.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn on_rfc8888(
        &mut self,
        now: Instant,
        statuses: impl Iterator<Item = (u32, u16, Status)>,
    ) {
        match &mut self.recorder {
            None => self.feedback.read_rfc8888(statuses),
            Some(recorder) => recorder.on_rfc8888(statuses, &mut self.feedback),
        }
        self.finish_report(now, Feedback::Rfc8888);
    }

    pub(crate) fn on_malformed(&mut self, reason: &'static str) {
        self.record(&Event::Malformed);
        tracing::debug!(reason, "dropped a feedback report");
        self.feedback.malformed_reports += 1;
        self.control.publish(|stats| stats.malformed_reports = self.feedback.malformed_reports);
    }

    fn finish_report(&mut self, now: Instant, format: Feedback) {
        let pipelines = &mut self.pipelines;
        let before = self.feedback.finish_report(now, format, |record, outcome| {
            if let Ok(at) = pipelines.binary_search_by_key(&record.pipeline, |it| it.id) {
                pipelines[at].note(now, record, outcome);
            }
        });
        let Some(before) = before else { return };
        for pipeline in &mut self.pipelines {
            pipeline.round(now, before == Condition::Silent);
        }
        self.allocate();
        for pipeline in &mut self.pipelines {
            pipeline.repair_unasked(now, &mut self.feedback.history);
        }
    }

    /// Reads one report block of a sender or receiver report.
    pub(crate) fn on_reception_report(
        &mut self,
        now: Instant,
        ssrc: u32,
        loss: f64,
        highest_sequence: u32,
    ) {
        let Some((pipeline, flow)) = self.primary_route(ssrc) else { return };
        self.record(&Event::ReceptionReport { ssrc, loss, highest_sequence });
        let flow = &mut self.pipelines[pipeline].pacer.flows[flow];
        let Some(reception) = flow.on_reception_report(highest_sequence, loss) else { return };
        if let Some(stalled) = reception.stalled {
            self.feedback.liveness.on_reception_report(now, stalled);
        }
        if reception.stalled.unwrap_or(0) == 0 && self.feedback.condition() == Condition::Fallback {
            self.fallback.on_loss(reception.tally);
            let history = &mut self.feedback.history;
            history.update_streams();
            let age = |number| Some(now - history.get(history.stream(ssrc)?.get(number)?)?.sent);
            let highest = highest_sequence as u16;
            self.fallback.on_ages(age(highest), age(highest.wrapping_add(1)).unwrap_or_default());
        }
    }

    pub(crate) fn on_remb(&mut self, now: Instant, rate: Bitrate) {
        self.record(&Event::Remb(rate.as_bps()));
        self.fallback.on_remb(now, rate);
    }

    pub(crate) fn on_key_frame_request(&mut self, ssrc: u32) {
        if let Some((pipeline, flow)) = self.primary_route(ssrc) {
            self.record(&Event::KeyFrameRequest { ssrc });
            self.pipelines[pipeline].allocator.flows[flow].shared.request_key_frame();
        }
    }

    /// Maps a NACK's sequence numbers back to the application's, oldest first, leaving out those
    /// that can no longer be repaired. `None` if the SSRC belongs to no flow.
    pub(crate) fn translate_nack(
        &mut self,
        now: Instant,
        ssrc: u32,
        lost: impl Iterator<Item = u16>,
    ) -> Option<Vec<u16>> {
        let (pipeline, flow) = self.primary_route(ssrc)?;
        let lost: Vec<_> = lost.collect();
        self.record(&Event::Nack { ssrc, lost: lost[..].into() });
        self.feedback.history.update_streams();
        let Pipeline { pacer, estimator, .. } = &mut self.pipelines[pipeline];
        let (history, path) = (&self.feedback.history, &estimator.link.path);
        Some(pacer.on_nack(flow, &lost, Circumstances { now, history, path }))
    }

    pub(crate) fn end_rtcp(&mut self, now: Instant) {
        self.record(&Event::EndRtcp);
        if self.feedback.condition() == Condition::Fallback {
            self.follow_receiver_reports(now);
        }
        self.release(now);
    }

    /// Sets the estimate without the controllers, which have no transport feedback to work on.
    fn follow_receiver_reports(&mut self, now: Instant) {
        let allocators = || self.pipelines.iter().map(|pipeline| &pipeline.allocator);
        let sending = Sending {
            estimate: self.estimate(),
            offered: allocators().map(|allocator| allocator.offered()).sum(),
            floors: allocators().map(|allocator| allocator.floors()).sum(),
            frames: allocators().map(|allocator| allocator.largest_frames()).sum(),
            sent: self.pipelines.iter().map(|it| it.deliveries.sent()).sum(),
        };
        let (rate, fresh) = self.fallback.steer(now, sending);
        for Pipeline { allocator, estimator, breaker, .. } in &mut self.pipelines {
            if fresh {
                let sent = self.fallback.send_rate * (allocator.estimate() / sending.estimate);
                breaker.on_loss(now, self.fallback.loss, sent, estimator.link.path.rtt());
            }
            let scaled = allocator.estimate() * (rate / sending.estimate);
            allocator.set_estimate(scaled.max(allocator.floors()));
        }
        self.allocate();
    }
}
