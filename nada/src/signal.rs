//! The aggregate congestion signal, x_curr (RFC 8698, section 4.2). Bare times are seconds.

use std::time::{Duration, Instant};

use fse_core::{Observer, Report};

use crate::Config;
use crate::measurement::Measurement;
use crate::receiver::Receiver;

/// NADA's receiver side, run once per path at the sender.
#[derive(Clone, Debug)]
pub struct NadaObserver {
    config: Config,
    /// `None` in the tuned profile, which reads the shared path signals instead.
    receiver: Option<Receiver>,
    p_loss: f64,
    p_mark: f64,
    t_last: Option<Instant>,
    pub(crate) delta: Duration,
    pub(crate) measured: Measurement,
    pub(crate) x_curr: f64,
    pub(crate) x_prev: f64,
}

impl NadaObserver {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            config: config.clone(),
            receiver: config.literal.then(Receiver::default),
            p_loss: 0.0,
            p_mark: 0.0,
            t_last: None,
            delta: config.delta,
            measured: Measurement::default(),
            x_curr: 0.0,
            x_prev: 0.0,
        }
    }

    /// x_curr: queue, loss and marks as one equivalent delay.
    #[doc(hidden)]
    pub fn congestion(&self) -> Duration {
        Duration::try_from_secs_f64(self.x_curr).unwrap_or(Duration::MAX)
    }
}

impl Observer for NadaObserver {
    fn observe(&mut self, report: &Report<'_>) {
        let config = &self.config;
        self.measured = match &mut self.receiver {
            Some(receiver) => receiver.measure(report, config),
            None => from_path(report, config),
        };
        if let Some(t_last) = self.t_last.replace(report.now) {
            self.delta = report.now.saturating_duration_since(t_last);
        }
        // Equation 10.
        self.p_loss += config.alpha * (self.measured.loss - self.p_loss);
        self.p_mark += config.alpha * (self.measured.marked - self.p_mark);
        let p_loss = if config.literal {
            self.p_loss
        } else {
            (self.p_loss - report.path.tolerated_loss()).max(0.0)
        };
        // Equation 2.
        self.x_prev = self.x_curr;
        self.x_curr = self.measured.d_tilde
            + config.dmark.as_secs_f64() * (self.p_mark / config.pmrref).powi(2)
            + config.dloss.as_secs_f64() * (p_loss / config.plrref).powi(2);
    }
}

fn from_path(report: &Report<'_>, config: &Config) -> Measurement {
    let (path, window) = (report.path, report.path.window(config.logwin));
    Measurement {
        d_tilde: path.queuing_delay().as_secs_f64(),
        loss: window.loss,
        marked: window.marked,
        r_recv: window.delivery_rate,
        ramp_up: path.calm_for() > path.response_time() * 2
            && window.loss <= path.tolerated_loss()
            && window.marked == 0.0,
    }
}
