//! One PeerConnection with congestion control, and an encoder for each track.

use std::net::IpAddr;

use anyhow::Result;
use examples::{Audience, Extras, Options, Recording, TrackSpec};
use fse_interceptor::{Bitrate, Control, Degradation, EncoderAdapter, Feedback, Flow, VideoFormat};
use fse_net::whep::{Outlet, Peer};
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind};
use tokio::task::JoinSet;
use webrtc::peer_connection::{MediaEngine, Registry, register_default_interceptors};

use crate::encoder;
use crate::video::Video;

pub(crate) const H264: &str = "video/H264";
const BASELINE: &str = "level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f";
/// Each simulcast encoding's `rid`, and its minimum and maximum as parts of the track's maximum.
const ENCODINGS: [(&str, f64, f64); 3] = [("q", 0.0, 0.07), ("h", 0.07, 0.23), ("f", 0.23, 0.7)];
const LEAST: Bitrate = Bitrate::kbps(30);

pub(crate) struct Sender {
    pub(crate) peer: Peer,
    pub(crate) control: Control,
    tracks: Vec<(Outlet, Flow, Audience)>,
}

fn codec(mime_type: &str, fmtp: &str) -> RTCRtpCodec {
    let (mime_type, sdp_fmtp_line) = (mime_type.to_owned(), fmtp.to_owned());
    RTCRtpCodec { mime_type, sdp_fmtp_line, clock_rate: 90_000, ..Default::default() }
}

impl Sender {
    pub(crate) async fn new(
        options: &Options,
        extras: &Extras,
        ip: IpAddr,
    ) -> Result<(Self, Recording)> {
        let mut media_engine = MediaEngine::default();
        for (rtp_codec, payload_type) in
            [(codec(H264, BASELINE), 102), (codec("video/rtx", "apt=102"), 103)]
        {
            media_engine.register_codec(
                RTCRtpCodecParameters { rtp_codec, payload_type },
                RtpCodecKind::Video,
            )?;
        }
        let registry = register_default_interceptors(Registry::new(), &mut media_engine)?;
        let builder = options.builder().feedback(Feedback::Rfc8888);
        let (peer, control, recording) =
            extras.connect(builder, (registry, media_engine), ip).await?;
        Ok((Self { peer, control, tracks: Vec::new() }, recording))
    }

    pub(crate) async fn add_tracks(&mut self, specs: &[TrackSpec], video: &Video) -> Result<()> {
        for (spec, ssrc) in specs.iter().zip(1000..) {
            let outlet =
                self.peer.add_track(&ssrc.to_string(), ssrc, codec(H264, BASELINE)).await?;
            let flow = self.control.flow(ssrc, video.config(spec))?;
            self.tracks.push((outlet, flow, video.audience(self.tracks.len())?));
        }
        Ok(())
    }

    /// One track in three sizes. They have one weight together, and the smallest is filled first.
    pub(crate) async fn add_simulcast(&mut self, spec: &TrackSpec, video: &Video) -> Result<()> {
        let names: Vec<_> = ENCODINGS.iter().map(|it| it.0).zip(1000..).collect();
        let outlets = self.peer.add_simulcast("video", &names, codec(H264, BASELINE)).await?;
        let camera = video.camera(0)?;
        for (index, outlet) in outlets.into_iter().enumerate() {
            let ((_, min, max), (_, ssrc)) = (ENCODINGS[index], names[index]);
            let [min, max] = [min, max].map(|part| (spec.max() * part).max(LEAST));
            let flow =
                self.control.flow(ssrc, video.config(spec).encoding_of(0).min(min).max(max))?;
            let (full, halvings) = (camera.format, ENCODINGS.len() - 1 - index);
            let [width, height] =
                [full.width(), full.height()].map(|it| (it >> halvings & !1).max(16));
            // A server tells the encodings apart by their sizes, so those stay.
            let adapter = EncoderAdapter::new(VideoFormat::new(width, height, full.frame_rate())?)
                .degradation(Degradation::MaintainResolution);
            self.tracks.push((outlet, flow, encoder::start(camera.clone(), adapter)));
        }
        Ok(())
    }

    pub(crate) fn flows(&self) -> Vec<Flow> {
        self.tracks.iter().map(|(_, flow, _)| flow.clone()).collect()
    }

    /// Sends until the connection ends.
    pub(crate) async fn run(self) -> Result<()> {
        self.peer.connected().await?;
        let mut tasks = JoinSet::<Result<()>>::new();
        for (outlet, flow, audience) in self.tracks {
            tasks.spawn(audience.send(flow, outlet, codec(H264, BASELINE)));
        }
        tokio::select! {
            () = self.peer.ended() => Ok(()),
            Some(ended) = tasks.join_next() => ended?,
        }
    }
}
