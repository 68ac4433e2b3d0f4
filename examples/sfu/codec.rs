//! What the SFU negotiates.

use anyhow::Result;
use fse_forward::{Codec, DEPENDENCY_DESCRIPTOR_URI};
use rtc::rtp_transceiver::rtp_sender::{
    RTCRtpCodec, RTCRtpCodecParameters, RTCRtpHeaderExtensionCapability, RtpCodecKind,
};
use webrtc::peer_connection::{MediaEngine, Registry, register_default_interceptors};

pub(crate) fn describe(codec: Codec) -> RTCRtpCodec {
    let fmtp = match codec {
        Codec::Opus => "minptime=10;useinbandfec=1",
        Codec::H264 => "level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f",
        Codec::Vp9 => "profile-id=0",
        Codec::Av1 => "profile=0",
        _ => "",
    };
    RTCRtpCodec {
        mime_type: codec.mime_type().to_owned(),
        clock_rate: codec.clock_rate(),
        channels: if codec.is_audio() { 2 } else { 0 },
        sdp_fmtp_line: fmtp.to_owned(),
        ..Default::default()
    }
}

/// Every codec, with NACK, reports, transport feedback, simulcast and the dependency descriptor.
///
/// There is no RTX, so repairs use the media's own stream. The stack drops RTX for simulcast
/// layers, and would keep an outgoing track's first RTX payload type when its codec changes.
pub(crate) fn stack() -> Result<(Registry, MediaEngine)> {
    let mut media_engine = MediaEngine::default();
    for (&codec, payload_type) in Codec::ALL.iter().zip(96..) {
        let kind = if codec.is_audio() { RtpCodecKind::Audio } else { RtpCodecKind::Video };
        media_engine.register_codec(
            RTCRtpCodecParameters { rtp_codec: describe(codec), payload_type },
            kind,
        )?;
    }
    let descriptor = RTCRtpHeaderExtensionCapability { uri: DEPENDENCY_DESCRIPTOR_URI.to_owned() };
    media_engine.register_header_extension(descriptor, RtpCodecKind::Video, None)?;
    Ok((register_default_interceptors(Registry::new(), &mut media_engine)?, media_engine))
}
