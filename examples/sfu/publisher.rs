//! A WHIP session: packets come in, and requests for key frames go out.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fse_forward::{Codec, DEPENDENCY_DESCRIPTOR_URI, Packet, Publisher};
use fse_net::whep::{Offer, Peer, PeerConfig, Session};
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use serde_json::{Value, json};
use tokio::sync::broadcast;
use tokio::task::JoinSet;
use webrtc::media_stream::track_remote::{TrackRemote, TrackRemoteEvent};

use crate::codec;
use crate::room::Track;
use crate::state::Sfu;

const MAX_NAME_LEN: usize = 64;
const TICK: Duration = Duration::from_millis(100);
/// About two seconds of all layers.
const BACKLOG: usize = 512;

struct Ingest {
    sfu: Arc<Sfu>,
    id: u64,
    name: String,
    /// Of its simulcast encodings, from the lowest up.
    rids: Vec<String>,
    descriptor_id: Option<u8>,
    /// How many of its video's layers somebody needs.
    watched: AtomicUsize,
}

pub(crate) async fn open(sfu: Arc<Sfu>, offer: Offer) -> Result<Session> {
    let name = offer.query.get("name").map_or("anonymous", |name| name.trim()).to_owned();
    ensure!(
        name.chars().count() <= MAX_NAME_LEN,
        "the name \"{name:.80}\" has over {MAX_NAME_LEN} characters"
    );
    let offered = |codec: &Codec| offer.has_codec(codec.mime_type());
    ensure!(Codec::ALL.iter().any(offered), "the offer has none of Opus, VP8, VP9, AV1 and H.264");
    let (rids, descriptor_id) = (offer.rids(), offer.extension_id(DEPENDENCY_DESCRIPTOR_URI));
    Publisher::new(Codec::Vp8, rids.len().max(1))?;

    let (registry, mut media_engine) = codec::stack()?;
    let config = PeerConfig::new(sfu.ip);
    let peer = if sfu.extras.l4s {
        // Nothing is sent here, but the publisher needs reports of the marks on its packets.
        let builder = fse_interceptor::Builder::new().l4s().without_protection();
        let (registry, control) = builder.install(registry, &mut media_engine)?;
        Peer::new(registry, media_engine, config.marks(&control)).await?
    } else {
        Peer::new(registry, media_engine, config).await?
    };
    peer.take_offer(offer.sdp).await?;
    let watched = AtomicUsize::new(rids.len().max(1));
    let ingest =
        Arc::new(Ingest { id: sfu.room.new_id(), sfu, name, rids, descriptor_id, watched });
    let (answer, for_page) = (peer.answer().await?, ingest.clone());
    let run = async move {
        let mut tracks = JoinSet::new();
        let receive = async {
            while let Some(track) = peer.next_track().await {
                tracks.spawn(ingest.clone().receive(track));
            }
        };
        if peer.connected().await.is_ok() {
            tokio::select! {
                () = receive => {}
                () = peer.ended() => {}
            }
        }
    };
    Ok(Session::new(answer, run).controls(move |_: Value| {
        anyhow::Ok(json!({ "watched_layers": for_page.watched.load(Ordering::Relaxed) }))
    }))
}

impl Ingest {
    async fn receive(self: Arc<Self>, remote: Arc<dyn TrackRemote>) -> Result<()> {
        let first = *remote.ssrcs().await.first().context("the track has no SSRC")?;
        let codec: Codec =
            remote.codec(first).await.context("the track has no codec")?.mime_type.parse()?;
        let count = if remote.rid(first).await.is_some() { self.rids.len().max(1) } else { 1 };
        let mut publisher = Publisher::new(codec, count)?;
        let track = Arc::new(Track {
            id: self.sfu.room.new_id(),
            name: self.name.clone(),
            publisher: self.id,
            source: publisher.source().clone(),
            arrivals: broadcast::Sender::new(BACKLOG),
        });
        let _seat = self.sfu.room.add(track.clone());

        let (mut ssrcs, mut ticks) = (vec![None; count], tokio::time::interval(TICK));
        loop {
            tokio::select! {
                event = remote.poll() => match event {
                    Some(TrackRemoteEvent::OnRtpPacket(packet)) => {
                        let encoding = self.encoding(&*remote, &mut ssrcs, packet.header.ssrc).await;
                        let packet = Packet::from_rtp(packet, self.descriptor_id);
                        if let Some(arrival) = publisher.receive(Instant::now(), encoding, packet) {
                            let _ = track.arrivals.send(arrival);
                        }
                    }
                    None | Some(TrackRemoteEvent::OnEnded) => return Ok(()),
                    _ => {}
                },
                _ = ticks.tick(), if !codec.is_audio() => {
                    self.watched.store(publisher.watched_layers(Instant::now()), Ordering::Relaxed);
                }
            }
            while let Some(encoding) = publisher.poll_key_frame_request(Instant::now()) {
                let Some(media_ssrc) = ssrcs[encoding] else { continue };
                remote
                    .write_rtcp(vec![Box::new(PictureLossIndication {
                        sender_ssrc: 0,
                        media_ssrc,
                    })])
                    .await?;
            }
        }
    }

    /// Which encoding an SSRC is. `ssrcs` remembers each one's.
    async fn encoding(
        &self,
        remote: &dyn TrackRemote,
        ssrcs: &mut [Option<u32>],
        ssrc: u32,
    ) -> usize {
        if let Some(known) = ssrcs.iter().position(|&it| it == Some(ssrc)) {
            return known;
        }
        let rid = remote.rid(ssrc).await;
        let named = self.rids.iter().position(|known| Some(known) == rid.as_ref());
        let encoding = named.unwrap_or(0).min(ssrcs.len() - 1);
        ssrcs[encoding] = Some(ssrc);
        encoding
    }
}
