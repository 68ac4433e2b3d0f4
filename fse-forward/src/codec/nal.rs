//! What H.264 and H.265 have in common.

use super::bits::Bits;
use crate::survey::Size;

/// The NAL units of an aggregate, each of which follows its length. They end at one that is cut short.
pub(super) fn units(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (len, after) = rest.split_first_chunk()?;
        let unit;
        (unit, rest) = after.split_at_checked(u16::from_be_bytes(*len).into())?;
        Some(unit)
    })
}

/// Takes out the bytes that keep a unit from looking like a start code.
pub(super) fn unescape(unit: &[u8]) -> Vec<u8> {
    let is_escape = |at: usize| unit[..=at].ends_with(&[0, 0, 3]);
    (0..unit.len()).filter(|&at| !is_escape(at)).map(|at| unit[at]).collect()
}

/// Reads the optional window that is shown of a `coded` picture. It counts samples of chroma.
pub(super) fn cropped(bits: &mut Bits<'_>, coded: Size, chroma: u32) -> Option<Size> {
    if !bits.flag()? {
        return Some(coded);
    }
    let mut less = |whole: u32, is_halved: bool| {
        whole.checked_sub((bits.golomb()? + bits.golomb()?).checked_mul(1 + u32::from(is_halved))?)
    };
    Some(Size {
        width: less(coded.width, matches!(chroma, 1 | 2))?,
        height: less(coded.height, chroma == 1)?,
    })
}
