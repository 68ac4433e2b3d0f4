//! H.265's payloads (RFC 7798, section 4.4) without decoding order numbers, and the picture's size
//! in its sequence parameter set (ITU-T H.265, section 7.3.2.2.1).

use super::bits::Bits;
use super::nal;
use crate::role::{MAX_TEMPORAL_LAYERS, Opening, Role};
use crate::survey::Size;

/// The types of NAL units. Those under the first parameter set are slices.
const TSA: std::ops::RangeInclusive<u8> = 2..=3;
const STSA: std::ops::RangeInclusive<u8> = 4..=5;
const VPS: u8 = 32;
const SPS: u8 = 33;
const AGGREGATE: u8 = 48;
const FRAGMENT: u8 = 49;
const FRAGMENT_START: u8 = 0x80;
/// The bits of a profile, and of a level, in `profile_tier_level`.
const PROFILE_BITS: usize = 88;
const LEVEL_BITS: usize = 8;

/// A NAL unit, or a fragment of one.
struct Unit<'a> {
    kind: u8,
    temporal: usize,
    /// What follows the header. `None` in any fragment but the first.
    body: Option<&'a [u8]>,
}

fn unit(bytes: &[u8]) -> Option<Unit<'_>> {
    let (&[first, second], rest) = bytes.split_first_chunk()?;
    let (kind, temporal) = (first >> 1 & 0x3F, usize::from(second & 7).checked_sub(1)?);
    if kind != FRAGMENT {
        return Some(Unit { kind, temporal, body: Some(rest) });
    }
    let (header, rest) = rest.split_first()?;
    Some(Unit {
        kind: header & 0x3F,
        temporal,
        body: (header & FRAGMENT_START != 0).then_some(rest),
    })
}

/// A decoder can start only at a video parameter set, which encoders put before each key frame.
pub(super) fn read(payload: &[u8]) -> Option<(Role, Option<Size>)> {
    let whole = unit(payload)?;
    let aggregated = whole.body.filter(|_| whole.kind == AGGREGATE).unwrap_or_default();
    // Only a later fragment proves that its frame began earlier.
    let (mut role, mut found) = (Role { starts: whole.body.is_some(), ..Role::default() }, None);
    for Unit { kind, temporal, body } in
        [whole].into_iter().chain(nal::units(aggregated).filter_map(unit))
    {
        // An aggregate's own header has the lowest layer in it, which may be a parameter set's.
        let temporal = temporal.min(MAX_TEMPORAL_LAYERS - 1);
        role.temporal = role.temporal.max(temporal);
        let Some(body) = body else { continue };
        role.key |= kind == VPS;
        found = found.or_else(|| (kind == SPS).then(|| size(body))?);
        let to = if TSA.contains(&kind) { usize::MAX } else { temporal };
        let from = temporal.checked_sub(1).filter(|_| TSA.contains(&kind) || STSA.contains(&kind));
        role.opening = from.map(|from| Opening { from, to }).or(role.opening);
    }
    Some((role, found))
}

fn size(parameter_set: &[u8]) -> Option<Size> {
    let plain = nal::unescape(parameter_set);
    let bits = &mut Bits::new(&plain);
    let sub_layers = (bits.take(8)? >> 1 & 7) as usize;
    bits.skip(PROFILE_BITS + LEVEL_BITS)?;
    let mut more = if sub_layers > 0 { 2 * (8 - sub_layers) } else { 0 };
    for _ in 0..sub_layers {
        let [profile, level] = bits.flags()?;
        more += PROFILE_BITS * usize::from(profile) + LEVEL_BITS * usize::from(level);
    }
    bits.skip(more)?;
    let (_id, chroma) = (bits.golomb()?, bits.golomb()?);
    bits.skip(usize::from(chroma == 3))?;
    let (width, height) = (bits.golomb()?, bits.golomb()?);
    nal::cropped(bits, Size { width, height }, chroma)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_video_parameter_set_starts_a_key_frame_alone_aggregated_or_fragmented() {
        let is_key = |payload: &[u8]| read(payload).unwrap().0.key;
        let aggregate = [0x60, 1, 0, 3, 0x46, 1, 0x10, 0, 3, 0x40, 1, 0x0C];
        assert!(
            [&[0x40, 1, 0x0C][..], &aggregate, &[0x62, 1, 0xA0, 0x0C]].map(is_key) == [true; 3]
        );
        assert!(
            [&aggregate[..11], &[0x62, 1, 0x20, 0x0C], &[0x26, 1, 0x80]].map(is_key) == [false; 3]
        );
    }

    #[test]
    fn switching_pictures_open_their_temporal_layers() {
        let role = |payload: &[u8]| read(payload).map(|(it, _)| (it.temporal, it.opening)).unwrap();
        assert_eq!(role(&[0x04, 2, 0x80]), (1, Some(Opening { from: 0, to: usize::MAX })));
        assert_eq!(role(&[0x62, 3, 0x85, 0x80]), (2, Some(Opening { from: 1, to: 2 })));
        assert_eq!(role(&[0x60, 1, 0, 3, 0x44, 1, 0, 0, 3, 0x02, 2, 0x80]), (1, None));
    }
}
