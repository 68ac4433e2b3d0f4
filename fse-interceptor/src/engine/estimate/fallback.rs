//! The rate without transport feedback, from receiver reports and REMB (GCC draft, section 6).

use std::time::Instant;

use fse_core::{Bitrate, DataSize};

use super::tuning::{BLIND_GROWTH, BURST_ROOM, HOLDING_LOSS, REMB_LIFETIME, REPORT_INTERVAL};
use crate::engine::feedback::{HeavyLoss, Tally};

/// The connection as it stands. Rates are on the wire.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sending {
    pub(crate) estimate: Bitrate,
    /// What the flows hand in, and the sum of their minimums.
    pub(crate) offered: Bitrate,
    pub(crate) floors: Bitrate,
    /// All that has been sent.
    pub(crate) sent: DataSize,
}

#[derive(Debug, Default)]
pub(crate) struct Fallback {
    remb: Option<(Instant, Bitrate)>,
    /// Reported since the last step.
    reported: Tally,
    last_step: Option<(Instant, DataSize)>,
    heavy: HeavyLoss,
    /// As of the last step.
    pub(crate) loss: f64,
    pub(crate) send_rate: Bitrate,
    /// How fast packets may leave. The estimate is only a guess here, so a stream that ignores it
    /// is not held back until loss shows a limit.
    pub(crate) pace: Option<Bitrate>,
}

impl Fallback {
    pub(crate) fn on_loss(&mut self, tally: Tally) {
        self.reported.add(tally);
    }

    pub(crate) fn on_remb(&mut self, now: Instant, rate: Bitrate) {
        self.remb = Some((now, rate));
    }

    /// The next estimate, and whether it rests on new reports of loss.
    pub(crate) fn steer(&mut self, now: Instant, sending: Sending) -> (Bitrate, bool) {
        let remb = self.remb.filter(|&(at, _)| now - at < REMB_LIFETIME).map(|(_, remb)| remb);
        let due = self.reported.packets > 0.0
            && self.last_step.is_none_or(|(last, _)| now - last >= REPORT_INTERVAL.start);
        let next = if due { self.step(now, sending, remb) } else { sending.estimate };
        (next.min(remb.unwrap_or(Bitrate::MAX)), due)
    }

    fn step(&mut self, now: Instant, sending: Sending, remb: Option<Bitrate>) -> Bitrate {
        let rate = sending.estimate;
        let tally = std::mem::take(&mut self.reported);
        let last = self
            .last_step
            .replace((now, sending.sent))
            .filter(|&(at, _)| now - at < REPORT_INTERVAL.end);
        self.send_rate =
            last.map_or(sending.offered, |(at, sent)| (sending.sent - sent) / (now - at));
        self.loss = tally.loss();
        self.heavy.on_report(now, tally, self.send_rate, sending.floors);
        let loss = self.loss - self.heavy.inherent();
        if loss > HOLDING_LOSS.end {
            let pace = self.pace.unwrap_or(Bitrate::MAX).min(self.send_rate * BURST_ROOM);
            self.pace = Some((pace * (1.0 - loss).max(0.5)).max(sending.floors));
            rate * (1.0 - 0.5 * loss)
        } else if loss < HOLDING_LOSS.start {
            self.pace = self.pace.map(|pace| pace.max(rate) * BLIND_GROWTH.0);
            remb.unwrap_or(rate * BLIND_GROWTH.0).min(sending.offered * BLIND_GROWTH.1).max(rate)
        } else {
            rate
        }
    }
}
