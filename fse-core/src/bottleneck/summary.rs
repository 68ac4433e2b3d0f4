//! One path's summary statistics (RFC 8382, sections 3.2 and 4.1). Bare times are seconds.

use std::collections::VecDeque;

/// The values of section 2.2. The RFC gives none for p_l.
pub(super) const T: f64 = 0.35;
const N: usize = 50;
const M: usize = 30;
const F: usize = 20;
const P_L: f64 = 0.1;
const P_V: f64 = 0.7;
const P_F: f64 = 0.1;
const P_S: f64 = 0.15;
const P_D: f64 = 0.1;
/// The RFC has 0.1, but flows that pace their frames meet a short queue at different phases.
const P_MAD: f64 = 0.3;
/// The RFC knows a bottleneck by a queue that is mostly full, and a delay-based sender keeps it
/// mostly empty. Here a path has one if its delay varies by more than the feedback's resolution.
const MIN_VAR: f64 = 0.000_5;

/// The sums over one T.
#[derive(Clone, Copy, Debug, Default)]
struct Interval {
    samples: f64,
    owd: f64,
    lost: f64,
    skew_base: f64,
    var_base: f64,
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
    skew_est: f64,
    var_est: f64,
    freq_est: f64,
    pkt_loss: f64,
}

impl Summary {
    /// `owd` is `None` for a packet that was lost.
    pub(super) fn add(&mut self, sent: f64, owd: Option<f64>) {
        let number = (sent / T) as u64;
        if number > self.number.saturating_add(M as u64) {
            *self = Self { number, ..Self::default() };
        } else if number > self.number {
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
        self.skew_est = self.weighted(|t| t.skew_base);
        self.var_est = self.weighted(|t| t.var_base);

        let mean = interval.owd / interval.samples;
        if let Some((mean_delay, _)) = self.means
            && (mean - mean_delay).abs() > P_V * self.var_est
        {
            let above = mean > mean_delay;
            self.closed[0].crossed =
                self.above.replace(above) == Some(!above) && self.at_bottleneck();
        }
        self.freq_est = self.closed.iter().filter(|t| t.crossed).count() as f64 / N as f64;
        let recent = self.closed.iter().take(M).map(|t| t.owd / t.samples);
        self.means = Some((recent.clone().sum::<f64>() / recent.len() as f64, mean));
    }

    /// Per sample over the last M intervals, with weights that fall after the first F (section 4.1).
    fn weighted(&self, base: impl Fn(&Interval) -> f64) -> f64 {
        let terms = self.closed.iter().take(M).enumerate().map(|(age, interval)| {
            let weight = (M - age).min(M - F + 1) as f64;
            (weight * base(interval), weight * interval.samples)
        });
        let (sum, samples) = terms.fold((0.0, 0.0), |sum, term| (sum.0 + term.0, sum.1 + term.1));
        sum / samples.max(1.0)
    }

    fn at_bottleneck(&self) -> bool {
        self.var_est > MIN_VAR || self.pkt_loss > P_L
    }

    /// The tests of section 3.3.1.
    pub(super) fn resembles(&self, other: &Self) -> bool {
        let near = |a: f64, b: f64, limit: f64| (a - b).abs() < limit;
        let loss = self.pkt_loss.max(other.pkt_loss);
        self.at_bottleneck()
            && other.at_bottleneck()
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
    fn skew_tells_a_queue_that_is_mostly_full_from_one_that_is_mostly_empty() {
        // The mean is 80 ms: eight samples are 20 ms above it, and two are 80 ms below.
        let full = summary(|_, packet| Some(if packet < 8 { 0.1 } else { 0.0 }));
        assert_near(figures(&full), [-0.6, 0.032, 0.0, 0.0]);
        let empty = summary(|_, packet| Some(if packet < 8 { 0.0 } else { 0.1 }));
        assert_near(figures(&empty), [0.6, 0.032, 0.0, 0.0]);
        assert!(full.resembles(&full) && empty.resembles(&empty) && !full.resembles(&empty));
    }

    #[test]
    fn paths_differ_by_the_size_of_their_swings_and_a_flat_one_has_no_bottleneck() {
        let swing = |size: f64| summary(move |_, packet| Some(size * f64::from(packet % 2)));
        let alike = [(0.01, 0.013), (0.01, 0.015), (0.0009, 0.0009)]
            .map(|(a, b)| swing(a).resembles(&swing(b)));
        assert_eq!(alike, [true, false, false]);
    }

    #[test]
    fn a_square_wave_crosses_its_mean_twice_a_period() {
        let wave = |half: u32, size: f64| {
            summary(move |interval, _| Some(f64::from(interval / half % 2) * size))
        };
        let (slow, fast) = (wave(5, 0.1), wave(1, 0.02));
        assert!(
            (slow.freq_est - 0.2).abs() < 1e-9 && (slow.var_est - 0.02).abs() < 0.002,
            "{slow:?}"
        );
        assert!(slow.resembles(&slow) && !slow.resembles(&fast));
    }

    #[test]
    fn weights_are_even_for_20_intervals_and_then_fall_to_one() {
        let mut summary = summary(|_, _| Some(0.0));
        // The weights sum to 20 * 11 + 55, for ten samples each.
        let weights = [0, 19, 20, 29, 30].map(|age| {
            summary
                .closed
                .iter_mut()
                .zip(0..)
                .for_each(|(t, at)| t.var_base = f64::from(at == age));
            (summary.weighted(|t| t.var_base) * 2750.0).round()
        });
        assert_eq!((weights, summary.closed.len()), ([11.0, 11.0, 10.0, 1.0, 0.0], N));
    }

    #[test]
    fn a_long_pause_starts_afresh() {
        for (pause, kept) in [(30.0, N), (31.0, 0), (99.0, 0)] {
            let mut summary = summary(|_, _| Some(0.0));
            (0..2).for_each(|_| summary.add(T * (199.5 + pause), Some(0.0)));
            assert_eq!(summary.closed.len(), kept);
        }
    }

    #[test]
    fn a_wobble_within_the_variability_is_no_crossing() {
        let wobble = summary(|interval, packet| {
            Some(0.05 + 0.02 * f64::from(packet % 2) + 0.001 * f64::from(interval % 2))
        });
        assert!(wobble.at_bottleneck() && wobble.freq_est == 0.0, "{wobble:?}");
    }

    #[test]
    fn heavy_loss_shows_a_bottleneck_without_delay() {
        assert!(summary(|_, packet| (packet >= 2).then_some(0.0)).at_bottleneck());
    }

    #[test]
    fn heavy_loss_separates_paths() {
        let lossy = |lost| {
            summary(move |_, packet| (packet >= lost).then_some(0.01 * f64::from(packet % 2)))
        };
        let (two, four) = (lossy(2), lossy(4));
        assert_near(figures(&two), [0.0, 0.005, 0.0, 0.2]);
        assert!(two.resembles(&two) && !two.resembles(&four));
    }
}
