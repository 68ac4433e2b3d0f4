//! What one layer costs, with each number of its temporal layers. Rates count payload.

use std::time::Duration;

use fse_core::{Bitrate, DataSize};

use crate::api::layers::Counts;

pub(super) const SAMPLE: Duration = Duration::from_millis(500);
/// The time constant for a layer's rate: long enough that a key frame moves it by less than the
/// margin for moving up.
const MEMORY: Duration = Duration::from_secs(3);
/// A layer that sends nothing for this long, while another does, has been stopped.
const STOPPED_AFTER: Duration = Duration::from_secs(1);
/// A temporal layer with less of the bytes than this is no longer sent.
const LEAST_PART: f64 = 0.01;

#[derive(Debug, Default)]
pub(super) struct Rung {
    rate: Bitrate,
    /// For how long the rate has been measured. A declared one counts as long known.
    known_for: Duration,
    pub(super) counted: Counts,
    /// The recent bytes of each temporal layer, slowly forgotten.
    parts: [f64; crate::api::bounds::MAX_TEMPORAL_LAYERS],
    /// For how long other layers have sent while this one has not.
    silent_for: Duration,
    /// The time since the last sample in which it sent, and the gap between the last two such
    /// samples.
    since_sent: Duration,
    last_gap: Duration,
    /// Its usual gap between samples with packets, ignoring stops. It is long at a low frame rate.
    usual_gap: Duration,
}

impl Rung {
    pub(super) fn declared(rate: Bitrate) -> Self {
        Self { rate, known_for: Duration::MAX, ..Self::default() }
    }

    /// Until it has been measured, it is taken to be `stopped`, or else to have this rate.
    pub(super) fn unknown(rate: Bitrate, stopped: bool) -> Self {
        Self {
            rate,
            silent_for: if stopped { STOPPED_AFTER } else { Duration::ZERO },
            ..Self::default()
        }
    }

    /// Takes a rate that was measured over `span`. Returns the weight left to earlier ones.
    pub(super) fn update(&mut self, measured: Bitrate, span: Duration) -> f64 {
        let before = self.known_for;
        self.known_for = before.saturating_add(span);
        let keep = (-span.div_duration_f64(MEMORY.max(span * 3))).exp();
        let keep = keep.min(before.div_duration_f64(self.known_for));
        self.rate = self.rate * keep + measured * (1.0 - keep);
        keep
    }

    /// Takes the running sums, `elapsed` after the last ones if there were any. Returns whether the
    /// layer has sent in between.
    pub(super) fn count(&mut self, counts: Counts, elapsed: Option<Duration>) -> bool {
        let before = std::mem::replace(&mut self.counted, counts);
        self.since_sent += elapsed.unwrap_or_default();
        if elapsed.is_none() || before == counts {
            return false;
        }
        let sizes: Counts = std::array::from_fn(|at| counts[at].wrapping_sub(before[at]));
        let gap = std::mem::take(&mut self.since_sent);
        let last_gap = std::mem::replace(&mut self.last_gap, gap);
        // A much longer gap than the last was a stop, and must not lower the layer's measured rate.
        if gap <= (last_gap + SAMPLE) * 2 {
            // Slow frames fall into the samples unevenly, so a short gap is followed by a long one.
            self.usual_gap = gap.max(last_gap.min(gap * 3));
            let keep =
                self.update(sizes.into_iter().map(DataSize::bytes).sum::<DataSize>() / gap, gap);
            for (part, size) in self.parts.iter_mut().zip(sizes) {
                *part = *part * keep + size as f64 * (1.0 - keep);
            }
        }
        // A layer without a measured rate stays out of the choice until it has one.
        if !self.known_for.is_zero() {
            self.silent_for = Duration::ZERO;
        }
        true
    }

    /// Notes that it has been silent while another layer has sent.
    pub(super) fn on_silence(&mut self, elapsed: Duration) {
        // A layer that has never sent counts as stopped at once.
        self.silent_for += if self.counted == Counts::default() { STOPPED_AFTER } else { elapsed };
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.silent_for >= STOPPED_AFTER.max(self.usual_gap.mul_f64(1.5))
    }

    /// The highest temporal layer that it sends.
    pub(super) fn top(&self) -> usize {
        let least = self.parts.iter().sum::<f64>() * LEAST_PART;
        self.parts.iter().rposition(|&part| part > least).unwrap_or(0)
    }

    /// Its rate with the temporal layers up to this one.
    pub(super) fn rate(&self, temporal: usize) -> Bitrate {
        if temporal >= self.top() {
            return self.rate;
        }
        self.rate * (self.parts[..=temporal].iter().sum::<f64>() / self.parts.iter().sum::<f64>())
    }
}
