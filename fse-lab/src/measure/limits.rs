//! For how long our senders give each reason for their rate.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use fse_interceptor::Limit;

/// Samples by reason, and then by step of time.
#[derive(Debug, Default)]
pub(super) struct Limits {
    time: HashMap<Limit, Vec<Duration>>,
    sampled: Duration,
}

impl Limits {
    /// Each of the `limits` has held since the last call. `step` is the place of `now` in the series.
    pub(super) fn sample(
        &mut self,
        now: Duration,
        step: usize,
        limits: impl Iterator<Item = Limit>,
    ) {
        let elapsed = now - std::mem::replace(&mut self.sampled, now);
        for limit in limits.filter(|_| !elapsed.is_zero()) {
            let steps = self.time.entry(limit).or_default();
            steps.resize(steps.len().max(step + 1), Duration::ZERO);
            steps[step] += elapsed;
        }
    }

    /// Each reason's percentage of the steps that `within` picks from its series.
    pub(super) fn percentages(
        &self,
        within: impl Fn(&[Duration]) -> Duration,
    ) -> BTreeMap<String, f64> {
        let total: Duration = self.time.values().map(|steps| within(steps)).sum();
        let part = |steps| within(steps).div_duration_f64(total.max(Duration::from_nanos(1)));
        self.time.iter().map(|(limit, steps)| (limit.to_string(), 100.0 * part(steps))).collect()
    }
}
