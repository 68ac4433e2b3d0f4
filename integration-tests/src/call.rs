//! The ends of a call on real sockets that carry marks.

use std::io::BufRead;
use std::net::IpAddr;

use fse_interceptor::{Builder, Control, Flow};
use fse_lab::scaffolding::Frames;
use fse_net::whep::{Peer, PeerConfig};
use rtc::interceptor::Registry;
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::rtp_transceiver::rtp_sender::RTCRtpCodec;

pub async fn peer(builder: Builder, ip: IpAddr) -> (Peer, Control) {
    let mut media_engine = MediaEngine::default();
    media_engine.register_default_codecs().unwrap();
    let (registry, control) = builder.install(Registry::new(), &mut media_engine).unwrap();
    let config = PeerConfig::new(ip).marks(&control);
    (Peer::new(registry, media_engine, config).await.unwrap(), control)
}

/// Adds a track that follows the flow's target once the peer is connected.
pub async fn send_video(peer: &Peer, flow: Flow) {
    let mime_type = "video/VP8";
    let codec =
        RTCRtpCodec { mime_type: mime_type.into(), clock_rate: 90_000, ..Default::default() };
    let (outlet, peer) = (peer.add_track("video", flow.ssrc(), codec).await.unwrap(), peer.clone());
    tokio::spawn(async move {
        peer.connected().await.unwrap();
        let (payload_type, mut frames) = (outlet.payload_type(mime_type).await?, Frames::new(flow));
        while let Some(frame) = frames.next().await {
            for packet in frame {
                outlet.write(payload_type, packet).await.ok()?;
            }
        }
        Some(())
    });
}

/// The lines up to the first empty one.
pub fn read_description(from: impl BufRead) -> String {
    let lines = from.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    lines.map(|line| line + "\r\n").collect()
}
