//! Reads one stream's packets, by their dependency descriptors where they have any.

use super::dependency::{Dependencies, Reading};
use super::{Codec, h264, h265, vp8, vp9};
use crate::Packet;
use crate::role::Role;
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
    pub(crate) fn read(&mut self, codec: Codec, index: i64, packet: &Packet) -> Reading {
        let payload = &packet.payload[..];
        let key = |key| Role { key, ..Role::default() };
        let single = |(role, size): (Role, Option<_>)| (role, size.map(Announcement::single));
        let mut has_sync_bit = false;
        let (own, announced) = match codec {
            _ if payload.is_empty() => return Reading::default(),
            Codec::Opus => return Reading { role: key(true), ..Reading::default() },
            Codec::Vp8 => {
                let (role, layered, size) = vp8::read(payload).unwrap_or_default();
                has_sync_bit = layered;
                single((role, size))
            }
            Codec::Vp9 => vp9::read(payload).unwrap_or_default(),
            Codec::Av1 => (key(payload[0] & AV1_NEW_SEQUENCE != 0), None),
            Codec::H264 => {
                let set = h264::parameter_set(payload);
                single((key(set.is_some()), set.and_then(h264::size)))
            }
            Codec::H265 => single(h265::read(payload).unwrap_or_default()),
        };
        let descriptor = packet.dependency_descriptor.as_ref();
        let Some(mut read) = descriptor.and_then(|it| self.dependencies.read(index, it)) else {
            return Reading { role: own, announced, described: None };
        };
        // The payload may be encrypted, so it only adds detail where it agrees with the descriptor.
        let Reading { role, announced: described, .. } = &mut read;
        role.ids = own.ids;
        // VP8's sync bit is exact, which not every encoder's descriptor is.
        if has_sync_bit && (own.temporal, own.starts) == (role.temporal, role.starts) {
            role.opening = own.opening;
        }
        if let Some((described, own)) = described.as_mut().zip(announced.filter(|_| role.key)) {
            described.sizes =
                if described.sizes[0].is_some() { described.sizes } else { own.sizes };
        }
        read
    }
}
