//! Reads one stream's packets, by their dependency descriptors where they have any.

use super::dependency::Dependencies;
use super::{Codec, h264, vp8, vp9};
use crate::Packet;
use crate::arrival::Role;
use crate::survey::Announcement;

/// The N bit of AV1's aggregation header: the packet starts a coded video sequence.
const AV1_NEW_SEQUENCE: u8 = 0x08;

#[derive(Debug, Default)]
pub(crate) struct Reader {
    dependencies: Dependencies,
}

impl Reader {
    /// Whether it knows the structure to which dependency descriptors refer.
    pub(crate) fn has_structure(&self) -> bool {
        self.dependencies.has_structure()
    }

    /// A packet that cannot be read gets the default role, and so reaches every subscriber.
    pub(crate) fn read(
        &mut self,
        codec: Codec,
        index: i64,
        packet: &Packet,
    ) -> (Role, Option<Announcement>) {
        let payload = &packet.payload[..];
        let key = |key| Role { key, ..Role::default() };
        let (own, announced) = match codec {
            _ if payload.is_empty() => return Default::default(),
            Codec::Opus => return (key(true), None),
            Codec::Vp8 => {
                let (role, layered, size) = vp8::read(payload).unwrap_or_default();
                // Its sync bit is exact, which not every encoder's descriptor is.
                if layered {
                    return (role, size.map(Announcement::single));
                }
                (role, size.map(Announcement::single))
            }
            Codec::Vp9 => vp9::read(payload).unwrap_or_default(),
            Codec::Av1 => (key(payload[0] & AV1_NEW_SEQUENCE != 0), None),
            Codec::H264 => {
                let set = h264::parameter_set(payload);
                (key(set.is_some()), set.and_then(h264::size).map(Announcement::single))
            }
        };
        let descriptor = packet.dependency_descriptor.as_ref();
        match descriptor.and_then(|descriptor| self.dependencies.read(index, descriptor, own.key)) {
            Some((role, described)) => {
                let sizes = announced.map(|it| it.sizes);
                let described =
                    described.map(|it| Announcement { sizes: sizes.unwrap_or(it.sizes), ..it });
                (Role { ids: own.ids, ..role }, described.or(announced))
            }
            None => (own, announced),
        }
    }
}
