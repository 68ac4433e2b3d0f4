//! One report, one round: path signals, every CC_R, one FSE update.

use std::time::Instant;

use fse_core::{Bitrate, DataSize, Outcome, PacketFeedback};

use super::Lane;
use crate::engine::RtpPacket;
use crate::engine::governor::Situation;
use crate::engine::heavy_loss::Tally;
use crate::engine::history::Record;

/// The most losses in a row that can be put down to the path's inherent loss.
const MAX_EXCUSABLE: f64 = 12.0;

impl<P: RtpPacket> Lane<P> {
    /// Adds a packet to the coming round.
    ///
    /// Bytes that no report covers (lost reports, audio without the extension, repeats) count as
    /// delivered with the next arrival, so that they read neither as loss nor as a slower link.
    #[inline]
    pub(in crate::engine) fn note(&mut self, now: Instant, record: &Record, outcome: Outcome) {
        let own = DataSize::bytes(record.size.into());
        let is_newest = record.lane_total > self.answered_total;
        if is_newest {
            self.unaccounted += record.lane_total - self.answered_total - own;
            self.answered_total = record.lane_total;
        }
        let lost = outcome == Outcome::Lost;
        if lost
            && let Some(flow) = self.flows.iter_mut().find(|it| it.track.media.ssrc == record.ssrc)
        {
            flow.on_lost(now, record.sent);
        }
        self.tally.add(Tally { packets: 1.0, lost: lost.into() });
        if lost && self.excusable >= 1.0 {
            self.excusable -= 1.0;
            self.unaccounted += own;
            return;
        }
        let size = match outcome {
            Outcome::Lost | Outcome::Late => own,
            _ if is_newest => own + std::mem::take(&mut self.unaccounted),
            _ => DataSize::ZERO,
        };
        self.news.push(PacketFeedback::new(record.sent, size, outcome));
    }

    pub(in crate::engine) fn round(&mut self, now: Instant, after_silence: bool) {
        let tally = std::mem::take(&mut self.tally);
        if self.assisted && !after_silence {
            self.weigh_loss(now, tally);
        }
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
            shares: self.group.entries().iter().map(|entry| entry.share()).sum(),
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

    fn weigh_loss(&mut self, now: Instant, tally: Tally) {
        let before = self.heavy_loss.inherent();
        self.heavy_loss.on_report(now, tally, self.estimate(), self.admitted_floors());
        let inherent = self.heavy_loss.inherent();
        if inherent > 0.0 && before == 0.0 {
            self.governor.forget_loss();
            self.excusable = f64::MAX;
        }
        let most = if inherent > 0.0 { MAX_EXCUSABLE + inherent * tally.packets } else { 0.0 };
        self.excusable = (self.excusable + inherent * tally.packets).min(most);
    }

    /// The floors of the flows that are not suspended.
    pub(in crate::engine) fn admitted_floors(&self) -> Bitrate {
        let admitted = self.group.entries().iter().filter(|entry| entry.share() > Bitrate::ZERO);
        admitted.map(|entry| entry.demand().min()).sum()
    }
}
