//! The names by which a receiver places the streams of a simulcast track, whose SSRCs the SDP does
//! not list (RFC 8852). The stacks do not tell them, so they are read off the media.

use bytes::Bytes;

use crate::engine::allocate::TrackId;
use crate::engine::packet::{NameIds, RtpPacket};

#[derive(Debug)]
pub(super) struct Names {
    mid: Bytes,
    rid: Bytes,
}

impl Names {
    pub(super) fn read(packet: &impl RtpPacket, ids: NameIds) -> Option<Self> {
        let copy = |id: Option<u8>| {
            packet.extension(id?).filter(|it| !it.is_empty()).map(Bytes::copy_from_slice)
        };
        Some(Self { rid: copy(ids.rid)?, mid: copy(ids.mid)? })
    }

    pub(super) fn track(&self) -> TrackId {
        let mut mid = [0; 16];
        mid.iter_mut().zip(&self.mid).for_each(|(to, from)| *to = *from);
        TrackId::Mid(mid)
    }

    /// Names a packet of the media stream, or of its RTX stream.
    pub(super) fn write(&self, packet: &mut impl RtpPacket, ids: NameIds, rtx: bool) {
        let repaired = ids.repaired_rid.filter(|_| rtx);
        if let Some((rid, _)) = ids.rid.zip(repaired) {
            packet.remove_extension(rid);
        }
        for (id, name) in [(ids.mid, &self.mid), (repaired.or(ids.rid), &self.rid)] {
            id.into_iter().for_each(|id| _ = packet.set_extension(id, name.clone()));
        }
    }
}
