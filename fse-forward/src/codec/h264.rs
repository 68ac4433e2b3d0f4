//! Finds H.264's sequence parameter set in a payload (RFC 6184), and the picture's size in that
//! (ITU-T H.264, section 7.3.2.1.1). A decoder can start only where one is.

use super::bits::Bits;
use super::nal;
use crate::survey::Size;

const SPS: u8 = 7;
const STAP_A: u8 = 24;
const FU_A: u8 = 28;
const FU_START: u8 = 0x80;
/// The profiles whose parameter sets name a chroma format.
const HIGH_PROFILES: [u32; 13] = [100, 110, 122, 244, 44, 83, 86, 118, 128, 138, 139, 134, 135];

/// The parameter set, or its start, without its NAL header.
pub(super) fn parameter_set(payload: &[u8]) -> Option<&[u8]> {
    let (header, rest) = payload.split_first()?;
    match header & 0x1F {
        SPS => Some(rest),
        FU_A => rest.split_first().filter(|(it, _)| *it & 0x9F == FU_START | SPS).map(|it| it.1),
        STAP_A => nal::units(rest)
            .filter_map(<[u8]>::split_first)
            .find(|it| it.0 & 0x1F == SPS)
            .map(|it| it.1),
        _ => None,
    }
}

pub(super) fn size(parameter_set: &[u8]) -> Option<Size> {
    let plain = nal::unescape(parameter_set);
    let bits = &mut Bits::new(&plain);
    let profile = bits.take(24)? >> 16;
    let (_id, mut chroma) = (bits.golomb()?, 1);
    if HIGH_PROFILES.contains(&profile) {
        chroma = bits.golomb()?;
        bits.skip(usize::from(chroma == 3))?;
        let (_depths, _bypass) = ([bits.golomb()?, bits.golomb()?], bits.flag()?);
        if bits.flag()? {
            skip_scaling_lists(bits, if chroma == 3 { 12 } else { 8 })?;
        }
    }
    let _frame_number_bits = bits.golomb()?;
    skip_picture_order(bits)?;
    let (_references, _gaps) = (bits.golomb()?, bits.flag()?);
    let (columns, rows) = (bits.golomb()? + 1, bits.golomb()? + 1);
    let fields = if bits.flag()? { 1 } else { 2 };
    bits.skip(fields as usize)?;
    let field = Size { width: columns.checked_mul(16)?, height: rows.checked_mul(16)? };
    let Size { width, height } = nal::cropped(bits, field, chroma)?;
    Some(Size { width, height: height.checked_mul(fields)? })
}

fn skip_scaling_lists(bits: &mut Bits<'_>, count: usize) -> Option<()> {
    for list in 0..count {
        let (mut left, mut scale) = (
            if !bits.flag()? {
                0
            } else if list < 6 {
                16
            } else {
                64
            },
            8u8,
        );
        while left > 0 && scale != 0 {
            let code = bits.golomb()?;
            let step = code.div_ceil(2) as u8;
            scale = if code % 2 == 1 { scale.wrapping_add(step) } else { scale.wrapping_sub(step) };
            left -= 1;
        }
    }
    Some(())
}

fn skip_picture_order(bits: &mut Bits<'_>) -> Option<()> {
    let values = match bits.golomb()? {
        0 => 1,
        1 => {
            let (_zero, _offsets) = (bits.flag()?, [bits.golomb()?, bits.golomb()?]);
            bits.golomb()?
        }
        _ => 0,
    };
    (0..values).try_for_each(|_| bits.golomb().map(drop))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Packs a string of zeros and ones, in which spaces part the fields.
    fn pack(fields: &str) -> Vec<u8> {
        let bits = format!("{:0<256}", fields.replace(' ', ""));
        (0..32).map(|at| u8::from_str_radix(&bits[8 * at..][..8], 2).unwrap()).collect()
    }

    #[test]
    fn a_parameter_set_is_found_behind_other_units_of_an_aggregate() {
        let stap = [0x78, 0, 2, 0x09, 0x10, 0, 1, 0x06, 0, 3, 0x67, 66, 1, 0, 1, 0x68];
        assert_eq!(parameter_set(&stap), Some(&[66, 1][..]));
        for other in [&stap[..8], &stap[..12], &[0x7C, 0x85, 1], &[0x7C, 0x07, 1], &[0x65]] {
            assert_eq!(parameter_set(other), None);
        }
        assert_eq!(parameter_set(&[0x7C, 0x87, 66]), Some(&[66][..]));
    }

    #[test]
    fn the_size_is_cropped_in_baseline_and_high_profiles() {
        // 120 by 68 blocks, less four chroma rows.
        let tail = "1 011 010 0 0000001111000 0000001000100 1 1 1 1 1 1 00101 1";
        let high = "01100100 00000000 00101000 1 010 1 1 0 1 1 000010001 0000000";
        for head in ["01000010 11100000 00101000 1", high] {
            let size = size(&pack(&format!("{head} {tail}")));
            assert_eq!(size, Some(Size { width: 1920, height: 1080 }));
        }
    }
}
