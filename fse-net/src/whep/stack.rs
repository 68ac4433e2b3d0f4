//! How webrtc-rs 0.21 is set up, in virtual time and in real time alike.

use std::time::Duration;

use rtc::ice::mdns::MulticastDnsMode;
use rtc::interceptor::Registry;
use rtc::media_stream::MediaStreamTrack;
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::peer_connection::configuration::setting_engine::{SettingEngine, SettingEngineBuilder};
use rtc::rtp_transceiver::rtp_sender::{
    RTCRtpCodec, RTCRtpCodingParameters, RTCRtpEncodingParameters, RTCRtpFecParameters,
    RTCRtpRtxParameters, RtpCodecKind,
};

/// What a PeerConnection is built from.
pub type Stack = (Registry, MediaEngine);

/// `patient` keeps ICE up through any outage, which is the scenario's to end.
pub fn settings(patient: bool) -> SettingEngine {
    let timeout = patient.then_some(Duration::from_secs(30 * 24 * 3600));
    let settings = SettingEngineBuilder::new()
        .with_multicast_dns_mode(MulticastDnsMode::Disabled)
        .with_srtp_replay_protection_window(fse_interceptor::REPLAY_WINDOW)
        .with_include_loopback_candidate(true);
    settings.with_ice_timeouts(timeout, timeout, None).build()
}

/// A track with these encodings, each a `rid` and an SSRC. The `rid` is empty without simulcast.
pub fn media_track(
    stream: &str,
    encodings: &[(&str, u32)],
    codec: RTCRtpCodec,
) -> MediaStreamTrack {
    let video = !codec.mime_type.to_lowercase().starts_with("audio/");
    let coding = |&(rid, ssrc): &(&str, u32)| RTCRtpEncodingParameters {
        rtp_coding_parameters: RTCRtpCodingParameters {
            rid: rid.to_owned(),
            ssrc: Some(ssrc),
            // The stack would draw these at random, and runs would differ.
            rtx: video.then_some(RTCRtpRtxParameters { ssrc: ssrc ^ 1 << 30 }),
            fec: video.then_some(RTCRtpFecParameters { ssrc: ssrc ^ 1 << 31 }),
        },
        codec: codec.clone(),
        ..Default::default()
    };
    let id = encodings.first().map(|(_, ssrc)| ssrc.to_string()).unwrap_or_default();
    let kind = if video { RtpCodecKind::Video } else { RtpCodecKind::Audio };
    MediaStreamTrack::new(
        stream.to_owned(),
        id,
        String::new(),
        kind,
        encodings.iter().map(coding).collect(),
    )
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn consecutive_ssrcs_share_no_stream() {
        let codec = RTCRtpCodec { mime_type: "video/VP8".to_owned(), ..Default::default() };
        let track = media_track("stream", &[("a", 1), ("b", 2), ("c", 3)], codec);
        let streams = track.codings().iter().map(|it| &it.rtp_coding_parameters).flat_map(|it| {
            [it.ssrc, it.rtx.as_ref().map(|rtx| rtx.ssrc), it.fec.as_ref().map(|fec| fec.ssrc)]
        });
        assert_eq!(streams.flatten().collect::<BTreeSet<_>>().len(), 9);
    }
}
