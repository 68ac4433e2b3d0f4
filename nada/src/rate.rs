//! The sender side (RFC 8698, sections 4.3 and 5.2). Bare times are seconds, bare rates bit/s.

use std::ops::RangeInclusive;

use fse_core::{Bitrate, Controller, DataSize, Error, FlowContext, Path, Report, Shaping};

use crate::{Config, NadaObserver};

/// RMIN of table 2, where r_ref starts unless it is set.
const DEFAULT_START: Bitrate = Bitrate::kbps(150);
/// Section 4.3, for a flow that names no maximum.
const DEFAULT_RMAX: Bitrate = Bitrate::mbps(3);
/// Equations 11 and 12.
const MAX_SHAPING: f64 = 0.05;

/// Tuned: the XREF at which a flow rests at exactly the path's target delay.
const NEUTRAL_XREF: f64 = 0.010;
/// Tuned: TAU in response times. Below about one, equation 7 oscillates.
const TAU_PER_RESPONSE: f64 = 1.25;

/// One flow's NADA controller. Its rate is the RFC's r_ref.
#[derive(Clone, Debug)]
pub struct Nada {
    config: Config,
    r_ref: Bitrate,
}

impl Nada {
    /// A controller with these parameters, if they are valid.
    pub fn new(config: Config) -> Result<Self, Error> {
        config.validate()?;
        Ok(Self::unchecked(config))
    }

    /// A controller that follows the RFC to the letter.
    pub fn rfc8698() -> Self {
        Self::unchecked(Config::rfc8698())
    }

    fn unchecked(config: Config) -> Self {
        Self { r_ref: config.rmin.unwrap_or(DEFAULT_START), config }
    }

    /// Equations 3 and 4.
    fn ramp_up(&self, signal: &NadaObserver, path: &Path, flow: &FlowContext) -> Bitrate {
        let config = &self.config;
        let delay =
            path.rtt().as_secs_f64() + config.delta.as_secs_f64() + config.dfilt.as_secs_f64();
        let gamma = config.qbound.as_secs_f64() / delay;
        let r_recv = signal.measured.r_recv * flow.fraction;
        self.r_ref.max(r_recv * (1.0 + gamma.min(config.gamma_max)))
    }

    /// Equations 5 to 7.
    fn gradual(&self, signal: &NadaObserver, path: &Path, flow: &FlowContext) -> Bitrate {
        let config = &self.config;
        let r_ref = self.r_ref.as_bps_f64().max(1.0);
        let (mut tau, mut delta) = (config.tau.as_secs_f64(), signal.delta.as_secs_f64());
        let xref = config.prio * config.xref.as_secs_f64();
        let x_rest = if config.literal {
            // With PRIO scaled by the share, a group rests at the queue of one flow.
            flow.fraction * xref * self.rate_limits(flow).end().as_bps_f64() / r_ref
        } else {
            tau = tau.max(TAU_PER_RESPONSE * path.response_time().as_secs_f64());
            delta = delta.min(tau);
            path.target_delay().as_secs_f64() * xref / NEUTRAL_XREF
        };
        let x_offset = signal.x_curr - x_rest;
        let x_diff = signal.x_curr - signal.x_prev;
        let step = config.kappa * (delta / tau) * (x_offset / tau)
            + config.kappa * config.eta * (x_diff / tau);
        let step = if config.literal { step } else { step.clamp(-config.gamma_max, 0.5) };
        Bitrate::saturating_from_bps(r_ref * (1.0 - step))
    }
}

impl Default for Nada {
    fn default() -> Self {
        Self::unchecked(Config::tuned())
    }
}

impl Controller for Nada {
    type Observer = NadaObserver;

    fn observer(&self) -> NadaObserver {
        NadaObserver::new(&self.config)
    }

    fn update(
        &mut self,
        signal: &NadaObserver,
        report: &Report<'_>,
        flow: &FlowContext,
    ) -> Bitrate {
        let path = report.path;
        let r_ref = match (signal.measured.ramp_up, self.config.literal) {
            (true, true) => self.ramp_up(signal, path, flow),
            (true, false) => self.ramp_up(signal, path, flow).max(self.gradual(signal, path, flow)),
            (false, _) => self.gradual(signal, path, flow),
        };
        // Equations 8 and 9.
        let (rmin, rmax) = self.rate_limits(flow).into_inner();
        self.r_ref = r_ref.clamp(rmin, rmax);
        self.r_ref
    }

    fn rate(&self) -> Bitrate {
        self.r_ref
    }

    fn set_rate(&mut self, rate: Bitrate) {
        self.r_ref = rate;
    }

    /// r_vin and r_send, by equations 11 to 14.
    fn shape(&self, buffer_len: DataSize, flow: &FlowContext) -> Shaping {
        let r_diff = |beta: f64| {
            Bitrate::saturating_from_bps(beta * buffer_len.as_bits_f64() * self.config.fps)
                .min(self.r_ref * MAX_SHAPING)
        };
        let (rmin, rmax) = self.rate_limits(flow).into_inner();
        // The FSE may have written back a rate outside the limits, so each gets both.
        let r_vin = (self.r_ref - r_diff(self.config.beta_v)).clamp(rmin, rmax);
        let r_send = (self.r_ref + r_diff(self.config.beta_s)).clamp(rmin, rmax);
        Shaping::new(r_vin, r_send)
    }

    /// RMIN and RMAX.
    fn rate_limits(&self, flow: &FlowContext) -> RangeInclusive<Bitrate> {
        let rmin = self.config.rmin.unwrap_or(flow.min);
        let unlimited = self.config.literal && flow.max == Bitrate::MAX;
        let rmax = self.config.rmax.unwrap_or(if unlimited { DEFAULT_RMAX } else { flow.max });
        rmin..=rmax.max(rmin)
    }

    fn accepts_assistance(&self) -> bool {
        !self.config.literal
    }

    fn responds_to_ecn(&self) -> bool {
        true
    }
}
