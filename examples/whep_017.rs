//! A WHEP server on webrtc 0.17, with the flags and the behaviour of `fse-lab serve`.
//!
//! ```text
//! cargo run --release -p examples --features webrtc-017 --example whep-017 -- \
//!     --listen 127.0.0.1:8080 --track high:3Mbit --track low:3Mbit
//! ```

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use examples::{Frames, Options};
use fse_interceptor::{Connections, Control, Flow};
use fse_net::whep::{self, Access, Offer, Session};
use tokio::sync::watch;
use tokio::task::JoinSet;
use webrtc_017::api::interceptor_registry::register_default_interceptors;
use webrtc_017::api::media_engine::{MIME_TYPE_VP8, MediaEngine};
use webrtc_017::api::setting_engine::SettingEngine;
use webrtc_017::api::{API, APIBuilder};
use webrtc_017::ice::mdns::MulticastDnsMode;
use webrtc_017::interceptor::registry::Registry;
use webrtc_017::peer_connection::RTCPeerConnection;
use webrtc_017::peer_connection::peer_connection_state::RTCPeerConnectionState as State;
use webrtc_017::peer_connection::sdp::session_description::RTCSessionDescription;
use webrtc_017::rtp;
use webrtc_017::rtp_transceiver::rtp_codec::{
    RTCRtpCodecCapability, RTCRtpCodecParameters, RTPCodecType,
};
use webrtc_017::track::track_local::TrackLocalWriter;
use webrtc_017::track::track_local::track_local_static_rtp::TrackLocalStaticRTP;

/// Serves synthetic video tracks by WHEP at /whep
#[derive(Parser)]
struct Cli {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    access: Access,
}

struct Server {
    options: Options,
    api: API,
    connections: Connections,
}

type Outlet = (Flow, Arc<TrackLocalStaticRTP>);

#[tokio::main]
async fn main() -> Result<()> {
    let Cli { options, access } = Cli::parse();
    examples::log_to_stderr();

    let mut media_engine = codecs()?;
    let registry = register_default_interceptors(Registry::new(), &mut media_engine)?;
    let (registry, connections) = options.builder().install_017(registry, &mut media_engine)?;
    let api = APIBuilder::new().with_media_engine(media_engine).with_interceptor_registry(registry);
    let api = api.with_setting_engine(settings(options.listen.ip())).build();

    let http = whep::Server::bind(options.listen, &access, None).await?;
    println!("WHEP endpoint: {}", http.url("/whep"));
    let server = Arc::new(Server { options, api, connections });
    Ok(http.whep(move |offer| open(server.clone(), offer))?.run().await?)
}

fn video(mime_type: &str, fmtp: &str) -> RTCRtpCodecCapability {
    RTCRtpCodecCapability {
        mime_type: mime_type.to_owned(),
        clock_rate: 90_000,
        sdp_fmtp_line: fmtp.to_owned(),
        ..Default::default()
    }
}

fn codecs() -> Result<MediaEngine> {
    let mut media_engine = MediaEngine::default();
    for (capability, payload_type) in
        [(video(MIME_TYPE_VP8, ""), 96), (video("video/rtx", "apt=96"), 97)]
    {
        media_engine.register_codec(
            RTCRtpCodecParameters { capability, payload_type, ..Default::default() },
            RTPCodecType::Video,
        )?;
    }
    Ok(media_engine)
}

fn settings(listen: IpAddr) -> SettingEngine {
    let mut settings = SettingEngine::default();
    // Keeps repairs and probes off the media's own stream. It needs `video/rtx` above too. Leave
    // both out for a receiver on webrtc-rs 0.17, which discards every repair that comes by RTX.
    settings.enable_sender_rtx(true);
    settings.set_ice_multicast_dns_mode(MulticastDnsMode::Disabled);
    settings.set_include_loopback_candidate(true);
    settings.set_ip_filter(Box::new(move |ip| listen.is_unspecified() || ip == listen));
    settings
}

async fn open(server: Arc<Server>, offer: Offer) -> Result<Session> {
    let (connection, control) =
        server.connections.attach(server.api.new_peer_connection(Default::default())).await?;
    let (state_sender, state) = watch::channel(State::New);
    connection.on_peer_connection_state_change(Box::new(move |state| {
        state_sender.send_replace(state);
        Box::pin(async {})
    }));
    let negotiated = negotiate(&connection, &control, &server.options, offer).await;
    let close = async move { drop(connection.close().await) };
    match negotiated {
        Ok((answer, outlets)) => Ok(Session::new(answer, play(state, outlets)).on_close(close)),
        Err(error) => {
            close.await;
            Err(error)
        }
    }
}

async fn negotiate(
    connection: &RTCPeerConnection,
    control: &Control,
    options: &Options,
    offer: Offer,
) -> Result<(String, Vec<Outlet>)> {
    let specs = options.tracks_for(&offer)?;
    let mut outlets = Vec::new();
    for (index, spec) in specs.iter().enumerate() {
        let id = format!("track-{index}");
        let track = Arc::new(TrackLocalStaticRTP::new(video(MIME_TYPE_VP8, ""), id.clone(), id));
        let sender = connection.add_track(track.clone()).await?;
        let ssrc = sender
            .get_parameters()
            .await
            .encodings
            .first()
            .context("the sender has no encoding")?
            .ssrc;
        outlets.push((control.flow(ssrc, spec.config())?, track));
    }
    // Tracks come first: this line does not give a later one to a section of the offer.
    connection.set_remote_description(RTCSessionDescription::offer(offer.sdp)?).await?;
    let mut gathered = connection.gathering_complete_promise().await;
    connection.set_local_description(connection.create_answer(None).await?).await?;
    gathered.recv().await;
    Ok((connection.local_description().await.context("there is no answer")?.sdp, outlets))
}

async fn play(mut state: watch::Receiver<State>, outlets: Vec<Outlet>) {
    let connected = async { state.wait_for(|&state| state == State::Connected).await.is_ok() };
    if tokio::time::timeout(Duration::from_secs(20), connected).await != Ok(true) {
        return;
    }
    let mut tasks = JoinSet::new();
    for (flow, track) in outlets {
        tasks.spawn(async move {
            let mut frames = Frames::new(flow);
            while let Some(packets) = frames.next().await {
                for whep::Packet { sequence_number, timestamp, marker, payload, .. } in packets {
                    let header = rtp::header::Header {
                        version: 2,
                        sequence_number,
                        timestamp,
                        marker,
                        ..Default::default()
                    };
                    if track.write_rtp(&rtp::packet::Packet { header, payload }).await.is_err() {
                        return;
                    }
                }
            }
        });
    }
    let _ = state.wait_for(|state| matches!(state, State::Failed | State::Closed)).await;
}
