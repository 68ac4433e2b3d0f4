//! An SFU's connections on webrtc 0.17.

use std::any::Any;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use fse_forward::{Codec, Negotiated, Packet};
use fse_interceptor::{Builder, Control, REPLAY_WINDOW};
use tokio::sync::{Mutex, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;
use webrtc_017::api::APIBuilder;
use webrtc_017::api::interceptor_registry::register_default_interceptors;
use webrtc_017::api::media_engine::MediaEngine;
use webrtc_017::api::setting_engine::SettingEngine;
use webrtc_017::ice::mdns::MulticastDnsMode;
use webrtc_017::interceptor::registry::Registry;
use webrtc_017::peer_connection::RTCPeerConnection;
use webrtc_017::peer_connection::peer_connection_state::RTCPeerConnectionState as State;
use webrtc_017::peer_connection::sdp::session_description::RTCSessionDescription;
use webrtc_017::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use webrtc_017::rtcp::sender_report::SenderReport;
use webrtc_017::rtp_transceiver::RTCRtpTransceiver;
use webrtc_017::rtp_transceiver::rtp_codec::{
    RTCRtpCodecCapability, RTCRtpCodecParameters, RTCRtpHeaderExtensionCapability, RTPCodecType,
};
use webrtc_017::track::track_local::{TrackLocal, TrackLocalContext, TrackLocalWriter};
use webrtc_017::track::track_remote::TrackRemote;

use super::line::{Event, Format, Line, Sink, TICK, What, extensions};
use super::section::Section;
use crate::Error;
use crate::whep::{MAX_WAITING, PATIENCE};

type Incoming = (Arc<TrackRemote>, Arc<RTCRtpTransceiver>);

struct Connection {
    connection: Arc<RTCPeerConnection>,
    state: watch::Receiver<State>,
    incoming: Mutex<mpsc::Receiver<Incoming>>,
    runtime: tokio::runtime::Handle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let connection = self.connection.clone();
        self.runtime.spawn(async move { connection.close().await });
    }
}

fn kind(audio: bool) -> RTPCodecType {
    if audio { RTPCodecType::Audio } else { RTPCodecType::Video }
}

pub(super) async fn connect(
    ip: IpAddr,
    builder: Builder,
    rtx: bool,
) -> Result<(Arc<dyn Line>, Control), Error> {
    let (mut media, mut settings) = (MediaEngine::default(), SettingEngine::default());
    for format in Format::all(rtx) {
        let (kind, Format { mime_type, clock_rate, channels, parameters, payload_type }) =
            (kind(format.is_audio()), format);
        let capability = RTCRtpCodecCapability {
            mime_type: mime_type.to_owned(),
            clock_rate,
            channels,
            sdp_fmtp_line: parameters,
            ..Default::default()
        };
        media
            .register_codec(
                RTCRtpCodecParameters { capability, payload_type, ..Default::default() },
                kind,
            )
            .map_err(Error::stack)?;
    }
    for (uri, audio) in extensions() {
        let extension = RTCRtpHeaderExtensionCapability { uri: uri.to_owned() };
        media.register_header_extension(extension, kind(audio), None).map_err(Error::stack)?;
    }
    let registry =
        register_default_interceptors(Registry::new(), &mut media).map_err(Error::stack)?;
    let (registry, connections) =
        builder.install_017(registry, &mut media).map_err(Error::stack)?;
    settings.set_srtp_replay_protection_window(REPLAY_WINDOW);
    settings.set_ice_multicast_dns_mode(MulticastDnsMode::Disabled);
    settings.set_include_loopback_candidate(true);
    settings.set_ip_filter(Box::new(move |it| ip.is_unspecified() || it == ip));
    let api = APIBuilder::new()
        .with_media_engine(media)
        .with_interceptor_registry(registry)
        .with_setting_engine(settings)
        .build();
    let (connection, control) = connections
        .attach(api.new_peer_connection(Default::default()))
        .await
        .map_err(Error::stack)?;

    let ((states, state), (tracks, incoming)) =
        (watch::channel(State::New), mpsc::channel(MAX_WAITING));
    connection.on_peer_connection_state_change(Box::new(move |state| {
        states.send_replace(state);
        Box::pin(async {})
    }));
    connection.on_track(Box::new(move |track, _, transceiver| {
        let _ = tracks.try_send((track, transceiver));
        Box::pin(async {})
    }));
    let (connection, runtime) = (Arc::new(connection), tokio::runtime::Handle::current());
    Ok((
        Arc::new(Connection { connection, state, incoming: Mutex::new(incoming), runtime }),
        control,
    ))
}

/// Reads one encoding.
async fn read(
    (track, transceiver): Incoming,
    index: usize,
    section: Section,
    events: mpsc::Sender<Event>,
) {
    let (receiver, ssrc, encoding) =
        (transceiver.receiver().await, track.ssrc(), section.encoding(track.rid()));
    let send = |what| events.send(Event { section: index, encoding, ssrc, what });
    let packets = async {
        loop {
            // One bad packet is an error too, and must not end the track.
            let Ok((packet, _)) = track.read_rtp().await else {
                tokio::time::sleep(TICK / 10).await;
                continue;
            };
            let payload_type = packet.header.payload_type;
            let _ =
                send(What::Packet(payload_type, Packet::from_rtp_017(packet, section.negotiated)))
                    .await;
        }
    };
    let reports = async {
        loop {
            // A read of RTCP that waits holds a lock without which no other encoding can start.
            match timeout(TICK / 5, receiver.read_simulcast_rtcp(track.rid())).await {
                Ok(Ok((message, _))) => {
                    let mut reports =
                        message.iter().filter_map(|it| it.as_any().downcast_ref::<SenderReport>());
                    if let Some(report) = reports.find(|it| it.ssrc == ssrc) {
                        let _ = send(What::Report(report.ntp_time, report.rtp_time)).await;
                    }
                }
                Ok(Err(_)) => tokio::time::sleep(TICK).await,
                Err(_) => {}
            }
        }
    };
    tokio::select! {
        () = packets => {}
        () = reports => {}
    }
}

#[async_trait]
impl Line for Connection {
    async fn answer(
        &self,
        offer: String,
        tracks: &[(String, Codec)],
    ) -> Result<(String, Vec<Box<dyn Sink>>), Error> {
        let (connection, mut sinks) = (&self.connection, Vec::<Box<dyn Sink>>::new());
        // Tracks come first: this line does not give a later one to a section of the offer.
        for (index, (stream, codec)) in tracks.iter().enumerate() {
            let track = Arc::new(AnyCodec {
                id: index.to_string(),
                stream: stream.clone(),
                first: *codec,
                writer: OnceLock::new(),
            });
            let sender = connection.add_track(track.clone()).await.map_err(Error::stack)?;
            let ssrc = sender.get_parameters().await.encodings.first().map(|it| it.ssrc);
            sinks.push(Box::new((ssrc.ok_or_else(|| Error::stack("a track has no SSRC"))?, track)));
        }
        let offer = RTCSessionDescription::offer(offer).map_err(Error::bad_offer)?;
        connection.set_remote_description(offer).await.map_err(Error::bad_offer)?;
        let mut gathered = connection.gathering_complete_promise().await;
        let answer = connection.create_answer(None).await.map_err(Error::stack)?;
        connection.set_local_description(answer).await.map_err(Error::stack)?;
        timeout(PATIENCE, gathered.recv()).await.map_err(Error::stack)?;
        let answer = connection.local_description().await;
        Ok((answer.ok_or_else(|| Error::stack("there is no local description"))?.sdp, sinks))
    }

    async fn receive(&self, sections: Arc<[Section]>, events: mpsc::Sender<Event>) {
        let (mut incoming, mut readers) = (self.incoming.lock().await, JoinSet::new());
        while let Some(track) = incoming.recv().await {
            let mid = track.1.mid();
            if let Some(index) = sections.iter().position(|it| mid.as_deref() == Some(&it.mid)) {
                while readers.try_join_next().is_some() {}
                readers.spawn(read(track, index, sections[index].clone(), events.clone()));
            }
        }
    }

    async fn request_key_frame(&self, media_ssrc: u32) {
        // It fails only once the connection has closed.
        let _ = self
            .connection
            .write_rtcp(&[Box::new(PictureLossIndication { sender_ssrc: 0, media_ssrc })])
            .await;
    }

    async fn connected(&self) -> bool {
        let mut state = self.state.clone();
        matches!(timeout(PATIENCE, state.wait_for(|&it| it == State::Connected)).await, Ok(Ok(_)))
    }

    async fn ended(&self) {
        let _ = self.state.clone().wait_for(|it| matches!(it, State::Failed | State::Closed)).await;
    }
}

/// A track that leaves each packet's payload type alone. The stack's own would overwrite it.
struct AnyCodec {
    id: String,
    stream: String,
    first: Codec,
    writer: OnceLock<Arc<dyn TrackLocalWriter + Send + Sync>>,
}

#[async_trait]
impl TrackLocal for AnyCodec {
    async fn bind(
        &self,
        context: &TrackLocalContext,
    ) -> Result<RTCRtpCodecParameters, webrtc_017::Error> {
        let _ = self.writer.set(context.write_stream());
        let mut codecs = context.codec_parameters().iter();
        let first = codecs.find(|it| it.capability.mime_type.parse::<Codec>().is_ok());
        first.cloned().ok_or(webrtc_017::Error::ErrUnsupportedCodec)
    }

    async fn unbind(&self, _: &TrackLocalContext) -> Result<(), webrtc_017::Error> {
        Ok(())
    }

    fn id(&self) -> &str {
        &self.id
    }

    fn rid(&self) -> Option<&str> {
        None
    }

    fn stream_id(&self) -> &str {
        &self.stream
    }

    fn kind(&self) -> RTPCodecType {
        kind(self.first.is_audio())
    }

    fn as_any(&self) -> &dyn Any {
        self
    }
}

#[async_trait]
impl Sink for (u32, Arc<AnyCodec>) {
    fn ssrc(&self) -> u32 {
        self.0
    }

    async fn write(
        &self,
        packet: Packet,
        payload_type: u8,
        viewer: Negotiated,
    ) -> Result<(), Error> {
        let writer = self.1.writer.get().ok_or_else(|| Error::stack("the track is not bound"))?;
        writer
            .write_rtp(&packet.into_rtp_017(self.0, payload_type, viewer))
            .await
            .map(drop)
            .map_err(Error::stack)
    }
}
