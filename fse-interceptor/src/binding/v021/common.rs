//! What the sending and the receiving interceptor both need of the stack's types.

use std::time::Instant;

use rtc::interceptor::{Attribute, AttributedPacket, Packet, StreamInfo, TaggedPacket};
use rtc::shared::TransportContext;

use super::boxed::BoxedRtcp;
use crate::binding::extension_ids;
use crate::engine::NameIds;

pub(super) fn ids_of(info: &StreamInfo) -> (Option<u8>, NameIds) {
    extension_ids(|uri| {
        info.rtp_header_extensions.iter().find(|it| it.uri == uri)?.id.try_into().ok()
    })
}

pub(super) fn for_application(now: Instant, packet: BoxedRtcp) -> TaggedPacket {
    let message =
        AttributedPacket::new(Packet::Rtcp(vec![packet])).with(Attribute::DeliverToApplication);
    TaggedPacket { now, transport: TransportContext::default(), message }
}
