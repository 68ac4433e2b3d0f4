//! A WHEP session: one PeerConnection, and one FSE over all that is forwarded to it.
//!
//! WHEP cannot renegotiate, so each section of the offer is a slot that publishers come and go in.

use std::sync::Arc;

use anyhow::{Result, ensure};
use fse_interceptor::{Bitrate, Builder, Control, Feedback, Flow, FlowConfig, Priority};
use fse_lab::whep::{Offer, Outlet, Peer, Session};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::codec::{self, Codec};
use crate::forward;
use crate::room::Source;
use crate::state::Sfu;

const MAX_AUDIO: Bitrate = Bitrate::kbps(128);

struct Slot {
    outlet: Outlet,
    flow: Flow,
    audio: bool,
    /// What the viewer can decode here, with the payload types.
    codecs: Vec<(Codec, u8)>,
    source: watch::Sender<Option<(Arc<Source>, u8)>>,
}

struct Viewer {
    control: Control,
    /// The videos, then the audios.
    slots: Vec<Slot>,
    pinned: watch::Sender<Option<u64>>,
}

pub(crate) async fn open(sfu: Arc<Sfu>, offer: Offer) -> Result<Session> {
    let (registry, mut media_engine) = codec::stack()?;
    let builder = Builder::new().controller(sfu.controller.algorithm()).feedback(Feedback::Rfc8888);
    let (registry, control) = builder.install(registry, &mut media_engine)?;

    let offered = |codec: &Codec| offer.has_codec(codec.mime_type());
    let sections =
        |kind, codec: Option<Codec>| codec.into_iter().cycle().take(offer.sections(kind));
    let videos = sections("video", [Codec::Vp8, Codec::H264].into_iter().find(offered));
    let firsts: Vec<_> =
        videos.chain(sections("audio", Some(Codec::Opus).filter(offered))).collect();
    ensure!(!firsts.is_empty(), "the offer has no section for Opus, VP8 or H.264");

    let peer = Peer::new(registry, media_engine, sfu.ip).await?;
    peer.take_offer(offer.sdp).await?;
    let mut slots = Vec::new();
    for (first, ssrc) in firsts.into_iter().zip((1000..).step_by(2)) {
        // The nth video and the nth audio form one stream, which a browser plays in step.
        let audio = first == Codec::Opus;
        let place = slots.iter().filter(|slot: &&Slot| slot.audio == audio).count();
        let outlet = peer.add_track(&format!("slot-{place}"), ssrc, first.describe()).await?;
        let mut codecs = Vec::new();
        for codec in Codec::ALL {
            codecs
                .extend(outlet.payload_type(codec.mime_type()).await.map(|number| (codec, number)));
        }
        let flow = control.flow(ssrc, FlowConfig::new().paused(true))?;
        slots.push(Slot { outlet, flow, audio, codecs, source: watch::Sender::new(None) });
    }
    let viewer = Arc::new(Viewer { control, slots, pinned: watch::Sender::new(None) });
    let (answer, for_page, room) = (peer.answer().await?, viewer.clone(), sfu.room.watch());
    let run = async move {
        if peer.connected().await.is_ok() {
            tokio::select! {
                _ = viewer.run(room) => {}
                () = peer.ended() => {}
            }
        }
    };
    Ok(Session::new(answer, run).controls(move |request| for_page.answer_page(request, &sfu)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    /// The id of a video to pin.
    pin: Option<u64>,
}

impl Slot {
    fn source(&self) -> Option<Arc<Source>> {
        self.source.borrow().as_ref().map(|(source, _)| source.clone())
    }

    fn payload_type(&self, source: &Source) -> Option<u8> {
        self.codecs.iter().find(|&&(codec, _)| codec == source.codec).map(|&(_, number)| number)
    }
}

impl Viewer {
    async fn run(&self, mut room: watch::Receiver<Vec<Arc<Source>>>) -> Result<()> {
        let (mut tasks, mut pinned) = (JoinSet::new(), self.pinned.subscribe());
        for slot in &self.slots {
            tasks.spawn(forward::run(
                slot.source.subscribe(),
                slot.flow.clone(),
                slot.outlet.clone(),
            ));
        }
        loop {
            let sources = room.borrow_and_update().clone();
            self.seat(&sources);
            self.configure(*pinned.borrow_and_update())?;
            tokio::select! {
                changed = room.changed() => changed?,
                changed = pinned.changed() => changed?,
            }
        }
    }

    /// Empties the slots of those who have left, and gives free slots to those without one.
    fn seat(&self, sources: &[Arc<Source>]) {
        for slot in &self.slots {
            if slot.source().is_some_and(|held| !sources.iter().any(|source| source.id == held.id))
            {
                slot.source.send_replace(None);
            }
        }
        let (videos, audios) = self.slots.split_at(self.slots.partition_point(|slot| !slot.audio));
        let holds = |slot: &Slot, test: &dyn Fn(&Source) -> bool| {
            slot.source().is_some_and(|held| test(&held))
        };
        for source in sources {
            if self.slots.iter().any(|slot| holds(slot, &|held| held.id == source.id)) {
                continue;
            }
            let (own, other) =
                if source.codec == Codec::Opus { (audios, videos) } else { (videos, audios) };
            let free = own.iter().enumerate().filter(|(_, slot)| slot.source().is_none());
            // Best beside its publisher's other track, and else beside nobody's.
            let best =
                free.min_by_key(|&(place, _)| match other.get(place).and_then(Slot::source) {
                    Some(beside) if beside.publisher == source.publisher => 0,
                    None => 1,
                    Some(_) => 2,
                });
            if let Some((slot, number)) =
                best.and_then(|(_, slot)| Some((slot, slot.payload_type(source)?)))
            {
                slot.source.send_replace(Some((source.clone(), number)));
            }
        }
    }

    /// This is all the congestion control that the SFU does.
    fn configure(&self, pinned: Option<u64>) -> Result<()> {
        for slot in &self.slots {
            let config = match slot.source() {
                None => FlowConfig::new().paused(true),
                Some(source) => match source.layers.clone() {
                    None => FlowConfig::new().max(MAX_AUDIO),
                    Some(layers) if pinned == Some(source.id) => {
                        FlowConfig::new().layers(layers).priority(Priority::High)
                    }
                    Some(layers) => FlowConfig::new().layers(layers).priority(Priority::Low),
                },
            };
            slot.flow.configure(config)?;
        }
        Ok(())
    }

    fn answer_page(&self, request: Request, sfu: &Sfu) -> Result<Value> {
        let videos = || self.slots.iter().filter(|slot| !slot.audio);
        if let Some(id) = request.pin {
            ensure!(
                videos().filter_map(Slot::source).any(|source| source.id == id),
                "no video has the id {id}"
            );
            self.pinned.send_replace(Some(id));
        }
        let (stats, pinned) = (self.control.stats(), *self.pinned.borrow());
        let describe = |slot: &Slot| {
            let (source, flow) = (slot.source()?, stats.flow(slot.flow.ssrc())?);
            let (pinned, share_kbps) = (pinned == Some(source.id), flow.share.as_kbps_f64());
            Some(
                json!({ "id": source.id, "name": source.name, "pinned": pinned, "layer": flow.layer, "share_kbps": share_kbps }),
            )
        };
        let room = sfu.room.watch().borrow().clone();
        let unplayable = room
            .iter()
            .filter(|source| self.slots.iter().all(|slot| slot.payload_type(source).is_none()));
        let unplayable = unplayable
            .map(|source| json!({ "name": source.name, "codec": source.codec.mime_type() }));
        Ok(json!({
            "state": format!("{:?}", stats.state),
        "limited_by": stats.limited_by.to_string(),
            "estimate_kbps": stats.estimate.as_kbps_f64(),
            "queue_ms": stats.queuing_delay.as_secs_f64() * 1e3,
            "reports": stats.reports,
            "feedback": stats.feedback.map(|feedback| format!("{feedback:?}")),
            "videos": videos().map(describe).collect::<Vec<_>>(),
            "unplayable": unplayable.collect::<Vec<_>>(),
        }))
    }
}
