//! The arrival-time Kalman filter (section 5.3), in milliseconds.

use std::collections::VecDeque;

use crate::Config;
use crate::groups::Variation;

/// K, which the draft leaves open: over how many groups f_max is taken.
const RATE_HISTORY: usize = 60;

#[derive(Clone, Debug)]
pub(crate) struct ArrivalFilter {
    m_hat: f64,
    e: f64,
    var_v_hat: f64,
    departures: VecDeque<f64>,
}

impl ArrivalFilter {
    pub(crate) fn new(config: &Config) -> Self {
        Self { m_hat: 0.0, e: config.initial_error, var_v_hat: 1.0, departures: VecDeque::new() }
    }

    /// Returns m_hat(i).
    pub(crate) fn update(&mut self, step: Variation, config: &Config) -> f64 {
        if self.departures.len() == RATE_HISTORY {
            self.departures.pop_front();
        }
        self.departures.push_back(step.departure);
        let f_max = 1.0 / self.departures.iter().copied().fold(f64::INFINITY, f64::min);
        let alpha = (1.0 - config.chi).powf(30.0 / (1000.0 * f_max));

        let z = step.d() - self.m_hat;
        let bounded = z.min(3.0 * self.var_v_hat.sqrt());
        self.var_v_hat = (alpha * self.var_v_hat + (1.0 - alpha) * bounded * bounded).max(1.0);
        let k = (self.e + config.q) / (self.var_v_hat + self.e + config.q);
        self.m_hat += z * k;
        self.e = (1.0 - k) * (self.e + config.q);
        self.m_hat
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_steps_match_the_equations() {
        let config = Config::draft02();
        let mut filter = ArrivalFilter::new(&config);
        // alpha = 0.99^0.6 = 0.993988, var = 1.018036, k = 0.101 / 1.119036.
        let m = filter.update(Variation { departure: 20.0, arrival: 22.0 }, &config);
        assert!((m - 0.180_512).abs() < 1e-5, "{m}");
        // z = 29.819488 enters the variance as 3 sigma: var = 1.067000, k = 0.092884 / 1.159884.
        let m = filter.update(Variation { departure: 40.0, arrival: 70.0 }, &config);
        assert!((m - 2.568_47).abs() < 1e-4, "{m}");
    }
}
