//! VP8's payload descriptor (RFC 7741, section 4.2) and key frame header (RFC 6386, section 9.1).

use super::bits::Bits;
use crate::role::{Opening, Role};
use crate::survey::Size;

const START_CODE: [u8; 3] = [0x9D, 0x01, 0x2A];

/// Returns the role, whether the descriptor names a temporal layer, and a key frame's size.
pub(super) fn read(payload: &[u8]) -> Option<(Role, bool, Option<Size>)> {
    let (mut bits, mut role) = (Bits::new(payload), Role::default());
    let [extended, _, _, starts_partition, _] = bits.flags()?;
    role.starts = bits.take(3)? == 0 && starts_partition;
    let [picture, base, temporal, key_index, ..]: [bool; 8] =
        if extended { bits.flags()? } else { Default::default() };
    if picture {
        role.ids.picture = Some(bits.position());
        let long = bits.flag()?;
        bits.skip(if long { 15 } else { 7 })?;
    }
    if base {
        role.ids.base = Some(bits.position());
        bits.skip(8)?;
    }
    if temporal || key_index {
        let (layer, sync) = (bits.take(2)? as usize, bits.flag()?);
        bits.skip(5)?;
        role.temporal = if temporal { layer } else { 0 };
        role.opening =
            role.temporal.checked_sub(1).filter(|_| sync).map(|from| Opening { from, to: layer });
    }
    let frame = payload.get(bits.position()..)?;
    role.key = role.starts && frame.first().is_some_and(|tag| tag & 1 == 0);
    let size = match *frame {
        [_, _, _, a, b, c, w0, w1, h0, h1, ..] if role.key && [a, b, c] == START_CODE => {
            let [width, height] = [[w0, w1], [h0, h1]].map(|it| u16::from_le_bytes(it) & 0x3FFF);
            Some(Size { width: width.into(), height: height.into() })
        }
        _ => None,
    };
    Some((role, temporal, size))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_frame_gives_its_size_and_the_places_of_its_ids() {
        let payload =
            [0x90, 0xE0, 0x81, 0x02, 7, 0x20, 0x10, 0, 0, 0x9D, 1, 0x2A, 0x80, 2, 0x68, 1];
        let (role, layered, size) = read(&payload).unwrap();
        assert!(role.key && layered);
        assert_eq!(
            (role.ids.read(&payload), size),
            ((0x102, 7), Some(Size { width: 640, height: 360 }))
        );
    }

    #[test]
    fn a_sync_frame_opens_its_own_temporal_layer() {
        let opening = |byte| read(&[0x90, 0x20, byte, 1]).unwrap().0.opening;
        assert_eq!([0xA0, 0x80].map(opening), [Some(Opening { from: 1, to: 2 }), None]);
    }
}
