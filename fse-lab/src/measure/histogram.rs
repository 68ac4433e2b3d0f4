use std::collections::BTreeMap;

use super::Percentiles;

/// Counts times in tenths of a millisecond, so that memory does not grow with the run.
#[derive(Clone, Debug, Default)]
pub(super) struct Histogram(BTreeMap<i64, u64>);

impl Histogram {
    pub(super) fn add(&mut self, seconds: f64) {
        *self.0.entry((seconds * 1e4).round() as i64).or_default() += 1;
    }

    /// Adds the other's times, each less the least of them.
    pub(super) fn add_above_least(&mut self, other: &Self) {
        self.add_above(other, other);
    }

    /// Adds the other's times, each less the least in `floor`.
    pub(super) fn add_above(&mut self, other: &Self, floor: &Self) {
        let least = floor.0.keys().next().copied().unwrap_or(0);
        for (time, count) in &other.0 {
            *self.0.entry(time - least).or_default() += count;
        }
    }

    pub(super) fn percentiles(&self) -> Percentiles {
        let total: u64 = self.0.values().sum();
        let at = |fraction: f64| {
            let (rank, mut seen) = ((fraction * total.saturating_sub(1) as f64) as u64, 0);
            let found = self.0.iter().find(|&(_, count)| {
                seen += count;
                seen > rank
            });
            found.map_or(0.0, |(&time, _)| time as f64 / 10.0)
        };
        Percentiles { p50: at(0.5), p95: at(0.95), p99: at(0.99) }
    }
}
