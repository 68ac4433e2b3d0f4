//! A WHIP session: packets come in, and requests for key frames go out.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use fse_interceptor::{Bitrate, DataSize, Layers};
use fse_lab::whep::{Offer, Packet, Peer, Session};
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use tokio::sync::{broadcast, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;
use webrtc::media_stream::track_remote::{TrackRemote, TrackRemoteEvent};

use crate::codec::{self, Codec};
use crate::room::{Arrival, Source};
use crate::splice::MAX_LATENESS;
use crate::state::Sfu;

const MAX_NAME_LEN: usize = 64;
/// First guesses, as the page sets them. The measured rates soon replace them.
const LAYER_KBPS: [u64; 3] = [100, 250, 1000];
/// For each track, however many viewers ask.
const KEY_FRAME_SPACING: Duration = Duration::from_millis(500);
/// About two seconds of all layers.
const BACKLOG: usize = 512;

struct Publisher {
    sfu: Arc<Sfu>,
    id: u64,
    name: String,
    /// Of its simulcast layers, from the lowest up.
    rids: Vec<String>,
}

pub(crate) async fn open(sfu: Arc<Sfu>, offer: Offer) -> Result<Session> {
    let name = offer.query.get("name").map_or("anonymous", |name| name.trim()).to_owned();
    ensure!(
        name.chars().count() <= MAX_NAME_LEN,
        "the name {name:.80?} has over {MAX_NAME_LEN} characters"
    );
    let offered = |codec: &Codec| offer.has_codec(codec.mime_type());
    ensure!(Codec::ALL.iter().any(offered), "the offer has none of Opus, VP8 and H.264");
    let rids = rids(&offer.sdp);
    ensure!(
        rids.len() <= LAYER_KBPS.len(),
        "the offer has {} simulcast layers; the limit is 3",
        rids.len()
    );

    let (registry, media_engine) = codec::stack()?;
    let peer = Peer::new(registry, media_engine, sfu.ip).await?;
    peer.take_offer(offer.sdp).await?;
    let publisher = Arc::new(Publisher { id: sfu.room.new_id(), sfu, name, rids });
    Ok(Session::new(peer.answer().await?, async move {
        let mut tracks = JoinSet::new();
        let receive = async {
            while let Some(track) = peer.next_track().await {
                tracks.spawn(publisher.clone().receive(track));
            }
        };
        if peer.connected().await.is_ok() {
            tokio::select! {
                () = receive => {}
                () = peer.ended() => {}
            }
        }
    }))
}

/// SDP does not say which layer is the largest. Most senders list it last, or else name its size.
fn rids(sdp: &str) -> Vec<String> {
    let list = sdp.lines().find_map(|line| line.strip_prefix("a=simulcast:send "));
    let rids = list.into_iter().flat_map(|list| list.trim().split(';'));
    let mut rids: Vec<_> = rids.map(|rid| rid.trim_start_matches('~').to_owned()).collect();
    let is =
        |rid: Option<&String>, names: [&str; 4]| rid.is_some_and(|rid| names.contains(&&**rid));
    if is(rids.first(), ["f", "full", "hi", "high"]) || is(rids.last(), ["q", "l", "lo", "low"]) {
        rids.reverse();
    }
    rids
}

/// The highest sequence number of a layer.
#[derive(Clone, Default)]
struct Newest(Option<u16>);

impl Newest {
    /// Returns false for a packet that is late or repeated.
    fn advance(&mut self, sequence: u16) -> bool {
        let is_new = self.0.is_none_or(|newest| newest.wrapping_sub(sequence) > MAX_LATENESS);
        if is_new {
            self.0 = Some(sequence);
        }
        is_new
    }
}

impl Publisher {
    async fn receive(self: Arc<Self>, track: Arc<dyn TrackRemote>) -> Option<()> {
        let first = *track.ssrcs().await.first()?;
        let mime_type = track.codec(first).await?.mime_type;
        let codec = Codec::ALL
            .into_iter()
            .find(|codec| codec.mime_type().eq_ignore_ascii_case(&mime_type))?;
        let count = if track.rid(first).await.is_some() { self.rids.len().max(1) } else { 1 };
        let rates = LAYER_KBPS[LAYER_KBPS.len() - count..].iter().map(|&kbps| Bitrate::kbps(kbps));
        let source = Arc::new(Source {
            id: self.sfu.room.new_id(),
            name: self.name.clone(),
            publisher: self.id,
            codec,
            layers: Layers::new(rates).ok().filter(|_| codec != Codec::Opus),
            packets: broadcast::Sender::new(BACKLOG),
            key_frames: watch::Sender::new(0),
        });
        let _seat = self.sfu.room.add(source.clone());

        let (mut ssrcs, mut wanted) = (vec![None; count], source.key_frames.subscribe());
        let (mut newest, mut next_request) = (vec![Newest::default(); count], Instant::now());
        loop {
            let request = async {
                let _ = wanted.wait_for(|&layers| layers != 0).await.is_ok();
                tokio::time::sleep_until(next_request).await;
            };
            let packet = tokio::select! {
                event = track.poll() => match event? {
                    TrackRemoteEvent::OnRtpPacket(packet) => packet,
                    TrackRemoteEvent::OnEnded => return Some(()),
                    _ => continue,
                },
                () = request => {
                    next_request = Instant::now() + KEY_FRAME_SPACING;
                    let layers = source.key_frames.send_replace(0);
                    for (_, ssrc) in ssrcs.iter().enumerate().filter(|(layer, _)| layers >> layer & 1 == 1) {
                        let Some(media_ssrc) = *ssrc else { continue };
                        track.write_rtcp(vec![Box::new(PictureLossIndication { sender_ssrc: 0, media_ssrc })]).await.ok()?;
                    }
                    continue;
                }
            };
            let header = packet.header;
            let layer = match ssrcs.iter().position(|&ssrc| ssrc == Some(header.ssrc)) {
                Some(layer) => layer,
                None => {
                    let rid = track.rid(header.ssrc).await;
                    let named = self.rids.iter().position(|known| Some(known) == rid.as_ref());
                    named.unwrap_or(0).min(count - 1)
                }
            };
            ssrcs[layer] = Some(header.ssrc);
            if let Some(layers) = &source.layers {
                layers.count(layer, DataSize::bytes(packet.payload.len() as u64));
            }
            // Viewers have missed what overtook a late packet, and cannot ask for it.
            let is_entry = newest[layer].advance(header.sequence_number)
                && codec.starts_key_frame(&packet.payload);
            if is_entry {
                source.key_frames.send_if_modified(|wanted| {
                    *wanted &= !(1 << layer);
                    false
                });
            }
            // The header extensions stay behind: their ids were agreed with the publisher.
            let packet = Packet::new(
                header.sequence_number,
                header.timestamp,
                header.marker,
                packet.payload,
            );
            let _ = source.packets.send(Arrival { layer, is_entry, packet });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_or_repeated_packet_is_not_the_newest() {
        let mut newest = Newest::default();
        let is_new = [65534, 1, 65535, 1, 2, 40_000].map(|sequence| newest.advance(sequence));
        assert_eq!(is_new, [true, true, false, false, true, true]);
    }

    #[test]
    fn layers_are_put_in_rising_order_by_their_names() {
        let order = |list| rids(&format!("a=simulcast:send {list}\r\n")).concat();
        let lists = ["q;h;f", "f;h;q", "h;m;~l", "l;m;h", "0;1;2"];
        assert_eq!(lists.map(order), ["qhf", "qhf", "lmh", "lmh", "012"]);
    }
}
