//! Chooses each frame's quantiser, so that frames average the target and keep to their budgets.

use fse_interceptor::{DataSize, FrameBudget};

const QUANTISERS: (f64, f64) = (10.0, 51.0);
/// So many steps of H.264's quantiser about halve a frame.
const STEPS_PER_HALVING: f64 = 5.0;
/// The weight of the last frame in what the next is expected to need.
const LEARNING: f64 = 0.5;
/// What earlier frames were over their aim is made up over this many frames.
const CORRECTION_FRAMES: f64 = 4.0;
/// In mean frames: at most so much that earlier ones were under is made up.
const MAX_CREDIT: f64 = 0.5;
/// In mean frames. Frames are skipped while it owes more, as when even the coarsest are too large.
const MAX_DEBT: f64 = 3.0;

pub(crate) struct RateControl {
    /// The quantiser at which a frame would have one byte.
    complexity: f64,
    /// The bytes by which frames have exceeded what they were given.
    debt: f64,
}

impl RateControl {
    pub(crate) fn new() -> Self {
        Self { complexity: 95.0, debt: 0.0 }
    }

    /// The next frame's quantiser, or `None` to skip it. `mean` is a frame's part of the target.
    pub(crate) fn plan(&mut self, mean: DataSize, budget: FrameBudget) -> Option<u8> {
        let bytes = |size: DataSize| size.as_bytes().max(1) as f64;
        let (given, most) = (bytes(budget.limit(mean)?), bytes(budget.limit(mean * 2.0)?));
        let owed = self.debt.max(-MAX_CREDIT * given);
        self.debt = owed - given;
        let aim = (given - owed / CORRECTION_FRAMES).clamp(given / 4.0, most);
        let quantiser = self.complexity - STEPS_PER_HALVING * aim.log2();
        let skip = owed > MAX_DEBT * bytes(mean);
        // A budget has already counted what earlier frames were over.
        if given < bytes(mean) {
            self.debt = self.debt.min(if skip { owed - bytes(mean) } else { 0.0 });
        }
        (!skip).then(|| quantiser.round().clamp(QUANTISERS.0, QUANTISERS.1) as u8)
    }

    pub(crate) fn on_encoded(&mut self, quantiser: u8, size: DataSize, key: bool) {
        let bytes = size.as_bytes().max(1) as f64;
        self.debt += bytes;
        if !key {
            let seen = f64::from(quantiser) + STEPS_PER_HALVING * bytes.log2();
            self.complexity += (seen - self.complexity) * LEARNING;
        }
    }
}
