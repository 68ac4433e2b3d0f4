//! How the lab sets up webrtc-rs 0.21, in virtual time and in real time alike.

use std::collections::BTreeMap;
use std::time::Duration;

use fse_interceptor::{Control, Flow};
use fse_net::unstable::media_track;
pub(crate) use fse_net::unstable::{Stack, settings};
use rtc::interceptor::Registry;
use rtc::media_stream::MediaStreamTrack;
use rtc::peer_connection::configuration::interceptor_registry::{
    configure_nack, configure_rtcp_reports,
};
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind};

use crate::scenario::Groups;
use crate::{Error, Scenario};

pub(crate) fn ssrc(track: usize) -> u32 {
    1000 + 2 * track as u32
}

pub(crate) fn payload_type(audio: bool) -> u8 {
    if audio { 111 } else { 96 }
}

fn kind(audio: bool) -> RtpCodecKind {
    if audio { RtpCodecKind::Audio } else { RtpCodecKind::Video }
}

pub(crate) fn codec(audio: bool) -> RTCRtpCodec {
    let (mime_type, channels) = if audio { ("audio/opus", 2) } else { ("video/VP8", 0) };
    RTCRtpCodec {
        mime_type: mime_type.to_owned(),
        clock_rate: crate::media::clock_rate(audio),
        channels,
        ..RTCRtpCodec::default()
    }
}

/// Opus and VP8, with NACK and reports.
pub(crate) fn base_stack(rtx: bool) -> Result<(Registry, MediaEngine), Error> {
    let mut media_engine = MediaEngine::default();
    let repair = RTCRtpCodec {
        mime_type: "video/rtx".to_owned(),
        sdp_fmtp_line: "apt=96".to_owned(),
        ..codec(false)
    };
    let codecs = [true, false].map(|audio| (codec(audio), payload_type(audio), audio));
    for (rtp_codec, payload_type, audio) in
        codecs.into_iter().chain(rtx.then_some((repair, 97, false)))
    {
        media_engine
            .register_codec(RTCRtpCodecParameters { rtp_codec, payload_type }, kind(audio))
            .map_err(Error::stack)?;
    }
    Ok((configure_rtcp_reports(configure_nack(Registry::new(), &mut media_engine)), media_engine))
}

/// One of a scenario's connections with congestion control installed, and its tracks' handles.
pub(crate) fn sending_stack(
    scenario: &Scenario,
    index: usize,
    groups: &mut Groups,
) -> Result<(Stack, Control, BTreeMap<usize, Flow>), Error> {
    let connection = &scenario.connections[index];
    let (registry, mut media_engine) = base_stack(connection.rtx)?;
    let (registry, control) = scenario
        .builder(connection, groups)
        .install(registry, &mut media_engine)
        .map_err(Error::stack)?;
    if let Some(recorder) = scenario.recorded.as_ref().filter(|_| scenario.has_tracks(index)) {
        recorder.offer(&control).map_err(Error::io("starting the recording"))?;
    }
    let flows = scenario.tracks_of(index).map(|(index, track)| {
        Ok((index, control.flow(ssrc(index), track.flow_config(Duration::ZERO))?))
    });
    let flows = flows.collect::<Result<_, fse_interceptor::Error>>().map_err(Error::stack)?;
    Ok(((registry, media_engine), control, flows))
}

pub(crate) fn track(index: usize, audio: bool) -> MediaStreamTrack {
    media_track(&format!("track-{index}"), &[("", ssrc(index))], codec(audio))
}
