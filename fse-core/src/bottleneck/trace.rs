//! A path's delay over the last few seconds, to lay beside another's. Bare times are seconds.

use std::collections::VecDeque;

/// A few frames, and more than the lag between two ways to one bottleneck is likely to be.
const BIN: f64 = 0.1;
const BINS: usize = 60;
/// In mean steps.
const CLIP: f64 = 0.6;
const MIN_STEPS: usize = 30;

#[derive(Clone, Debug, Default)]
pub(super) struct Trace {
    /// The number of the bin at the back, which is still open.
    newest: u64,
    /// The sum of the delays, and their count.
    bins: VecDeque<(f64, f64)>,
}

impl Trace {
    pub(super) fn add(&mut self, sent: f64, owd: f64) {
        let number = (sent / BIN) as u64;
        let opened = if self.bins.is_empty() { 1 } else { number.saturating_sub(self.newest) };
        self.bins.extend((0..opened.min(BINS as u64)).map(|_| (0.0, 0.0)));
        self.bins.drain(..self.bins.len().saturating_sub(BINS));
        self.newest = self.newest.max(number);
        if let Some((sum, count)) = self.bins.back_mut() {
            (*sum, *count) = (*sum + owd, *count + 1.0);
        }
    }

    /// How the mean delay changed from the bin before this one.
    fn step(&self, number: u64) -> Option<f64> {
        let mean = |number: u64| {
            let age = self.newest.checked_sub(number).filter(|&age| age > 0)?;
            let &(sum, count) = self.bins.iter().nth_back(usize::try_from(age).ok()?)?;
            (count > 0.0).then(|| sum / count)
        };
        Some(mean(number)? - mean(number.checked_sub(1)?)?)
    }

    /// How far the two delays rose and fell together up to `now`, from -1 to 1.
    pub(super) fn correlation(&self, other: &Self, now: f64) -> f64 {
        let last = (now / BIN) as u64;
        let steps = (last.saturating_sub(BINS as u64)..last)
            .filter_map(|number| Some((self.step(number)?, other.step(number)?)));
        let (count, size) = steps
            .clone()
            .fold((0, 0.0), |(count, size), (a, b)| (count + 1, size + a.abs() + b.abs()));
        if count < MIN_STEPS {
            return 0.0;
        }
        // One large swing, such as two senders' starts, must not outweigh the rest.
        let limit = CLIP * size / (2 * count) as f64;
        let clipped = steps.map(|(a, b)| (a.clamp(-limit, limit), b.clamp(-limit, limit)));
        let (ab, squares) =
            clipped.fold((0.0, 0.0), |(ab, squares), (a, b)| (ab + a * b, squares + a * a + b * b));
        // The same queue moves both by the same amount, so the scales are not made equal first.
        2.0 * ab / squares.max(f64::MIN_POSITIVE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A delay that goes up and down by `step` with each bin, from `samples` packets a bin.
    fn zigzag(step: f64, samples: u32) -> Trace {
        let mut trace = Trace::default();
        for bin in (0..100).flat_map(|bin| std::iter::repeat_n(bin, samples as usize)) {
            trace.add(BIN * (f64::from(bin) + 0.5), 3.0 + step * f64::from(bin % 2));
        }
        trace
    }

    #[test]
    fn steps_are_clipped_and_compared_at_their_true_size() {
        let with = |step| (zigzag(0.01, 1).correlation(&zigzag(step, 3), 9.95) * 1e3).round() / 1e3;
        // Steps of 10 and 2 ms are clipped at 0.6 * 6 ms: 2 * 3.6 * 2 / (3.6^2 + 2^2).
        assert_eq!([0.01, -0.01, 0.002, 0.0].map(with), [1.0, -1.0, 0.849, 0.0]);
    }

    #[test]
    fn fewer_than_30_recent_steps_show_nothing() {
        let trace = zigzag(0.01, 1);
        assert_eq!([12.95, 13.05].map(|now| trace.correlation(&trace, now).round()), [1.0, 0.0]);
    }
}
