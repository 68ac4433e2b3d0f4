//! RTP and RTCP translation. Both webrtc-rs versions have types of the same shape under different
//! crates, so each binding compiles this file against its own.

use std::time::Instant;

use bytes::Bytes;
use fse_core::Bitrate;

use super::rtcp::payload_feedbacks::full_intra_request::FullIntraRequest;
use super::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use super::rtcp::payload_feedbacks::receiver_estimated_maximum_bitrate::ReceiverEstimatedMaximumBitrate;
use super::rtcp::receiver_report::ReceiverReport;
use super::rtcp::sender_report::SenderReport;
use super::rtcp::transport_feedbacks::transport_layer_cc::{
    PacketStatusChunk, SymbolTypeTcc, TransportLayerCc,
};
use super::rtcp::transport_feedbacks::transport_layer_nack::{NackPair, TransportLayerNack};
use super::rtp::header::{
    EXTENSION_PROFILE_ONE_BYTE, EXTENSION_PROFILE_TWO_BYTE, Extension, Header,
};
use super::rtp::packet::Packet;
use super::{BoxedRtcp, MarshalSize, StreamInfo, parity};
use crate::api::traffic_class::Ecn;
use crate::binding::{NUMBERS, PLAYOUT_DELAY_URI, TRANSPORT_CC_URI, is_audio, is_nack};
use crate::engine::{Engine, NameIds, RtpPacket, Status, Stream, Track};
use crate::receive::{Action, Incoming};
use crate::recording::format::Shape;

const ONE_BYTE_MAX_ID: u8 = 14;
const ONE_BYTE_MAX_LEN: usize = 16;
/// The length of the fixed RTP header plus the extension block's header.
const HEADER_LEN: usize = 16;
const TWCC_REFERENCE_MICROS: i64 = 64_000;

impl RtpPacket for Packet {
    /// The stacks marshal at most four bytes of RTP padding, so the filler goes into the
    /// extension block.
    fn padding(stream: Stream, timestamp: u32, len: usize) -> Self {
        let header = Header {
            version: 2,
            ssrc: stream.ssrc,
            payload_type: stream.payload_type,
            timestamp,
            extension: true,
            extension_profile: EXTENSION_PROFILE_ONE_BYTE,
            extensions_padding: len.saturating_sub(HEADER_LEN) & !3,
            ..Header::default()
        };
        Self { header, payload: Bytes::new() }
    }

    fn parity(stream: Stream, packets: Vec<Self>) -> Option<Self> {
        parity(stream, packets)
    }

    fn ssrc(&self) -> u32 {
        self.header.ssrc
    }

    fn payload_type(&self) -> u8 {
        self.header.payload_type
    }

    fn sequence(&self) -> u16 {
        self.header.sequence_number
    }

    fn set_sequence(&mut self, sequence: u16) {
        self.header.sequence_number = sequence;
    }

    fn timestamp(&self) -> u32 {
        self.header.timestamp
    }

    fn marker(&self) -> bool {
        self.header.marker
    }

    fn payload(&self) -> &[u8] {
        &self.payload
    }

    fn set_payload(&mut self, payload: Vec<u8>) {
        self.payload = payload.into();
    }

    fn has_layout_of(&self, other: &Self, last: Option<u8>) -> bool {
        let (own, other) = (&self.header, &other.header);
        let count = own
            .extensions
            .iter()
            .position(|it| Some(it.id) == last)
            .map_or(usize::MAX, |at| at + 1);
        let place = |extension: &Extension| (extension.id, extension.payload.len());
        let [ours, theirs] = [own, other].map(|it| it.extensions.iter().take(count).map(place));
        (own.csrc.len(), own.extension_profile) == (other.csrc.len(), other.extension_profile)
            && ours.eq(theirs)
    }

    #[inline]
    fn shape(&self, mut extension: impl FnMut(u8, usize)) -> Shape {
        let header = &self.header;
        header.extensions.iter().for_each(|it| extension(it.id, it.payload.len()));
        let filler = header.extensions_padding as u16;
        Shape {
            payload_type: header.payload_type,
            padded: header.padding,
            csrcs: header.csrc.len() as u8,
            block: header.extension.then_some((header.extension_profile, filler)),
        }
    }

    fn len(&self) -> usize {
        self.marshal_size()
    }

    #[inline]
    fn set_transport_number(&mut self, id: u8, number: u16) -> bool {
        self.set_extension(id, Bytes::from_static(&NUMBERS[usize::from(number)]))
    }

    fn extension(&self, id: u8) -> Option<&[u8]> {
        Some(&self.header.extensions.iter().find(|extension| extension.id == id)?.payload)
    }

    fn remove_extension(&mut self, id: u8) {
        let header = &mut self.header;
        let block = header.get_extension_payload_len() + header.extensions_padding;
        header.extensions.retain(|extension| extension.id != id);
        header.extensions_padding = block - header.get_extension_payload_len();
    }

    /// The stacks' own method miscounts the padding, and drops the filler of our padding packets.
    #[inline]
    fn set_extension(&mut self, id: u8, payload: Bytes) -> bool {
        let header = &mut self.header;
        if !header.extension {
            (header.extension, header.extension_profile) = (true, EXTENSION_PROFILE_ONE_BYTE);
            (header.extensions, header.extensions_padding) = Default::default();
        }
        if ![EXTENSION_PROFILE_ONE_BYTE, EXTENSION_PROFILE_TWO_BYTE]
            .contains(&header.extension_profile)
        {
            return false;
        }
        let publishers = header.extensions.iter().position(|extension| extension.id == id);
        let block = header.get_extension_payload_len() + header.extensions_padding;
        let fits = |&at: &usize| {
            header.extensions[at].payload.len() == payload.len() && block.is_multiple_of(4)
        };
        if let Some(at) = publishers.filter(fits) {
            header.extensions[at].payload = payload;
            return true;
        }
        if id > ONE_BYTE_MAX_ID || payload.len() > ONE_BYTE_MAX_LEN {
            header.extension_profile = EXTENSION_PROFILE_TWO_BYTE;
        }
        match publishers {
            Some(at) => header.extensions[at].payload = payload,
            None => header.extensions.push(Extension { id, payload }),
        }
        let used = header.get_extension_payload_len();
        header.extensions_padding = block.max(used).next_multiple_of(4) - used;
        true
    }

    fn wrap(&mut self, rtx: Stream) {
        self.payload = [&self.header.sequence_number.to_be_bytes(), &*self.payload].concat().into();
        (self.header.ssrc, self.header.payload_type) = (rtx.ssrc, rtx.payload_type);
    }
}

impl Incoming for Packet {
    fn unwrap(&mut self, media: Stream, sequence: u16, names: NameIds) {
        let header = &mut self.header;
        let fits = |&id: &u8| {
            id <= ONE_BYTE_MAX_ID || header.extension_profile == EXTENSION_PROFILE_TWO_BYTE
        };
        if let Some(rid) = names.rid.filter(fits) {
            let repaired =
                header.extensions.iter_mut().filter(|it| Some(it.id) == names.repaired_rid);
            repaired.for_each(|it| it.id = rid);
        }
        (header.ssrc, header.payload_type) = (media.ssrc, media.payload_type);
        (header.sequence_number, header.padding) = (sequence, false);
        self.payload = self.payload.slice(2..);
    }

    fn empty(Stream { ssrc, payload_type }: Stream, sequence_number: u16, timestamp: u32) -> Self {
        let header = Header {
            version: 2,
            ssrc,
            payload_type,
            sequence_number,
            timestamp,
            ..Header::default()
        };
        Self { header, payload: Bytes::new() }
    }
}

/// The id of a stream's header extension.
fn id_of(info: &StreamInfo, uri: &str) -> Option<u8> {
    let extension = info.rtp_header_extensions.iter().find(|it| it.uri == uri)?;
    extension.id.try_into().ok().filter(|&id| id != 0)
}

/// The ids of the extensions that name a stream.
pub(super) fn names_of(info: &StreamInfo) -> NameIds {
    let [mid, rid, repaired_rid] = ["mid", "rtp-stream-id", "repaired-rtp-stream-id"]
        .map(|name| id_of(info, &format!("urn:ietf:params:rtp-hdrext:sdes:{name}")));
    NameIds { mid, rid, repaired_rid }
}

/// An outgoing track with only its media stream, which is all that both stacks describe alike.
pub(super) fn track_of(info: &StreamInfo) -> Track {
    Track {
        media: Stream { ssrc: info.ssrc, payload_type: info.payload_type },
        audio: is_audio(&info.mime_type),
        clock_rate: info.clock_rate,
        extension: id_of(info, TRANSPORT_CC_URI),
        playout: id_of(info, PLAYOUT_DELAY_URI),
        names: names_of(info),
        needs_copies: info.rtcp_feedback.iter().any(|it| is_nack(&it.typ, &it.parameter)),
        ..Track::default()
    }
}

/// The RTCP packet for one of the receiver's actions, or else the packet for the application.
pub(super) fn request(action: Action<Packet>) -> Result<BoxedRtcp, Packet> {
    match action {
        Action::Nack { ssrc: media_ssrc, lost } => {
            Ok(Box::new(TransportLayerNack { sender_ssrc: 0, media_ssrc, nacks: nack_pairs(lost) }))
        }
        Action::KeyFrame { ssrc } => Ok(key_frame_request(ssrc)),
        Action::Fill(packet) => Err(packet),
    }
}

/// The packet with the `timestamp` that its SSRC now has, if it is a sender report.
pub(super) fn retimed(
    packet: &BoxedRtcp,
    timestamp: impl Fn(u32) -> Option<u32>,
) -> Option<BoxedRtcp> {
    let report = packet.as_any().downcast_ref::<SenderReport>()?;
    let rtp_time = timestamp(report.ssrc)?;
    Some(Box::new(SenderReport { rtp_time, ..report.clone() }))
}

/// Tells the engine of one RTCP packet, and rewrites a NACK into the application's numbers.
/// Returns whether anything is left of the packet.
pub(super) fn read_rtcp(engine: &mut Engine<Packet>, now: Instant, packet: &mut BoxedRtcp) -> bool {
    let any = packet.as_any();
    let sender_blocks = || any.downcast_ref::<SenderReport>().map(|report| &report.reports);
    if let Some(report) = any.downcast_ref::<TransportLayerCc>() {
        read_twcc(engine, now, report);
    } else if let Some(blocks) =
        any.downcast_ref::<ReceiverReport>().map(|report| &report.reports).or_else(sender_blocks)
    {
        for block in blocks {
            engine.on_reception_report(
                now,
                block.ssrc,
                f64::from(block.fraction_lost) / 256.0,
                block.last_sequence_number,
            );
        }
    } else if let Some(remb) = any.downcast_ref::<ReceiverEstimatedMaximumBitrate>() {
        engine.on_remb(now, Bitrate::saturating_from_bps(remb.bitrate.into()));
    } else if let Some(pli) = any.downcast_ref::<PictureLossIndication>() {
        engine.on_key_frame_request(pli.media_ssrc);
    } else if let Some(fir) = any.downcast_ref::<FullIntraRequest>() {
        fir.fir.iter().for_each(|entry| engine.on_key_frame_request(entry.ssrc));
    } else if let Some(nack) = any.downcast_ref::<TransportLayerNack>()
        && let Some(lost) =
            engine.translate_nack(now, nack.media_ssrc, nack.nacks.iter().flat_map(|&pair| pair))
    {
        if lost.is_empty() {
            return false;
        }
        *packet = Box::new(TransportLayerNack {
            sender_ssrc: nack.sender_ssrc,
            media_ssrc: nack.media_ssrc,
            nacks: nack_pairs(lost),
        });
    }
    true
}

/// Packs sequence numbers into NACK pairs. The stacks' own function assumes that they do not wrap.
fn nack_pairs(lost: Vec<u16>) -> Vec<NackPair> {
    let mut pairs: Vec<NackPair> = Vec::new();
    for packet_id in lost {
        match pairs.last_mut().map(|pair| (packet_id.wrapping_sub(pair.packet_id), pair)) {
            Some((after @ 1..=16, pair)) => pair.lost_packets |= 1 << (after - 1),
            _ => pairs.push(NackPair { packet_id, lost_packets: 0 }),
        }
    }
    pairs
}

fn read_twcc(engine: &mut Engine<Packet>, now: Instant, report: &TransportLayerCc) {
    if !engine.admit_twcc(report.base_sequence_number, report.packet_status_count) {
        return;
    }
    let count = usize::from(report.packet_status_count);
    // The last chunk may have room for more symbols than the report has statuses.
    let symbols = report.packet_chunks.iter().flat_map(|chunk| {
        let (run, list) = match chunk {
            PacketStatusChunk::RunLengthChunk(run) => {
                (std::iter::repeat_n(run.packet_status_symbol, run.run_length.into()), &[][..])
            }
            PacketStatusChunk::StatusVectorChunk(vector) => {
                (std::iter::repeat_n(SymbolTypeTcc::default(), 0), &vector.symbol_list[..])
            }
        };
        run.chain(list.iter().copied())
    });
    let symbols = symbols.take(count);
    let has_delta = |symbol| {
        matches!(
            symbol,
            SymbolTypeTcc::PacketReceivedSmallDelta | SymbolTypeTcc::PacketReceivedLargeDelta
        )
    };
    let (statuses, deltas) = symbols.clone().fold((0, 0), |(statuses, deltas), symbol| {
        (statuses + 1, deltas + usize::from(has_delta(symbol)))
    });
    if statuses < count || deltas > report.recv_deltas.len() {
        return engine.on_malformed("it has fewer statuses or deltas than it claims");
    }

    let mut at = i64::from(report.reference_time) * TWCC_REFERENCE_MICROS;
    let mut deltas = report.recv_deltas.iter();
    let statuses = symbols.map(|symbol| match symbol {
        SymbolTypeTcc::PacketNotReceived => Status::Missing,
        _ if has_delta(symbol) => {
            at += deltas
                .next()
                .map_or(0, |delta| delta.delta.clamp(i32::MIN.into(), i32::MAX.into()));
            Status::Arrived { at: Some(at), ecn: Ecn::NotCapable }
        }
        _ => Status::Arrived { at: None, ecn: Ecn::NotCapable },
    });
    engine.on_twcc(now, report.base_sequence_number, statuses);
}

pub(super) fn key_frame_request(media_ssrc: u32) -> BoxedRtcp {
    Box::new(PictureLossIndication { sender_ssrc: 0, media_ssrc })
}
