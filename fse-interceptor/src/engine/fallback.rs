//! The rate without transport feedback, from receiver reports and REMB (GCC draft, section 7).

use std::time::{Duration, Instant};

use fse_core::Bitrate;

/// Each stream has its own report; those within this time count as one.
const INTERVAL: Duration = Duration::from_millis(500);
const REMB_LIFETIME: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct Fallback {
    remb: Option<(Instant, Bitrate)>,
    loss_sum: f64,
    reports: f64,
    last_step: Option<Instant>,
    /// The mean loss at the last step.
    pub(super) loss: f64,
}

impl Fallback {
    pub(super) fn on_loss(&mut self, loss: f64) {
        self.loss_sum += loss;
        self.reports += 1.0;
    }

    pub(super) fn on_remb(&mut self, now: Instant, rate: Bitrate) {
        self.remb = Some((now, rate));
    }

    /// The next rate, given the present one and what the flows are sending.
    pub(super) fn steer(&mut self, now: Instant, rate: Bitrate, sending: Bitrate) -> Bitrate {
        let remb = self.remb.filter(|&(at, _)| now - at < REMB_LIFETIME).map(|(_, remb)| remb);
        let mut next = rate;
        if self.reports > 0.0 && self.last_step.is_none_or(|last| now - last >= INTERVAL) {
            self.last_step = Some(now);
            self.loss = std::mem::take(&mut self.loss_sum) / std::mem::take(&mut self.reports);
            if self.loss > 0.1 {
                next = rate * (1.0 - 0.5 * self.loss);
            } else if self.loss < 0.02 {
                next = remb.unwrap_or(rate * 1.08).min(sending * 1.5).max(rate);
            }
        }
        next.min(remb.unwrap_or(Bitrate::MAX))
    }
}
