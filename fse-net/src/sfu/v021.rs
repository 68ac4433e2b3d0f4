//! An SFU's connections on webrtc 0.21.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use async_trait::async_trait;
use fse_forward::{Codec, Negotiated, Packet};
use fse_interceptor::{Builder, Control};
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use rtc::rtcp::sender_report::SenderReport;
use rtc::rtp_transceiver::rtp_sender::{
    RTCRtpCodec, RTCRtpCodecParameters, RTCRtpHeaderExtensionCapability, RtpCodecKind,
};
use tokio::sync::{OnceCell, mpsc};
use tokio::task::JoinSet;
use webrtc::media_stream::track_local::TrackLocal;
use webrtc::media_stream::track_remote::{TrackRemote, TrackRemoteEvent};
use webrtc::peer_connection::{MediaEngine, Registry, register_default_interceptors};

use super::line::{Event, Format, Line, Sink, What, extensions};
use super::section::Section;
use crate::Error;
use crate::whep::{Outlet, Peer, PeerConfig};

/// More SSRCs than this in one track are a publisher's that keeps changing them.
const MAX_SSRCS: usize = 16;

struct Connection {
    peer: Peer,
    /// Any incoming track, since RTCP is written through one.
    remote: OnceCell<Arc<dyn TrackRemote>>,
}

fn describe(format: &Format) -> RTCRtpCodec {
    let Format { mime_type, clock_rate, channels, parameters, .. } = format.clone();
    RTCRtpCodec {
        mime_type: mime_type.to_owned(),
        clock_rate,
        channels,
        sdp_fmtp_line: parameters,
        ..Default::default()
    }
}

pub(super) async fn connect(
    ip: IpAddr,
    builder: Builder,
    marks: bool,
    rtx: bool,
) -> Result<(Arc<dyn Line>, Control), Error> {
    let (mut media, kind) =
        (
            MediaEngine::default(),
            |audio| if audio { RtpCodecKind::Audio } else { RtpCodecKind::Video },
        );
    for format in Format::all(rtx) {
        let codec = RTCRtpCodecParameters {
            rtp_codec: describe(&format),
            payload_type: format.payload_type,
        };
        media.register_codec(codec, kind(format.is_audio())).map_err(Error::stack)?;
    }
    for (uri, audio) in extensions() {
        let extension = RTCRtpHeaderExtensionCapability { uri: uri.to_owned() };
        media.register_header_extension(extension, kind(audio), None).map_err(Error::stack)?;
    }
    let registry =
        register_default_interceptors(Registry::new(), &mut media).map_err(Error::stack)?;
    let (registry, control) = builder.install(registry, &mut media).map_err(Error::stack)?;
    let config = PeerConfig::new(ip);
    let peer =
        Peer::new(registry, media, if marks { config.marks(&control) } else { config }).await?;
    Ok((Arc::new(Connection { peer, remote: OnceCell::new() }), control))
}

impl Connection {
    async fn mid(&self, track: &dyn TrackRemote) -> Option<String> {
        for transceiver in self.peer.connection().get_transceivers().await {
            if let Ok(Some(receiver)) = transceiver.receiver().await
                && receiver.track().track_id().await == track.track_id().await
            {
                return transceiver.mid().await.ok()?;
            }
        }
        None
    }
}

async fn read(
    track: Arc<dyn TrackRemote>,
    index: usize,
    section: Section,
    events: mpsc::Sender<Event>,
) -> Option<()> {
    let mut encodings = BTreeMap::new();
    loop {
        let (ssrc, what) = match track.poll().await? {
            TrackRemoteEvent::OnRtpPacket(packet) => {
                let (ssrc, payload_type) = (packet.header.ssrc, packet.header.payload_type);
                (ssrc, What::Packet(payload_type, Packet::from_rtp(packet, section.negotiated)))
            }
            TrackRemoteEvent::OnRtcpPacket(packets) => {
                let report =
                    packets.iter().find_map(|it| it.as_any().downcast_ref::<SenderReport>());
                let Some(report) = report else { continue };
                (report.ssrc, What::Report(report.ntp_time, report.rtp_time))
            }
            TrackRemoteEvent::OnEnded => return Some(()),
            _ => continue,
        };
        if !encodings.contains_key(&ssrc) {
            if encodings.len() == MAX_SSRCS {
                encodings.clear();
            }
            encodings.insert(ssrc, section.encoding(&track.rid(ssrc).await.unwrap_or_default()));
        }
        events.send(Event { section: index, encoding: encodings[&ssrc], ssrc, what }).await.ok()?;
    }
}

#[async_trait]
impl Line for Connection {
    async fn answer(
        &self,
        offer: String,
        tracks: &[(String, Codec)],
    ) -> Result<(String, Vec<Box<dyn Sink>>), Error> {
        self.peer.take_offer(offer).await?;
        let mut sinks: Vec<Box<dyn Sink>> = Vec::new();
        for ((stream, codec), ssrc) in tracks.iter().zip(1000..) {
            sinks.push(Box::new(
                self.peer.add_track(stream, ssrc, describe(&Format::of(*codec))).await?,
            ));
        }
        Ok((self.peer.answer().await?, sinks))
    }

    async fn receive(&self, sections: Arc<[Section]>, events: mpsc::Sender<Event>) {
        let mut readers = JoinSet::new();
        while let Some(track) = self.peer.next_track().await {
            let mid = self.mid(&*track).await;
            let _ = self.remote.set(track.clone());
            if let Some(index) = sections.iter().position(|it| Some(&it.mid) == mid.as_ref()) {
                readers.spawn(read(track, index, sections[index].clone(), events.clone()));
            }
        }
    }

    async fn request_key_frame(&self, media_ssrc: u32) {
        if let Some(track) = self.remote.get() {
            // It fails only once the connection has closed.
            let _ = track
                .write_rtcp(vec![Box::new(PictureLossIndication { sender_ssrc: 0, media_ssrc })])
                .await;
        }
    }

    async fn connected(&self) -> bool {
        self.peer.connected().await.is_ok()
    }

    async fn ended(&self) {
        self.peer.ended().await;
    }
}

#[async_trait]
impl Sink for Outlet {
    fn ssrc(&self) -> u32 {
        self.ssrc
    }

    async fn write(
        &self,
        packet: Packet,
        payload_type: u8,
        viewer: Negotiated,
    ) -> Result<(), Error> {
        self.track
            .write_rtp(packet.into_rtp(self.ssrc, payload_type, viewer))
            .await
            .map_err(Error::stack)
    }
}
