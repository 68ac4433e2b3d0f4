//! The binding for `webrtc` and `rtc` 0.21.

mod boxed;
mod closing;
mod codecs;
mod common;
mod fec;
#[path = "../packets.rs"]
#[allow(clippy::duplicate_mod, reason = "it is compiled once per line")]
mod packets;
mod receiving;
mod reports;
#[cfg(feature = "runtime-021")]
mod sockets;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use fse_core::Bitrate;
use rtc::interceptor::{
    Attribute, FlexFec03ReceiveBuilder, Interceptor, Packet, Registry, Slot, StreamInfo,
    TaggedPacket, TwccReceiverBuilder,
};
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::rtcp::payload_feedbacks::full_intra_request::{FirEntry, FullIntraRequest};
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use rtc::rtcp::transport_feedbacks::cc_feedback_report::CcFeedbackReport;
use rtc::rtp_transceiver::rtp_sender::{
    RTCPFeedback, RTCRtpHeaderExtensionCapability, RtpCodecKind,
};
use rtc::sansio::Protocol;
use rtc::shared::error::Error as StackError;
use rtc::shared::marshal::MarshalSize;
use rtc::shared::{EcnCodepoint, TransportContext};
use rtc::{rtcp, rtp};

use super::{PLAYOUT_DELAY_URI, TRANSPORT_CC_URI};
use crate::api::traffic_class::{Ecn, InTransit, TrafficClass};
use crate::engine::{Engine, Status, Stream, Track};
use crate::{Builder, Control, Dscp, Error};
use boxed::BoxedRtcp;
use closing::Closing;
use common::for_application;
use fec::{Zeroed, parity};
use receiving::{Receiving, is_stock_nack};
use reports::{OFFSET_UNKNOWN, Reporter};

/// Past the interceptors that report to the sender. In the stack's own slot, the decoder would hide
/// the loss from which the sender works out how much FEC to send.
const FEC_DECODER: Slot = Slot::Custom(10_500);
/// Past that, so that nothing is asked for which FEC has recovered.
const RECEIVING: Slot = Slot::Custom(10_600);

impl Builder {
    /// Adds congestion control to the registry for one PeerConnection of `webrtc` or `rtc` 0.21,
    /// and has the media engine negotiate the feedback that it needs, and FlexFEC.
    ///
    /// Register the codecs first, or this fails: feedback is negotiated per codec.
    /// `register_default_interceptors` may come before or after. From here on, PLI and FIR reach
    /// the application, one to a message, and so do the peer's sender reports.
    pub fn install(
        self,
        mut registry: Registry,
        media_engine: &mut MediaEngine,
    ) -> Result<(Registry, Control), Error> {
        self.validate()?;
        let slots = registry.slots();
        let occupant =
            |slot: Slot| slots.iter().find(|(held, _)| *held == slot).map(|(_, name)| name);
        if let Some(name) = occupant(Slot::CongestionControl).or(occupant(Slot::Pacer)) {
            return Err(Error::Conflict(name.clone()));
        }
        let codecs = codecs::registered(media_engine);
        if codecs.as_ref().is_some_and(Vec::is_empty) {
            return Err(Error::NoCodecs);
        }
        let codecs = codecs.unwrap_or_default();
        // FEC is negotiated for both directions, so the peer's must be decoded too.
        if self.fec
            && fec::register(media_engine, &codecs).map_err(|error| Error::Stack(error.into()))?
            && occupant(Slot::FecDecoder).or(occupant(FEC_DECODER)).is_none()
        {
            registry = registry.with(FEC_DECODER, FlexFec03ReceiveBuilder::new().build());
        }
        let rfc8888 = self.asks_for_rfc8888();
        for kind in [RtpCodecKind::Audio, RtpCodecKind::Video] {
            let extension = RTCRtpHeaderExtensionCapability { uri: TRANSPORT_CC_URI.to_owned() };
            media_engine
                .register_header_extension(extension, kind, None)
                .map_err(|error| Error::Stack(error.into()))?;
            for (typ, parameter) in
                [("transport-cc", "")].into_iter().chain(rfc8888.then_some(("ack", "ccfb")))
            {
                media_engine.register_feedback(
                    RTCPFeedback { typ: typ.to_owned(), parameter: parameter.to_owned() },
                    kind,
                );
            }
        }
        let playout = RTCRtpHeaderExtensionCapability { uri: PLAYOUT_DELAY_URI.to_owned() };
        // This fails only if no id is left, and media flows without it.
        let _ = media_engine.register_header_extension(playout, RtpCodecKind::Video, None);
        // Feedback is negotiated for both directions, so the peer's media must get it too.
        if occupant(Slot::TwccReceiver).is_none() {
            registry = registry.with(Slot::TwccReceiver, TwccReceiverBuilder::new().build());
        }
        let marks = self.ecn || self.dscp != Dscp::Off;
        // The stack's reports would deny every ECN mark, so ours take their place.
        let reports = self.ecn || (rfc8888 && occupant(Slot::Rfc8888).is_none());
        let engine = Engine::new(self);
        let control = engine.control();
        if reports {
            registry = registry.with(Slot::Rfc8888, Reporter::new(control.in_transit()));
        }
        let interceptor = FseInterceptor {
            engine,
            reads: VecDeque::new(),
            writes: VecDeque::new(),
            in_transit: marks.then(|| control.in_transit()),
            closing: Closing::default(),
            announced: None,
            protected: BTreeMap::new(),
            foreign_fec: fec::may_be_foreign(&codecs),
        };
        let registry = registry.with(RECEIVING, Receiving::default());
        Ok((registry.with(Slot::CongestionControl, interceptor), control))
    }
}

/// Sits nearest the wire, so it sees every byte and has the last word on transport numbers.
#[repr(C)]
struct FseInterceptor {
    reads: VecDeque<TaggedPacket>,
    /// RTCP, which is not paced.
    writes: VecDeque<TaggedPacket>,
    /// Set if packets may be marked.
    in_transit: Option<Arc<InTransit>>,
    closing: Closing,
    /// Placed here so that its per-packet fields lie next to the two queues in memory.
    engine: Engine<rtp::Packet>,
    announced: Option<Bitrate>,
    /// The streams that have FlexFEC, by SSRC.
    protected: BTreeMap<u32, Zeroed>,
    foreign_fec: bool,
}

impl FseInterceptor {
    /// A track's timestamp at `now`, if it has a capture clock or has restarted. The stack's own
    /// reports take a source that restarts at a lower sequence number for reordering, and ignore it.
    fn report_timestamp(&self, ssrc: u32, now: Instant) -> Option<u32> {
        let by_frame = || Some(self.engine.clock_since_restart(ssrc)?.timestamp_at(now));
        self.engine.control().report_timestamp(ssrc, now).or_else(by_frame)
    }

    fn read_rtcp(&mut self, now: Instant, packets: &mut Vec<BoxedRtcp>) {
        let now = self.engine.begin_rtcp(now);
        packets.retain_mut(|packet| match packet.as_any().downcast_ref::<CcFeedbackReport>() {
            Some(report) => {
                self.engine.on_rfc8888(now, statuses(report));
                true
            }
            None => packets::read_rtcp(&mut self.engine, now, packet),
        });
        self.engine.end_rtcp(now);
        // The stack routes a message by its first packet alone, so each key frame request gets its
        // own message.
        let is_request = |packet: &mut BoxedRtcp| {
            packet.as_any().is::<PictureLossIndication>()
                || packet.as_any().is::<FullIntraRequest>()
        };
        for request in packets.extract_if(.., is_request) {
            match request.as_any().downcast_ref::<FullIntraRequest>() {
                // The stack routes a FIR by its first entry alone, so split it.
                Some(&FullIntraRequest { sender_ssrc, media_ssrc, ref fir }) => {
                    let one = |entry: &FirEntry| FullIntraRequest {
                        sender_ssrc,
                        media_ssrc,
                        fir: vec![entry.clone()],
                    };
                    self.reads
                        .extend(fir.iter().map(|entry| for_application(now, Box::new(one(entry)))));
                }
                None => self.reads.push_back(for_application(now, request)),
            }
        }
    }
}

fn statuses(report: &CcFeedbackReport) -> impl Iterator<Item = (u32, u16, Status)> {
    let reported_at = (i64::from(report.report_timestamp) * 1_000_000) >> 16;
    report.report_blocks.iter().flat_map(move |block| {
        block.metric_blocks.iter().zip(0..=u16::MAX).map(move |(metric, index)| {
            let offset = Some(metric.arrival_time_offset).filter(|&offset| offset < OFFSET_UNKNOWN);
            let at = offset.map(|offset| reported_at - i64::from(offset) * 1_000_000 / 1024);
            let ecn = TrafficClass(metric.ecn as u8).ecn();
            let status =
                if metric.received { Status::Arrived { at, ecn } } else { Status::Missing };
            (block.media_ssrc, block.begin_sequence.wrapping_add(index), status)
        })
    })
}

impl Protocol<TaggedPacket, TaggedPacket, ()> for FseInterceptor {
    type Rout = TaggedPacket;
    type Wout = TaggedPacket;
    type Eout = ();
    type Error = StackError;
    type Time = Instant;

    fn handle_read(&mut self, mut msg: TaggedPacket) -> Result<(), StackError> {
        if let Packet::Rtcp(packets) = &mut msg.message.packet {
            self.read_rtcp(msg.now, packets);
            // getStats has one `targetBitrate` for all streams, so it gets their sum.
            let total = self.engine.total_target();
            if self.announced.replace(total) != Some(total) {
                msg.message
                    .add(Attribute::TargetBitrateChanged { bits_per_second: total.as_bps_f64() });
            }
        }
        self.reads.push_back(msg);
        Ok(())
    }

    fn poll_read(&mut self) -> Option<TaggedPacket> {
        self.reads.pop_front().or_else(|| {
            let request = packets::key_frame_request(self.engine.poll_key_frame()?);
            Some(for_application(self.engine.now?, request))
        })
    }

    fn handle_write(&mut self, mut msg: TaggedPacket) -> Result<(), StackError> {
        match msg.message.packet {
            Packet::Rtp(mut packet) => {
                if !packet.header.extensions.is_empty() {
                    self.protected.get(&packet.header.ssrc).inspect(|it| it.put_first(&mut packet));
                }
                self.engine.write(msg.now, packet);
            }
            _ if is_stock_nack(&msg.message) => {}
            Packet::Rtcp(ref mut packets) => {
                for packet in packets {
                    packets::retimed(packet, |ssrc| self.report_timestamp(ssrc, msg.now))
                        .into_iter()
                        .for_each(|it| *packet = it);
                }
                self.writes.push_back(msg);
            }
            _ => self.writes.push_back(msg),
        }
        Ok(())
    }

    fn poll_write(&mut self) -> Option<TaggedPacket> {
        if self.closing.on_poll() {
            self.engine.release_all();
        }
        if !self.writes.is_empty() {
            return self.writes.pop_front();
        }
        let (now, (packet, class)) = (self.engine.now?, self.engine.poll_transmit()?);
        if let Some(in_transit) = &self.in_transit {
            in_transit.on_leaving((packet.header.ssrc, packet.header.sequence_number), class);
        }
        let ecn = match class.ecn() {
            Ecn::Scalable => Some(EcnCodepoint::Ect1),
            Ecn::Classic => Some(EcnCodepoint::Ect0),
            Ecn::NotCapable | Ecn::Congested => None,
        };
        let transport = TransportContext { ecn, ..TransportContext::default() };
        Some(TaggedPacket { now, transport, message: Packet::Rtp(packet).into() })
    }

    fn handle_timeout(&mut self, now: Instant) -> Result<(), StackError> {
        self.engine.handle_timeout(now);
        Ok(())
    }

    fn poll_timeout(&mut self) -> Option<Instant> {
        self.engine.poll_timeout()
    }

    fn close(&mut self) -> Result<(), StackError> {
        self.engine.close();
        Ok(())
    }
}

impl Interceptor for FseInterceptor {
    fn bind_local_stream(&mut self, info: &StreamInfo) {
        let track = packets::track_of(info);
        // The SSRCs are set even if the peer refused the payload types.
        let stream = |ssrc: Option<u32>, payload_type: Option<u8>| {
            Some(Stream { ssrc: ssrc?, payload_type: payload_type? })
        };
        let rtx = stream(info.ssrc_rtx, info.payload_type_rtx);
        let fec = stream(info.ssrc_fec, info.payload_type_fec).filter(|_| !self.foreign_fec);
        match track.extension.filter(|_| fec.is_some()) {
            Some(id) => {
                self.protected.insert(info.ssrc, Zeroed::new(id, &info.rtp_header_extensions))
            }
            None => self.protected.remove(&info.ssrc),
        };
        // With RTX, the stack's NACK responder has the copies.
        let needs_copies = track.needs_copies && rtx.is_none();
        self.engine.bind(Track { rtx, fec, needs_copies, ..track });
    }

    fn unbind_local_stream(&mut self, info: &StreamInfo) {
        self.protected.remove(&info.ssrc);
        self.engine.unbind(info.ssrc);
    }

    fn bind_remote_stream(&mut self, _: &StreamInfo) {}

    fn unbind_remote_stream(&mut self, _: &StreamInfo) {}
}
