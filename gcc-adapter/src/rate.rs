//! The delay-based and loss-based rate controllers (sections 5.5 and 6).

use std::time::Duration;

use fse_core::{Bitrate, Controller, Error, FlowContext, Path, Report};

use crate::observer::State;
use crate::{Config, GccObserver};

const DEFAULT_START: Bitrate = Bitrate::kbps(300);
/// The draft's allowance for the detector, on top of the round trip.
const REACTION_TIME: Duration = Duration::from_millis(100);
/// Tuned: the least additive increase per response time, as a fraction of the rate. Half a packet
/// alone would take minutes to win back one decrease on a fast link.
const MIN_ADDITIVE: f64 = 0.004;

/// One flow's GCC controller. Its rate is the lesser of the draft's A_hat and As_hat.
#[derive(Clone, Debug)]
pub struct Gcc {
    config: Config,
    a_hat: Bitrate,
    /// As_hat, capped at A_hat. In the tuned profile the two are always the same.
    rate: Bitrate,
}

impl Gcc {
    /// A controller with these parameters, if they are valid.
    pub fn new(config: Config) -> Result<Self, Error> {
        config.validate()?;
        Ok(Self { config, a_hat: DEFAULT_START, rate: DEFAULT_START })
    }

    /// A controller that follows the draft to the letter.
    pub fn draft02() -> Self {
        Self { config: Config::draft02(), a_hat: DEFAULT_START, rate: DEFAULT_START }
    }

    fn delay_based(&self, signal: &GccObserver, rtt: Duration, fraction: f64) -> Bitrate {
        let r_hat = signal.r_hat.map(|r_hat| r_hat * fraction);
        let a_hat = match signal.state {
            State::Hold => self.a_hat,
            State::Decrease if self.config.literal => {
                r_hat.unwrap_or(self.a_hat) * self.config.beta
            }
            State::Decrease => {
                r_hat.map_or(self.a_hat, |r_hat| self.a_hat.min(r_hat * self.config.beta))
            }
            State::Increase if signal.converging => {
                self.a_hat + self.additive(signal.elapsed, rtt, fraction)
            }
            State::Increase => self.a_hat * 1.08_f64.powf(signal.elapsed.as_secs_f64().min(1.0)),
        };
        let bound = r_hat.map_or(Bitrate::MAX, |r_hat| r_hat * 1.5);
        // Tuned: a quiet sender stops growing, but keeps what it has learned.
        a_hat.min(if self.config.literal { bound } else { bound.max(self.a_hat) })
    }

    /// This flow's part of the step that one flow at the whole group's rate would take.
    fn additive(&self, elapsed: Duration, rtt: Duration, fraction: f64) -> Bitrate {
        let whole = self.a_hat.as_bps_f64() / fraction.max(1e-9);
        let bits_per_frame = whole / 30.0;
        let packet_bits = bits_per_frame / (bits_per_frame / (1200.0 * 8.0)).ceil().max(1.0);
        let responses = responses(elapsed, rtt);
        let step = if self.config.literal {
            (0.5 * responses * packet_bits).max(1000.0)
        } else {
            responses * (0.5 * packet_bits).max(MIN_ADDITIVE * whole)
        };
        Bitrate::saturating_from_bps(step * fraction)
    }

    fn loss_based(&self, signal: &GccObserver, path: &Path) -> Bitrate {
        let (p, rtt) = (signal.loss, path.rtt());
        let factor = match self.config.literal {
            true if p > 0.1 => 1.0 - 0.5 * p,
            true if p >= 0.02 => 1.0,
            true => 1.05,
            // Tuned: one cut per response time, however often reports come. The draft's band in
            // which the rate holds would keep a policer dropping up to a tenth for good.
            false if p > path.tolerated_loss().max(0.02) => {
                1.0 - 0.5 * p * responses(signal.elapsed, rtt)
            }
            false => return Bitrate::MAX,
        };
        self.rate * factor
    }
}

/// `elapsed` in response times, up to one.
fn responses(elapsed: Duration, rtt: Duration) -> f64 {
    elapsed.div_duration_f64(REACTION_TIME + rtt).min(1.0)
}

impl Default for Gcc {
    fn default() -> Self {
        Self { config: Config::tuned(), a_hat: DEFAULT_START, rate: DEFAULT_START }
    }
}

impl Controller for Gcc {
    type Observer = GccObserver;

    fn observer(&self) -> GccObserver {
        GccObserver::new(&self.config)
    }

    fn update(&mut self, signal: &GccObserver, report: &Report<'_>, flow: &FlowContext) -> Bitrate {
        let rtt = report.path.rtt();
        let limit = |rate: Bitrate| rate.min(flow.max).max(flow.min);
        let a_hat = limit(self.delay_based(signal, rtt, flow.fraction));
        self.rate = limit(a_hat.min(self.loss_based(signal, report.path)));
        self.a_hat = if self.config.literal { a_hat } else { self.rate };
        self.rate
    }

    fn rate(&self) -> Bitrate {
        self.rate
    }

    /// A_hat keeps its lead over As_hat. Without that, the rate would win a cut for loss back only
    /// at A_hat's 8% a second, and not at As_hat's 5% a report.
    fn set_rate(&mut self, rate: Bitrate) {
        let ahead = self.a_hat > self.rate && self.rate > Bitrate::ZERO;
        self.a_hat = if ahead { rate * (self.a_hat / self.rate) } else { rate };
        self.rate = rate;
    }

    fn accepts_assistance(&self) -> bool {
        !self.config.literal
    }

    fn responds_to_ecn(&self) -> bool {
        !self.config.literal
    }
}
