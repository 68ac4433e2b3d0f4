//! The codecs that are forwarded, and the little that an SFU must know of their payloads.

use anyhow::Result;
use bytes::Bytes;
use rtc::rtp::codec::vp8::Vp8Packet;
use rtc::rtp::packetizer::Depacketizer;
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind};
use webrtc::peer_connection::{MediaEngine, Registry, register_default_interceptors};

const H264_SPS: u8 = 7;
const H264_STAP_A: u8 = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Codec {
    Opus,
    Vp8,
    H264,
}

impl Codec {
    pub(crate) const ALL: [Self; 3] = [Self::Opus, Self::Vp8, Self::H264];

    pub(crate) fn mime_type(self) -> &'static str {
        match self {
            Self::Opus => "audio/opus",
            Self::Vp8 => "video/VP8",
            Self::H264 => "video/H264",
        }
    }

    pub(crate) fn clock_rate(self) -> u32 {
        if self == Self::Opus { 48_000 } else { 90_000 }
    }

    pub(crate) fn describe(self) -> RTCRtpCodec {
        let (channels, fmtp) = match self {
            Self::Opus => (2, "minptime=10;useinbandfec=1"),
            Self::Vp8 => (0, ""),
            Self::H264 => {
                (0, "level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f")
            }
        };
        RTCRtpCodec {
            mime_type: self.mime_type().to_owned(),
            clock_rate: self.clock_rate(),
            channels,
            sdp_fmtp_line: fmtp.to_owned(),
            ..Default::default()
        }
    }

    /// Whether a decoder can start with this packet.
    pub(crate) fn starts_key_frame(self, payload: &Bytes) -> bool {
        match self {
            Self::Opus => true,
            Self::Vp8 => {
                let mut descriptor = Vp8Packet::default();
                let frame = descriptor.depacketize(payload).unwrap_or_default();
                descriptor.s == 1
                    && descriptor.pid == 0
                    && frame.first().is_some_and(|tag| tag & 1 == 0)
            }
            Self::H264 => match payload[..] {
                [header, _, _, first, ..] if header & 0x1F == H264_STAP_A => {
                    first & 0x1F == H264_SPS
                }
                [header, ..] => header & 0x1F == H264_SPS,
                [] => false,
            },
        }
    }
}

/// The three codecs, with NACK, reports, transport feedback and simulcast.
///
/// There is no RTX, so repairs use the media's own stream. The stack drops RTX for simulcast
/// layers, and would keep an outgoing track's first RTX payload type when its codec changes.
pub(crate) fn stack() -> Result<(Registry, MediaEngine)> {
    let mut media_engine = MediaEngine::default();
    for (codec, payload_type) in Codec::ALL.into_iter().zip([111, 96, 102]) {
        let kind = if codec == Codec::Opus { RtpCodecKind::Audio } else { RtpCodecKind::Video };
        media_engine.register_codec(
            RTCRtpCodecParameters { rtp_codec: codec.describe(), payload_type },
            kind,
        )?;
    }
    Ok((register_default_interceptors(Registry::new(), &mut media_engine)?, media_engine))
}
