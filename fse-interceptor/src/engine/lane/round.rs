//! One report, one round: path signals, every CC_R, one FSE update.

use std::time::Instant;

use fse_core::{Bitrate, DataSize, Outcome, PacketFeedback};

use super::Lane;
use crate::engine::RtpPacket;
use crate::engine::governor::Situation;
use crate::engine::history::Record;

impl<P: RtpPacket> Lane<P> {
    /// Adds a packet to the coming round.
    ///
    /// Bytes that no report covers (lost reports, audio without the extension, repeats) count as
    /// delivered with the next arrival, so that they read neither as loss nor as a slower link.
    #[inline]
    pub(in crate::engine) fn note(&mut self, record: &Record, outcome: Outcome) {
        let own = DataSize::bytes(record.size.into());
        let is_newest = record.lane_total > self.answered_total;
        if is_newest {
            self.unaccounted += record.lane_total - self.answered_total - own;
            self.answered_total = record.lane_total;
        }
        let size = match outcome {
            Outcome::Lost | Outcome::Late => own,
            _ if is_newest => own + std::mem::take(&mut self.unaccounted),
            _ => DataSize::ZERO,
        };
        self.news.push(PacketFeedback::new(record.sent, size, outcome));
    }

    pub(in crate::engine) fn round(&mut self, now: Instant, after_silence: bool) {
        if after_silence {
            // What an outage swallowed says nothing of the link that has come back.
            self.news.retain(|packet| packet.outcome != Outcome::Lost);
            self.governor.on_silence_end(now, &self.path);
        }
        if self.news.is_empty() {
            return;
        }
        self.has_feedback = true;
        if let Some(grouped) = &self.grouped {
            grouped.membership.on_feedback(now, &self.news);
        }
        let situation = Situation {
            rate: self.estimate(),
            floors: self.admitted_floors(),
            in_flight: self.in_flight(),
            application_limited: self.is_application_limited(),
            layers_only: self.has_only_layers(),
        };

        let report = self.path.on_feedback(now, &self.news);
        for (algorithm, observer) in &mut self.observers {
            observer.observe(&report);
            for flow in self.flows.iter_mut().filter(|flow| flow.algorithm == *algorithm) {
                flow.cc_r = match flow.fse_r {
                    Bitrate::ZERO => Bitrate::ZERO,
                    _ => flow.controller.calculate(observer.as_ref(), &report, &flow.context),
                };
            }
        }
        let rates = self
            .flows
            .iter()
            .filter(|flow| flow.fse_r > Bitrate::ZERO)
            .map(|flow| (flow.id, flow.cc_r));
        let updated = self.group.update(now, report.path.rtt(), rates);
        debug_assert!(updated.is_ok());

        let proposed = self.group.aggregate();
        let rate = match self.assisted {
            true => self.governor.steer(now, &self.news, &mut self.path, &situation, proposed),
            false => proposed,
        };
        if rate != proposed {
            self.group.set_aggregate(rate);
        }
        tracing::trace!(lane = self.id, %proposed, %rate, queue = ?self.path.queuing_delay(), target = ?self.path.target_delay(), "round");
        self.news.clear();
    }

    /// The floors of the flows that are not suspended.
    pub(super) fn admitted_floors(&self) -> Bitrate {
        let admitted = self.group.entries().iter().filter(|entry| entry.share() > Bitrate::ZERO);
        admitted.map(|entry| entry.demand().min()).sum()
    }
}
