use std::time::Duration;

use fse_core::{Bitrate, Error};

/// The parameters of RFC 8698, table 2. Start from a profile and change its fields.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    pub(crate) literal: bool,
    /// PRIO: the flow's weight against flows in other groups. Within a group, priorities belong
    /// in the FSE.
    pub prio: f64,
    /// RMIN. `None` takes the flow's own minimum.
    pub rmin: Option<Bitrate>,
    /// RMAX. `None` takes the flow's own maximum. If it has none, the literal profile takes the
    /// 3 Mbit/s of section 4.3.
    pub rmax: Option<Bitrate>,
    /// XREF: the reference congestion level. The tuned profile rests at the path's target delay
    /// times this over 10 ms.
    pub xref: Duration,
    /// KAPPA: the gain of the gradual update.
    pub kappa: f64,
    /// ETA: the weight of the signal's change in the gradual update.
    pub eta: f64,
    /// TAU: the time scale of the gradual update. The tuned profile follows the path's response
    /// time, with this as the least.
    pub tau: Duration,
    /// DELTA: the expected time between reports.
    pub delta: Duration,
    /// LOGWIN: the window for loss, marks and the receiving rate.
    pub logwin: Duration,
    /// QEPS: the queue that ends accelerated ramp-up. The tuned profile asks the path instead.
    pub qeps: Duration,
    /// DFILT: the delay that filtering adds.
    pub dfilt: Duration,
    /// GAMMA_MAX: the largest step of accelerated ramp-up.
    pub gamma_max: f64,
    /// QBOUND: the most queue that accelerated ramp-up may cause.
    pub qbound: Duration,
    /// MULTILOSS: for how many loss intervals a loss keeps delay warped. Literal profile only.
    pub multiloss: f64,
    /// QTH: the queue above which delay is warped. Literal profile only.
    pub qth: Duration,
    /// LAMBDA: how steeply warped delay falls. Literal profile only.
    pub lambda: f64,
    /// PLRREF: the reference loss ratio.
    pub plrref: f64,
    /// PMRREF: the reference marking ratio.
    pub pmrref: f64,
    /// DLOSS: the penalty for loss at PLRREF.
    pub dloss: Duration,
    /// DMARK: the penalty for marks at PMRREF.
    pub dmark: Duration,
    /// FPS: the video's frame rate.
    pub fps: f64,
    /// BETA_S: how much a full rate-shaping buffer raises the sending rate.
    pub beta_s: f64,
    /// BETA_V: how much it lowers the encoder's target.
    pub beta_v: f64,
    /// ALPHA: the smoothing of the loss and marking ratios.
    pub alpha: f64,
}

impl Config {
    /// The RFC's algorithm and values.
    pub fn rfc8698() -> Self {
        let ms = Duration::from_millis;
        Self {
            literal: true,
            prio: 1.0,
            rmin: None,
            rmax: None,
            xref: ms(10),
            kappa: 0.5,
            eta: 2.0,
            tau: ms(500),
            delta: ms(100),
            logwin: ms(500),
            qeps: ms(10),
            dfilt: ms(120),
            gamma_max: 0.5,
            qbound: ms(50),
            multiloss: 7.0,
            qth: ms(50),
            lambda: 0.5,
            plrref: 0.01,
            pmrref: 0.01,
            dloss: ms(10),
            dmark: ms(2),
            fps: 30.0,
            beta_s: 0.1,
            beta_v: 0.1,
            alpha: 0.1,
        }
    }

    /// The default. `docs/algorithms.md` in the repository gives each departure and its reason.
    pub fn tuned() -> Self {
        Self {
            literal: false,
            tau: Duration::from_millis(200),
            plrref: 0.05,
            pmrref: 0.05,
            ..Self::rfc8698()
        }
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        if let (Some(min), Some(max)) = (self.rmin, self.rmax)
            && min > max
        {
            return Err(Error::Limits { min, max });
        }
        let positive = [("prio", self.prio), ("kappa", self.kappa), ("fps", self.fps)];
        for (name, value) in positive {
            Error::check_parameter(name, value, f64::MIN_POSITIVE.., "above zero")?;
        }
        let factors = [
            ("eta", self.eta),
            ("gamma_max", self.gamma_max),
            ("multiloss", self.multiloss),
            ("lambda", self.lambda),
            ("beta_s", self.beta_s),
            ("beta_v", self.beta_v),
        ];
        for (name, value) in factors {
            Error::check_parameter(name, value, 0.0.., "zero or more")?;
        }
        for (name, value) in
            [("plrref", self.plrref), ("pmrref", self.pmrref), ("alpha", self.alpha)]
        {
            Error::check_parameter(name, value, 1e-6..=1.0, "between 0.000001 and 1")?;
        }
        let times = [
            ("xref", self.xref),
            ("tau", self.tau),
            ("delta", self.delta),
            ("logwin", self.logwin),
            ("qth", self.qth),
        ];
        for (name, value) in times {
            Error::check_parameter(
                name,
                value.as_secs_f64(),
                1e-4..=60.0,
                "between 0.1 ms and 60 s",
            )?;
        }
        Ok(())
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::tuned()
    }
}
