//! The least that a sender on webrtc 0.21 needs: one track whose encoder follows an adapter.
//!
//! It streams to a second PeerConnection in the same process for three seconds, and prints each
//! new setting.
//!
//! `cargo run --release -p examples --example sender`

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fse_interceptor::{
    Bitrate, EncoderAdapter, EncoderSettings, FlowConfig, Priority, VideoFormat,
};
use rtc::ice::mdns::MulticastDnsMode;
use rtc::media_stream::MediaStreamTrack;
use rtc::rtp;
use rtc::rtp_transceiver::rtp_sender::{
    RTCRtpCodec, RTCRtpCodingParameters, RTCRtpEncodingParameters, RtpCodecKind,
};
use tokio::sync::Notify;
use webrtc::media_stream::track_local::TrackLocal;
use webrtc::media_stream::track_local::static_rtp::TrackLocalStaticRTP;
use webrtc::peer_connection::{
    MediaEngine, PeerConnection, PeerConnectionBuilder, PeerConnectionEventHandler,
    RTCIceGatheringState, RTCSessionDescription, Registry, SettingEngineBuilder,
    register_default_interceptors,
};

const VP8_PAYLOAD_TYPE: u8 = 96;

#[tokio::main]
async fn main() -> Result<()> {
    let ssrc = 1234;
    let (registry, mut media_engine) = defaults()?;

    let (registry, control) =
        fse_interceptor::Builder::new().install(registry, &mut media_engine)?;
    let screen =
        control.flow(ssrc, FlowConfig::new().priority(Priority::High).max(Bitrate::mbps(4)))?;

    let (sender, receiver) =
        (Peer::new((registry, media_engine)).await?, Peer::new(defaults()?).await?);
    let track = Arc::new(TrackLocalStaticRTP::new(video_track(ssrc)));
    sender.connection.add_track(track.clone()).await?;
    let offer = sender.describe(sender.connection.create_offer(None).await?).await?;
    receiver.connection.set_remote_description(offer).await?;
    let answer = receiver.describe(receiver.connection.create_answer(None).await?).await?;
    sender.connection.set_remote_description(answer).await?;

    let source = VideoFormat::new(1280, 720, 30.0)?;
    let mut adapter = EncoderAdapter::new(source).change_interval(Duration::from_millis(500));
    adapter.add(&screen);
    let mut header =
        rtp::Header { version: 2, ssrc, payload_type: VP8_PAYLOAD_TYPE, ..Default::default() };
    let (mut encoder, mut camera) = (Encoder::default(), tokio::time::interval(source.interval()));
    for _ in 0..90 {
        camera.tick().await;
        // The timestamp goes on over a frame that is skipped.
        header.timestamp += 3000;
        let Some(plan) = adapter.plan(Instant::now()) else { continue };
        if let Some(settings) = plan.change {
            encoder.configure(settings);
        }
        let frame = encoder.encode(plan.key);
        adapter.on_encoded(frame.len(), plan.key, None);

        let mut payloads = frame.chunks(1180).peekable();
        while let Some(payload) = payloads.next() {
            header.sequence_number += 1;
            header.marker = payloads.peek().is_none();
            track
                .write_rtp(rtp::Packet { header: header.clone(), payload: payload.to_vec().into() })
                .await?;
        }
    }

    // The last frames may still wait in the pacer, and closing would send them in a burst.
    let flushed = control.flush().await;
    sender.connection.close().await?;
    receiver.connection.close().await?;
    Ok(flushed?)
}

/// Codecs come first, because feedback is negotiated for each of them.
fn defaults() -> Result<(Registry, MediaEngine)> {
    let mut media_engine = MediaEngine::default();
    media_engine.register_default_codecs()?;
    Ok((register_default_interceptors(Registry::new(), &mut media_engine)?, media_engine))
}

fn video_track(ssrc: u32) -> MediaStreamTrack {
    let coding = RTCRtpEncodingParameters {
        rtp_coding_parameters: RTCRtpCodingParameters { ssrc: Some(ssrc), ..Default::default() },
        codec: RTCRtpCodec {
            mime_type: "video/VP8".to_owned(),
            clock_rate: 90_000,
            ..Default::default()
        },
        ..Default::default()
    };
    MediaStreamTrack::new(
        "stream".into(),
        "screen".into(),
        "screen".into(),
        RtpCodecKind::Video,
        vec![coding],
    )
}

/// Stands in for yours: it makes empty frames of the right size.
#[derive(Default)]
struct Encoder {
    frame_bytes: usize,
}

impl Encoder {
    fn configure(&mut self, EncoderSettings { bitrate, format, .. }: EncoderSettings) {
        println!("target: {:.0} kbit/s, {format}", bitrate.as_kbps_f64());
        self.frame_bytes = (bitrate * format.interval()).as_bytes() as usize;
    }

    fn encode(&self, key: bool) -> Vec<u8> {
        vec![0; self.frame_bytes * if key { 3 } else { 1 }]
    }
}

struct Peer {
    connection: Box<dyn PeerConnection>,
    gathered: Arc<Gathered>,
}

#[derive(Default)]
struct Gathered(Notify);

#[async_trait::async_trait]
impl PeerConnectionEventHandler for Gathered {
    async fn on_ice_gathering_state_change(&self, state: RTCIceGatheringState) {
        if state == RTCIceGatheringState::Complete {
            self.0.notify_one();
        }
    }
}

impl Peer {
    async fn new((registry, media_engine): (Registry, MediaEngine)) -> Result<Self> {
        let gathered = Arc::new(Gathered::default());
        let loopback = SettingEngineBuilder::new()
            .with_include_loopback_candidate(true)
            .with_multicast_dns_mode(MulticastDnsMode::Disabled);
        let connection = PeerConnectionBuilder::new()
            .with_interceptor_registry(registry)
            .with_media_engine(media_engine)
            .with_setting_engine(loopback.build())
            .with_handler(gathered.clone())
            .with_udp_addrs(vec!["127.0.0.1:0"])
            .build();
        Ok(Self { connection: Box::new(connection.await?), gathered })
    }

    /// Sets the description, and returns it with its candidates.
    async fn describe(&self, description: RTCSessionDescription) -> Result<RTCSessionDescription> {
        self.connection.set_local_description(description).await?;
        self.gathered.0.notified().await;
        self.connection.local_description().await.context("no local description")
    }
}
