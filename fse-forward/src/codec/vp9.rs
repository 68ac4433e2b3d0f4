//! VP9's payload descriptor (RFC 9628, section 4.2).

use super::bits::Bits;
use crate::role::{ALL_LAYERS, MAX_LAYERS, MAX_TEMPORAL_LAYERS, Opening, Role};
use crate::survey::{Announcement, Size};

const MAX_REFERENCES: usize = 3;

pub(super) fn read(payload: &[u8]) -> Option<(Role, Option<Announcement>)> {
    let (mut bits, mut role) = (Bits::new(payload), Role::default());
    let [picture, predicted, layered, flexible, starts, ends, structure, unreferenced] =
        bits.flags()?;
    (role.starts, role.ends, role.key) = (starts, ends && layered, starts && !predicted);
    if picture {
        role.ids.picture = Some(bits.position());
        let long = bits.flag()?;
        bits.skip(if long { 15 } else { 7 })?;
    }
    if layered {
        role.temporal = (bits.take(3)? as usize).min(MAX_TEMPORAL_LAYERS - 1);
        role.opening = bits.flag()?.then_some(Opening { from: role.temporal, to: usize::MAX });
        role.layer = (bits.take(3)? as usize).min(MAX_LAYERS - 1);
        role.needed_by = (if unreferenced { 1 } else { ALL_LAYERS } << role.layer) & ALL_LAYERS;
        let needs_lower_layer = bits.flag()?;
        role.key &= !needs_lower_layer;
        if !flexible {
            role.ids.base = Some(bits.position());
            bits.skip(8)?;
        }
    }
    if flexible && predicted {
        for _ in 0..MAX_REFERENCES {
            if bits.take(8)? & 1 == 0 {
                break;
            }
        }
    }
    Some((role, structure.then(|| scalability_structure(&mut bits)).flatten()))
}

fn scalability_structure(bits: &mut Bits<'_>) -> Option<Announcement> {
    let (layers, has_sizes) = ((bits.take(3)? as usize + 1).min(MAX_LAYERS), bits.flag()?);
    bits.skip(4)?;
    let mut announced = Announcement { active: (1 << layers) - 1, sizes: Default::default() };
    for size in announced.sizes.iter_mut().take(if has_sizes { layers } else { 0 }) {
        *size = Some(Size { width: bits.take(16)?, height: bits.take(16)? });
    }
    Some(announced)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_picture_starts_with_its_lowest_layer_and_announces_the_others() {
        let payload = [0xAA, 0x80, 5, 0x10, 9, 0x30, 1, 0x40, 0, 180, 2, 0x80, 1, 0x68];
        let (role, announced) = read(&payload).unwrap();
        assert_eq!((role.key, role.needed_by, role.ids.read(&payload)), (true, ALL_LAYERS, (5, 9)));
        let Announcement { active, sizes } = announced.unwrap();
        assert_eq!(
            (active, sizes.map(|it| it.map(|it| it.height))),
            (0b11, [Some(180), Some(360), None, None])
        );
        assert!(!read(&[0xA8, 0x80, 5, 0x13, 9]).unwrap().0.key);
    }

    #[test]
    fn a_frame_that_no_upper_layer_refers_to_is_needed_by_its_own_alone() {
        let (role, _) = read(&[0xFD, 5, 0x42, 0x03, 0x04]).unwrap();
        assert_eq!((role.layer, role.temporal, role.needed_by, role.ids.base), (1, 2, 0b10, None));
    }
}
