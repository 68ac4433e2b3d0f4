//! Chooses each frame's quantiser, so that every frame is of about the size that is asked for.
//!
//! OpenH264's own rate control lets a cut make six frames' worth, and a browser then sizes its
//! jitter buffer for that frame for minutes. This one looks at the picture before it is encoded.
//!
//! Sizes and differences here are binary logarithms, of bytes or of luma steps for each pixel. The
//! model's constants were fitted to OpenH264's output on several clips.

const QUANTISERS: (f64, f64) = (10.0, 51.0);

/// A frame that shares nothing with the last has this size at a quantiser of zero, and that much more
/// for its detail. So many steps of the quantiser halve it.
const WHOLE: f64 = -2.2;
const OF_DETAIL: f64 = 0.82;
const WHOLE_HALVING: f64 = 7.5;
/// How much larger than asked a key frame may be, and the first frame after a cut.
const KEY_FRAME: f64 = 1.5;
const CUT: f64 = 0.6;
/// At a cut, the change from the last picture jumps by this much, and is that far above the detail.
const CUT_JUMP: f64 = 1.0;
const CUT_OVER_DETAIL: f64 = 0.7;

/// Any other frame grows with the change from the last picture, and so many steps halve it.
const OF_CHANGE: f64 = 0.55;
const HALVING: f64 = 4.6;
/// A step under the last frame's quantiser counts this much more, since it also refines what is
/// already there. No frame goes down by more than so many.
const REFINING: f64 = 0.7;
const MAX_FALL: f64 = 4.0;
/// The weight of the last frame's error in what the next is expected to cost.
const LEARNING: f64 = 0.25;

/// For pictures of one size.
#[derive(Default)]
pub(crate) struct RateControl {
    /// The last picture, how it differed from the one before, and its quantiser.
    luma: Vec<u8>,
    change: Option<f64>,
    quantiser: f64,
    /// What this footage adds to the size that the change and the quantiser would give.
    cost: f64,
    /// The size that the last frame should have had, unless it shared nothing with the one before.
    expected: Option<f64>,
}

fn difference(one: &[u8], other: &[u8]) -> f64 {
    let sum: u64 = one.iter().zip(other).map(|(a, b)| u64::from(a.abs_diff(*b))).sum();
    // Even a picture that stands still costs something.
    (sum as f64 / one.len() as f64 + 0.15).log2()
}

impl RateControl {
    /// The quantiser at which a picture with this `luma` takes about so many `bytes`.
    pub(crate) fn plan(&mut self, luma: &[u8], width: usize, bytes: f64, key: bool) -> u8 {
        let aim = (bytes.max(1.0) / luma.len() as f64).log2();
        let detail = difference(luma, &luma[width + 1..]);
        let whole = |larger: f64| WHOLE_HALVING * (WHOLE + OF_DETAIL * detail - aim - larger);
        let change = difference(luma, &self.luma);
        let is_cut = self.change.is_some_and(|last| change > last + CUT_JUMP)
            && change > detail + CUT_OVER_DETAIL;

        let (last, size) = (self.quantiser, self.cost + OF_CHANGE * change);
        let usual =
            ((HALVING * (size - aim) + REFINING * last) / (1.0 + REFINING)).max(last - MAX_FALL);
        let quantiser = match key {
            true => whole(KEY_FRAME),
            false if is_cut => whole(CUT).max(usual),
            false => usual,
        };
        let quantiser = quantiser.round().clamp(QUANTISERS.0, QUANTISERS.1);
        let expected = size - (quantiser + REFINING * (quantiser - last)) / HALVING;
        self.expected = (!key && !is_cut).then_some(expected);
        (self.change, self.quantiser) = ((!key).then_some(change), quantiser);
        luma.clone_into(&mut self.luma);
        quantiser as u8
    }

    pub(crate) fn on_encoded(&mut self, bytes: usize) {
        let size = (bytes.max(1) as f64 / self.luma.len() as f64).log2();
        self.cost += self.expected.map_or(0.0, |expected| (size - expected) * LEARNING);
    }
}
