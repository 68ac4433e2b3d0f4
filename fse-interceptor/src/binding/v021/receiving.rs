//! The interceptor that repairs what the peer sends.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use rtc::interceptor::{
    Attribute, AttributedPacket, Interceptor, Packet, StreamInfo, TaggedPacket,
};
use rtc::rtcp::sender_report::SenderReport;
use rtc::rtcp::transport_feedbacks::transport_layer_nack::TransportLayerNack;
use rtc::rtp;
use rtc::sansio::Protocol;
use rtc::shared::TransportContext;
use rtc::shared::error::Error;

use super::common::for_application;
use super::packets;
use crate::binding::{is_nack, is_pli};
use crate::receive::{Receiver, Remote};

/// Marks a NACK that is ours or the application's.
struct Wanted;

fn is_nack_message(message: &AttributedPacket) -> bool {
    let is_nack = |packet: &super::BoxedRtcp| packet.as_any().is::<TransportLayerNack>();
    matches!(&message.packet, Packet::Rtcp(packets) if packets.iter().all(is_nack))
}

/// Whether it is from the stack's NACK generator, which asks late, and goes on after a repair. That
/// may be registered after us, so it is silenced and not replaced.
pub(super) fn is_stock_nack(message: &AttributedPacket) -> bool {
    let is_mark = |it: &Attribute| matches!(it, Attribute::Custom(mark) if mark.is::<Wanted>());
    is_nack_message(message) && !message.attributes.iter().any(is_mark)
}

#[derive(Default)]
pub(super) struct Receiving {
    receiver: Receiver<rtp::Packet>,
    reads: VecDeque<TaggedPacket>,
    writes: VecDeque<TaggedPacket>,
    /// The FEC stream that the stack is about to bind as if it were media.
    fec: Option<u32>,
}

impl Receiving {
    fn act(&mut self, now: Instant) {
        let transport = TransportContext::default();
        while let Some(action) = self.receiver.poll() {
            let tagged = |packet: Packet| TaggedPacket { now, transport, message: packet.into() };
            match packets::request(action) {
                Ok(request) => self.write(tagged(Packet::Rtcp(vec![request]))),
                Err(filler) => self.reads.push_back(tagged(Packet::Rtp(filler))),
            }
        }
    }

    fn write(&mut self, mut msg: TaggedPacket) {
        if is_nack_message(&msg.message) {
            msg.message.attributes.push(Attribute::Custom(Arc::new(Wanted)));
        }
        self.writes.push_back(msg);
    }
}

impl Protocol<TaggedPacket, TaggedPacket, ()> for Receiving {
    type Rout = TaggedPacket;
    type Wout = TaggedPacket;
    type Eout = ();
    type Error = Error;
    type Time = Instant;

    fn handle_read(&mut self, mut msg: TaggedPacket) -> Result<(), Error> {
        let (now, is_delivered) = (msg.now, msg.message.has(&Attribute::DeliverToApplication));
        match &mut msg.message.packet {
            Packet::Rtp(packet) => match self.receiver.on_packet(now, std::mem::take(packet)) {
                Some(media) => *packet = media,
                None => return Ok(()),
            },
            // A forwarder needs the sender's clock. The stack routes a report by its first block.
            Packet::Rtcp(packets) if !is_delivered => {
                let reports = packets.iter().filter_map(|it| it.as_any().downcast_ref());
                for report in reports.filter(|it: &&SenderReport| self.receiver.has(it.ssrc)) {
                    let report = SenderReport { reports: Vec::new(), ..report.clone() };
                    self.reads.push_back(for_application(now, Box::new(report)));
                }
            }
            _ => {}
        }
        self.reads.push_back(msg);
        self.act(now);
        Ok(())
    }

    fn poll_read(&mut self) -> Option<TaggedPacket> {
        self.reads.pop_front()
    }

    fn handle_write(&mut self, msg: TaggedPacket) -> Result<(), Error> {
        self.write(msg);
        Ok(())
    }

    fn poll_write(&mut self) -> Option<TaggedPacket> {
        self.writes.pop_front()
    }

    fn handle_timeout(&mut self, now: Instant) -> Result<(), Error> {
        self.receiver.handle_timeout(now);
        self.act(now);
        Ok(())
    }

    fn poll_timeout(&mut self) -> Option<Instant> {
        self.receiver.poll_timeout()
    }
}

impl Interceptor for Receiving {
    fn bind_local_stream(&mut self, _: &StreamInfo) {}

    fn unbind_local_stream(&mut self, _: &StreamInfo) {}

    fn bind_remote_stream(&mut self, info: &StreamInfo) {
        if self.fec == Some(info.ssrc) {
            return;
        }
        self.fec = info.ssrc_fec.or(self.fec);
        let has = |test: fn(&str, &str) -> bool| {
            info.rtcp_feedback.iter().any(|it| test(&it.typ, &it.parameter))
        };
        let (ssrc, rtx, names) = (info.ssrc, info.ssrc_rtx, packets::names_of(info));
        self.receiver.bind(Remote { ssrc, rtx, names, nack: has(is_nack), pli: has(is_pli) });
    }

    fn unbind_remote_stream(&mut self, info: &StreamInfo) {
        self.receiver.unbind(info.ssrc);
    }
}
