//! Lists a media engine's codecs.

use std::time::Instant;

use rtc::peer_connection::RTCPeerConnectionBuilder;
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodecParameters, RtpCodecKind};

/// Only a PeerConnection shows them, so this makes one that is never used. It is sans-IO and opens
/// nothing. `None` if the stack cannot make one with its default settings.
pub(super) fn registered(media_engine: &MediaEngine) -> Option<Vec<RTCRtpCodecParameters>> {
    let builder = RTCPeerConnectionBuilder::new().with_media_engine(media_engine.clone());
    let mut connection = builder.build(Instant::now()).ok()?;
    let mut codecs = Vec::new();
    for kind in [RtpCodecKind::Video, RtpCodecKind::Audio] {
        let id = connection.add_transceiver_from_kind(kind, None).ok()?;
        let mut receiver = connection.rtp_receiver(id.into())?;
        codecs.extend_from_slice(&receiver.get_parameters().rtp_parameters.codecs);
    }
    Some(codecs)
}
