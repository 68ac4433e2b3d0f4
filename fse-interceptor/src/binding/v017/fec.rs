//! webrtc 0.17 cannot negotiate a FEC stream, so no track has one.

use webrtc_017::rtp::packet::Packet;

use crate::engine::Stream;

pub(super) fn parity(_: Stream, _: Vec<Packet>) -> Option<Packet> {
    None
}
