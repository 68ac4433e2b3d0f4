//! What one layer costs, with each number of its temporal layers. Rates count payload.

use std::time::Duration;

use fse_core::{Bitrate, DataSize};

use crate::api::layers::Counts;

pub(super) const SAMPLE: Duration = Duration::from_millis(500);
/// The time constants for a layer's steady rate, and for its bursts. A slide or a large key frame
/// takes long to send, but says little of the mean.
const MEMORY: Duration = Duration::from_secs(3);
const BURST_MEMORY: Duration = Duration::from_secs(12);
/// Relative to the rate so far: the most of a sample that is no burst.
const STEADY_UP_TO: f64 = 1.4;
/// A temporal layer with less of the bytes than this is no longer sent.
const LEAST_PART: f64 = 0.01;

#[derive(Debug, Default)]
pub(super) struct Rung {
    steady: Bitrate,
    /// The mean of what samples have had beyond what is steady, by that rate or the `recent` ones.
    bursts: Bitrate,
    recent: [Bitrate; 2],
    /// For how long the rate has been measured. A declared one counts as long known.
    known_for: Option<Duration>,
    pub(super) counted: Counts,
    /// The recent bytes of each temporal layer, slowly forgotten.
    parts: [f64; crate::api::bounds::MAX_TEMPORAL_LAYERS],
    /// For how long other layers have sent while this one has not.
    silent_for: Duration,
    /// The time since the last sample in which it sent, and the last two gaps between such samples.
    since_sent: Duration,
    gaps: [Duration; 2],
}

impl Rung {
    pub(super) fn new(declared: Option<Bitrate>) -> Self {
        let (steady, known_for) = (declared.unwrap_or_default(), declared.map(|_| Duration::MAX));
        Self { steady, known_for, recent: [Bitrate::MAX; 2], ..Self::default() }
    }

    /// Takes a rate that was measured over `span`. Returns the weight left to earlier ones.
    pub(super) fn update(&mut self, measured: Bitrate, span: Duration) -> f64 {
        // The second sample replaces the first, which may have held a key frame or been cut short.
        let before = self.known_for.unwrap_or_default();
        self.known_for = Some(self.known_for.map_or(before, |it| it.saturating_add(span)));
        let keep = (-span.div_duration_f64(MEMORY)).exp();
        let keep = keep.min(before.div_duration_f64(before.saturating_add(span)));
        let steady =
            measured.min(self.recent[0].min(self.recent[1]).max(self.steady) * STEADY_UP_TO);
        self.steady = self.steady * keep + steady * (1.0 - keep);
        let part = 1.0 - (-span.div_duration_f64(BURST_MEMORY)).exp();
        self.bursts = self.bursts * (1.0 - part) + (measured - steady) * part;
        keep
    }

    /// Takes the running sums, `elapsed` after the last ones. `others_sent` in that time, or not.
    pub(super) fn count(&mut self, counts: Counts, elapsed: Duration, others_sent: bool) {
        let before = std::mem::replace(&mut self.counted, counts);
        let sizes: Counts = std::array::from_fn(|at| counts[at].wrapping_sub(before[at]));
        let measured = sizes.into_iter().map(DataSize::bytes).sum::<DataSize>() / elapsed;
        self.since_sent += elapsed;
        if before != counts {
            self.gaps = [std::mem::take(&mut self.since_sent), self.gaps[0]];
            // A much longer gap than the last was a stop, and must not lower the layer's rate.
            let span = self.gaps[0].min((self.gaps[1] * 2).saturating_sub(SAMPLE).max(elapsed));
            let keep = self.update(measured * elapsed.div_duration_f64(span), span);
            for (part, size) in self.parts.iter_mut().zip(sizes) {
                *part = *part * keep + size as f64 * (1.0 - keep);
            }
            self.silent_for = Duration::ZERO;
        } else if self.is_provisional() {
            self.bursts = self.steady * elapsed.div_duration_f64(BURST_MEMORY);
            self.update(measured, elapsed);
        } else if others_sent {
            // A layer that has never sent counts as stopped at once.
            self.silent_for += if counts == Counts::default() { SAMPLE * 2 } else { elapsed };
        }
        if self.known_for > Some(Duration::ZERO) {
            self.recent = [measured, self.recent[0]];
        }
    }

    /// Whether it has a rate, and has not fallen silent beside other layers.
    pub(super) fn is_sent(&self) -> bool {
        // Slow frames fall into the samples unevenly, so a short gap is followed by a long one.
        let usual = self.gaps[0].max(self.gaps[1]).min(self.gaps[0].min(self.gaps[1]) * 3);
        // A first sample that follows silence has only a part of what the layer sends.
        let is_known = self.known_for.is_some_and(|it| !it.is_zero() || self.gaps[0] < SAMPLE * 2);
        is_known && self.silent_for < (SAMPLE * 2).max(usual.mul_f64(1.5))
    }

    /// Whether its rate is from one sample, which a key frame may have doubled.
    pub(super) fn is_provisional(&self) -> bool {
        self.known_for == Some(Duration::ZERO)
    }

    /// The highest temporal layer that it sends.
    pub(super) fn top(&self) -> usize {
        let least = self.parts.iter().sum::<f64>() * LEAST_PART;
        self.parts.iter().rposition(|&part| part > least).unwrap_or(0)
    }

    /// Its rate with the temporal layers up to this one.
    pub(super) fn rate(&self, temporal: usize) -> Bitrate {
        let rate = self.steady + self.bursts;
        if temporal >= self.top() {
            return rate;
        }
        rate * (self.parts[..=temporal].iter().sum::<f64>() / self.parts.iter().sum::<f64>())
    }
}
