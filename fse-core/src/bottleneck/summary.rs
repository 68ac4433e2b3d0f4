//! One path's summary statistics (RFC 8382, sections 3.2 and 4). Bare times are seconds.

use std::collections::VecDeque;

/// The values of section 2.2. The RFC gives none for p_l.
pub(super) const T: f64 = 0.35;
const N: usize = 50;
const M: usize = 30;
const F: usize = 20;
const C_S: f64 = 0.1;
const C_H: f64 = 0.3;
const P_L: f64 = 0.1;
const P_V: f64 = 0.7;
const P_F: f64 = 0.1;
const P_MAD: f64 = 0.1;
const P_S: f64 = 0.15;
const P_D: f64 = 0.1;

/// The sums over one T.
#[derive(Clone, Copy, Debug, Default)]
struct Interval {
    samples: f64,
    owd: f64,
    lost: f64,
    skew_base: f64,
    var_base: f64,
    at_bottleneck: bool,
    crossed: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Summary {
    /// The number of the open interval.
    number: u64,
    open: Interval,
    /// The newest first.
    closed: VecDeque<Interval>,
    /// mean_delay, and E_T(OWD) of the last interval.
    means: Option<(f64, f64)>,
    above: Option<bool>,
    pub(super) skew_est: f64,
    pub(super) var_est: f64,
    pub(super) freq_est: f64,
    pub(super) pkt_loss: f64,
    /// PB.
    pub(super) at_bottleneck: bool,
}

impl Summary {
    /// `owd` is `None` for a packet that was lost.
    pub(super) fn add(&mut self, sent: f64, owd: Option<f64>) {
        let number = (sent / T) as u64;
        if number > self.number {
            self.close();
            self.number = number;
        }
        let Some(owd) = owd else { return self.open.lost += 1.0 };
        self.open.samples += 1.0;
        self.open.owd += owd;
        if let Some((mean_delay, last_mean)) = self.means {
            self.open.skew_base +=
                f64::from(i8::from(owd < mean_delay) - i8::from(owd > mean_delay));
            self.open.var_base += (owd - last_mean).abs();
        }
    }

    fn close(&mut self) {
        if self.open.samples == 0.0 {
            return;
        }
        let interval = std::mem::take(&mut self.open);
        self.closed.truncate(N - 1);
        self.closed.push_front(interval);
        let sum = |part: fn(&Interval) -> f64| self.closed.iter().map(part).sum::<f64>();
        self.pkt_loss = sum(|t| t.lost) / sum(|t| t.lost + t.samples);
        self.skew_est = self.weighted(|t| Some(t.skew_base));
        let limit = if self.at_bottleneck { C_H } else { C_S };
        self.at_bottleneck = self.skew_est < limit || self.pkt_loss > P_L;
        self.closed[0].at_bottleneck = self.at_bottleneck;
        self.var_est = self.weighted(|t| t.at_bottleneck.then_some(t.var_base));

        let mean = interval.owd / interval.samples;
        if let Some((mean_delay, _)) = self.means
            && (mean - mean_delay).abs() > P_V * self.var_est
        {
            let above = mean > mean_delay;
            self.closed[0].crossed =
                self.above.replace(above) == Some(!above) && self.at_bottleneck;
        }
        self.freq_est = self.closed.iter().filter(|t| t.crossed).count() as f64 / N as f64;
        let recent = self.closed.iter().take(M).map(|t| t.owd / t.samples);
        self.means = Some((recent.clone().sum::<f64>() / recent.len() as f64, mean));
    }

    /// Per sample over the last M intervals, with weights that fall after the first F (section 4.1).
    fn weighted(&self, base: impl Fn(&Interval) -> Option<f64>) -> f64 {
        let terms = self.closed.iter().take(M).enumerate().filter_map(|(age, interval)| {
            let weight = (M - age).min(M - F + 1) as f64;
            Some((weight * base(interval)?, weight * interval.samples))
        });
        let (sum, samples) = terms.fold((0.0, 0.0), |sum, term| (sum.0 + term.0, sum.1 + term.1));
        sum / samples.max(1.0)
    }

    /// The tests of section 3.3.1, with each threshold times `leniency`.
    pub(super) fn resembles(&self, other: &Self, leniency: f64) -> bool {
        let near = |a: f64, b: f64, limit: f64| (a - b).abs() < limit * leniency;
        let loss = self.pkt_loss.max(other.pkt_loss);
        self.at_bottleneck
            && other.at_bottleneck
            && near(self.freq_est, other.freq_est, P_F)
            && near(self.var_est, other.var_est, P_MAD * self.var_est.max(other.var_est))
            && near(self.skew_est, other.skew_est, P_S)
            && (loss <= P_L || near(self.pkt_loss, other.pkt_loss, P_D * loss))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten packets in each of 200 intervals.
    fn summary(owd: impl Fn(u32, u32) -> Option<f64>) -> Summary {
        let mut summary = Summary::default();
        for (interval, packet) in
            (0..200).flat_map(|interval| (0..10).map(move |packet| (interval, packet)))
        {
            summary.add(
                T * (f64::from(interval) + 0.05 + 0.1 * f64::from(packet)),
                owd(interval, packet),
            );
        }
        summary
    }

    fn assert_near(found: [f64; 4], expected: [f64; 4]) {
        assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-9), "{found:?}");
    }

    fn figures(summary: &Summary) -> [f64; 4] {
        [summary.skew_est, summary.var_est, summary.freq_est, summary.pkt_loss]
    }

    #[test]
    fn a_queue_that_is_mostly_full_is_a_bottleneck_and_one_mostly_empty_is_not() {
        // The mean is 80 ms: eight samples are 20 ms above it, and two are 80 ms below.
        let full = summary(|_, packet| Some(if packet < 8 { 0.1 } else { 0.0 }));
        assert_near(figures(&full), [-0.6, 0.032, 0.0, 0.0]);
        let empty = summary(|_, packet| Some(if packet < 8 { 0.0 } else { 0.1 }));
        assert_near(figures(&empty), [0.6, 0.0, 0.0, 0.0]);
        assert!(
            full.resembles(&full, 1.0) && !empty.at_bottleneck && !full.resembles(&empty, 100.0)
        );
    }

    #[test]
    fn a_square_wave_crosses_its_mean_twice_a_period() {
        let wave = summary(|interval, _| Some(f64::from(interval / 5 % 2) * 0.1));
        assert!(
            (wave.freq_est - 0.2).abs() < 1e-9 && (wave.var_est - 0.02).abs() < 0.002,
            "{wave:?}"
        );
    }

    #[test]
    fn heavy_loss_is_a_bottleneck_and_separates_paths() {
        let lossy = |lost| {
            summary(move |_, packet| {
                (packet >= lost).then_some(if packet == 9 { 0.1 } else { 0.0 })
            })
        };
        let (two, three) = (lossy(2), lossy(3));
        assert!((two.pkt_loss - 0.2).abs() < 1e-9 && two.skew_est > C_H && two.at_bottleneck);
        assert!(
            two.resembles(&two, 2.0) && !two.resembles(&three, 2.0) && two.resembles(&three, 4.0)
        );
    }
}
