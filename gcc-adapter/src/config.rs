use std::time::Duration;

use fse_core::Error;

/// The parameters of the draft's table 1. Start from a profile and change its fields.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    pub(crate) literal: bool,
    /// Packets sent within this time form one group.
    pub burst_time: Duration,
    /// The variance of the state noise, in ms².
    pub q: f64,
    /// e(0): the first variance of the estimate's error, in ms².
    pub initial_error: f64,
    /// How fast the estimate of the measurement noise adapts.
    pub chi: f64,
    /// del_var_th(0): the first threshold.
    pub initial_threshold: Duration,
    /// overuse_time_th: how long the threshold must be passed to signal over-use.
    pub overuse_time: Duration,
    /// K_u: how fast the threshold rises, per ms.
    pub k_up: f64,
    /// K_d: how fast it falls, per ms.
    pub k_down: f64,
    /// T: the window for the incoming rate.
    pub rate_window: Duration,
    /// The fraction of the incoming rate that is kept on over-use.
    pub beta: f64,
}

impl Config {
    /// The draft's algorithm and values. Where it gives a range, chi is 0.01 and T is 0.5 s.
    pub fn draft02() -> Self {
        Self {
            literal: true,
            burst_time: Duration::from_millis(5),
            q: 1e-3,
            initial_error: 0.1,
            chi: 0.01,
            initial_threshold: Duration::from_micros(12_500),
            overuse_time: Duration::from_millis(10),
            k_up: 0.01,
            k_down: 0.000_18,
            rate_window: Duration::from_millis(500),
            beta: 0.85,
        }
    }

    /// The default. `docs/algorithms.md` in the repository gives each departure and its reason.
    pub fn tuned() -> Self {
        Self { literal: false, beta: 0.95, ..Self::draft02() }
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        for (name, value) in [("q", self.q), ("initial_error", self.initial_error)] {
            Error::check_parameter(name, value, 0.0..=1e6, "between 0 and 1000000")?;
        }
        for (name, value) in
            [("chi", self.chi), ("k_up", self.k_up), ("k_down", self.k_down), ("beta", self.beta)]
        {
            Error::check_parameter(name, value, f64::MIN_POSITIVE..1.0, "above 0 and below 1")?;
        }
        let window = self.rate_window.as_secs_f64();
        Error::check_parameter("rate_window", window, 0.05..=1.0, "between 50 ms and 1 s")
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::tuned()
    }
}
