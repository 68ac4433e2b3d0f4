//! What both processes negotiate.

use std::net::Ipv4Addr;

use anyhow::Result;
use fse_interceptor::{Builder, Control};
use fse_net::whep::{Peer, PeerConfig};
use rtc::peer_connection::configuration::interceptor_registry::configure_twcc_sender_only;
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind};
use webrtc::peer_connection::{MediaEngine, Registry, register_default_interceptors};

pub(crate) const SSRC: u32 = 1000;
pub(crate) const PAYLOAD_TYPE: u8 = 96;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Mode {
    /// The stack's default interceptors
    Plain,
    /// Those and its TWCC sender: feedback arrives, as any congestion control needs, and is not used
    Feedback,
    /// The default interceptors, fse-interceptor and fse-forward
    Fse,
}

impl Mode {
    pub(crate) fn name(self) -> &'static str {
        ["plain", "feedback", "fse"][self as usize]
    }
}

pub(crate) fn vp8() -> RTCRtpCodec {
    RTCRtpCodec { mime_type: "video/VP8".to_owned(), clock_rate: 90_000, ..Default::default() }
}

pub(crate) async fn peer(mode: Mode) -> Result<(Peer, Option<Control>)> {
    let mut media_engine = MediaEngine::default();
    let codec = RTCRtpCodecParameters { rtp_codec: vp8(), payload_type: PAYLOAD_TYPE };
    media_engine.register_codec(codec, RtpCodecKind::Video)?;
    let registry = register_default_interceptors(Registry::new(), &mut media_engine)?;
    let (registry, control) = match mode {
        Mode::Plain => (registry, None),
        Mode::Feedback => (configure_twcc_sender_only(registry, &mut media_engine)?, None),
        Mode::Fse => Builder::new()
            .install(registry, &mut media_engine)
            .map(|(it, control)| (it, Some(control)))?,
    };
    let config = PeerConfig::new(Ipv4Addr::LOCALHOST.into());
    Ok((Peer::new(registry, media_engine, config).await?, control))
}
