//! What the sending and the receiving interceptor both need of the stack's types.

use std::time::Instant;

use rtc::interceptor::{Attribute, AttributedPacket, Packet, TaggedPacket};
use rtc::shared::TransportContext;

use super::boxed::BoxedRtcp;

pub(super) fn for_application(now: Instant, packet: BoxedRtcp) -> TaggedPacket {
    let message =
        AttributedPacket::new(Packet::Rtcp(vec![packet])).with(Attribute::DeliverToApplication);
    TaggedPacket { now, transport: TransportContext::default(), message }
}
