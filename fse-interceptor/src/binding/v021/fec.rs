//! FlexFEC on webrtc 0.21: its negotiation, and the stack's encoder.

use rtc::interceptor::{FlexFec03Encoder, RTPHeaderExtension};
use rtc::peer_connection::configuration::media_engine::{MIME_TYPE_FLEX_FEC03, MediaEngine};
use rtc::rtp::Packet;
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind};
use rtc::shared::error::Error;

use crate::engine::{RtpPacket, Stream};

/// Dynamic payload types that cannot be mistaken for RTCP (RFC 5761), from Chromium's choice on.
const PAYLOAD_TYPES: std::ops::RangeInclusive<u8> = 49..=63;
/// How the URIs of the zeroed extensions end, besides that of the transport number.
const ZEROED: [&str; 3] = ["/abs-send-time", ":toffset", "/video-timing"];

/// The XOR of the packets. Its header names consecutive numbers, since the encoder knows no others.
pub(super) fn parity(stream: Stream, mut packets: Vec<Packet>) -> Option<Packet> {
    (0..).zip(&mut packets).for_each(|(number, packet)| packet.header.sequence_number = number);
    FlexFec03Encoder::new(stream.payload_type, stream.ssrc).encode(&packets, 1).pop()
}

/// Whether the stack may bind a FEC stream that is not draft 03's, the only format that we write.
/// Its look-up also matches RFC 8627's `video/flexfec`.
pub(super) fn may_be_foreign(codecs: &[RTCRtpCodecParameters]) -> bool {
    let mut names = codecs.iter().map(|codec| codec.rtp_codec.mime_type.to_lowercase());
    names.any(|name| name.contains("flexfec") && !name.eq_ignore_ascii_case(MIME_TYPE_FLEX_FEC03))
}

/// The header extensions that libwebrtc zeroes before it recovers a packet, as the ids of a stream.
#[derive(Debug)]
pub(super) struct Zeroed {
    transport: u8,
    others: Vec<u8>,
}

impl Zeroed {
    pub(super) fn new(transport: u8, extensions: &[RTPHeaderExtension]) -> Self {
        let is_zeroed = |it: &&RTPHeaderExtension| ZEROED.iter().any(|end| it.uri.ends_with(end));
        Self {
            transport,
            others: extensions.iter().filter(is_zeroed).map(|it| it.id as u8).collect(),
        }
    }

    /// Moves them to the front. Packets then share a parity packet, whatever else they carry.
    pub(super) fn put_first(&self, packet: &mut Packet) {
        if packet.set_transport_number(self.transport, 0) {
            let rank = |id| (!self.others.contains(&id), id != self.transport);
            packet.header.extensions.sort_by_key(|it| rank(it.id));
        }
    }
}

/// Has the media engine offer and accept FlexFEC, if that is safe beside its `codecs`. Returns
/// whether it now does so because of this call.
///
/// The stack uses a codec whose parameters differ from the peer's only if no codec matches exactly.
/// FlexFEC would match exactly, and could leave the connection with no video codec.
pub(super) fn register(
    media_engine: &mut MediaEngine,
    codecs: &[RTCRtpCodecParameters],
) -> Result<bool, Error> {
    let has = |test: fn(&RTCRtpCodec) -> bool| codecs.iter().any(|codec| test(&codec.rtp_codec));
    if has(|codec| codec.mime_type.to_lowercase().contains("flexfec")) || !has(is_universal) {
        return Ok(false);
    }
    let is_free = |number: &u8| codecs.iter().all(|codec| codec.payload_type != *number);
    let Some(payload_type) = PAYLOAD_TYPES.into_iter().find(is_free) else { return Ok(false) };
    let rtp_codec = RTCRtpCodec {
        mime_type: MIME_TYPE_FLEX_FEC03.to_owned(),
        clock_rate: 90_000,
        sdp_fmtp_line: "repair-window=10000000".to_owned(),
        ..RTCRtpCodec::default()
    };
    let codec = RTCRtpCodecParameters { rtp_codec, payload_type };
    media_engine.register_codec(codec, RtpCodecKind::Video).map(|()| true)
}

/// Whether every peer that has this codec at all has it with these parameters.
fn is_universal(codec: &RTCRtpCodec) -> bool {
    let line = codec.sdp_fmtp_line.to_lowercase();
    let parameter = |name: &str| {
        let mut pairs = line.split(';').filter_map(|pair| pair.trim().split_once('='));
        pairs.find(|&(key, _)| key == name).map(|(_, value)| value)
    };
    match codec.mime_type.to_lowercase().as_str() {
        "video/vp8" => true,
        "video/vp9" => parameter("profile-id").is_none_or(|profile| profile == "0"),
        "video/av1" => parameter("profile").is_none_or(|profile| profile == "0"),
        // Constrained Baseline, as RFC 7742 requires.
        "video/h264" => {
            parameter("packetization-mode") == Some("1")
                && parameter("profile-level-id").is_some_and(|id| id.starts_with("42e0"))
        }
        _ => false,
    }
}
