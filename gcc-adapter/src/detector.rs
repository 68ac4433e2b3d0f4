//! The over-use detector and its adaptive threshold (section 5.4), in milliseconds.

use crate::Config;
use crate::groups::millis;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Usage {
    #[default]
    Normal,
    Over,
    Under,
}

#[derive(Clone, Debug)]
pub(crate) struct Detector {
    del_var_th: f64,
    m_prev: f64,
    /// For how long the estimate has been above the threshold.
    above_for: Option<f64>,
}

impl Detector {
    pub(crate) fn new(config: &Config) -> Self {
        Self { del_var_th: millis(config.initial_threshold), m_prev: 0.0, above_for: None }
    }

    /// `elapsed` is t(i) - t(i-1).
    pub(crate) fn update(&mut self, m: f64, elapsed: f64, config: &Config) -> Usage {
        let excess = m.abs() - self.del_var_th;
        if excess <= 15.0 {
            let k = if excess < 0.0 { config.k_down } else { config.k_up };
            // After a long gap the threshold may reach the estimate, but not pass it.
            self.del_var_th = (self.del_var_th + (elapsed * k).min(1.0) * excess).clamp(6.0, 600.0);
        }
        let rising = m >= std::mem::replace(&mut self.m_prev, m);
        self.above_for =
            (m > self.del_var_th).then(|| self.above_for.map_or(0.0, |time| time + elapsed));
        match self.above_for {
            Some(time) if rising && time >= millis(config.overuse_time) => Usage::Over,
            _ if m < -self.del_var_th => Usage::Under,
            _ => Usage::Normal,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Usage::*;
    use super::*;

    fn run(estimates: &[f64]) -> (Vec<Usage>, f64) {
        let config = Config::draft02();
        let mut detector = Detector::new(&config);
        let usage = estimates.iter().map(|&m| detector.update(m, 5.0, &config)).collect();
        (usage, (detector.del_var_th * 1e6).round() / 1e6)
    }

    #[test]
    fn over_use_needs_10_ms_above_the_threshold_and_no_fall() {
        assert_eq!(
            run(&[20.0, 21.0, 22.0, 21.0, 21.0, 0.0, -20.0]).0,
            [Normal, Normal, Over, Normal, Over, Normal, Under]
        );
    }

    #[test]
    fn the_threshold_rises_fast_falls_slowly_and_ignores_spikes() {
        assert_eq!(run(&[22.5]).1, 13.0);
        assert_eq!(run(&[-2.5]).1, 12.491);
        assert_eq!(run(&[28.0]).1, 12.5);
        assert_eq!(run(&[0.0; 2000]).1, 6.0);
    }
}
