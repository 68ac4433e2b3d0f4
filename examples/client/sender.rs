//! One PeerConnection with congestion control, and an encoder for each track.

use std::net::IpAddr;

use anyhow::{Context, Result};
use fse_interceptor::{Control, Feedback, Flow};
use fse_lab::whep::{Options, Outlet, Peer, TrackSpec};
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use webrtc::peer_connection::{MediaEngine, Registry, register_default_interceptors};

use crate::encoder;

pub(crate) const H264: &str = "video/H264";
const BASELINE: &str = "level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f";

pub(crate) struct Sender {
    pub(crate) peer: Peer,
    pub(crate) control: Control,
    tracks: Vec<(Outlet, Flow)>,
}

fn codec(mime_type: &str, fmtp: &str) -> RTCRtpCodec {
    let (mime_type, sdp_fmtp_line) = (mime_type.to_owned(), fmtp.to_owned());
    RTCRtpCodec { mime_type, sdp_fmtp_line, clock_rate: 90_000, ..Default::default() }
}

impl Sender {
    pub(crate) async fn new(options: &Options, ip: IpAddr) -> Result<Self> {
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
        let (registry, control) = builder.install(registry, &mut media_engine)?;
        Ok(Self { peer: Peer::new(registry, media_engine, ip).await?, control, tracks: Vec::new() })
    }

    pub(crate) async fn add_tracks(&mut self, specs: &[TrackSpec]) -> Result<()> {
        for (spec, ssrc) in specs.iter().zip((1000..).step_by(2)) {
            let outlet =
                self.peer.add_track(&ssrc.to_string(), ssrc, codec(H264, BASELINE)).await?;
            self.tracks.push((outlet, self.control.flow(ssrc, spec.config())?));
        }
        Ok(())
    }

    pub(crate) fn flows(&self) -> Vec<Flow> {
        self.tracks.iter().map(|(_, flow)| flow.clone()).collect()
    }

    /// Sends until the connection ends.
    pub(crate) async fn run(self) -> Result<()> {
        self.peer.connected().await?;
        let mut tasks = JoinSet::<Result<()>>::new();
        for (number, (outlet, flow)) in self.tracks.into_iter().enumerate() {
            let payload_type = outlet.payload_type(H264).await.context("the peer refused H.264")?;
            let (frames, mut encoded) = mpsc::channel(4);
            // The encoder's thread ends when nobody takes its frames any more.
            tasks.spawn_blocking(move || encoder::run(number, &flow, &frames));
            tasks.spawn(async move {
                while let Some(frame) = encoded.recv().await {
                    for packet in frame {
                        outlet.write(payload_type, packet).await?;
                    }
                }
                Ok(())
            });
        }
        tokio::select! {
            () = self.peer.ended() => Ok(()),
            Some(ended) = tasks.join_next() => ended?,
        }
    }
}
