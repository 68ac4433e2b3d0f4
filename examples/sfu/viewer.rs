//! A WHEP session: one PeerConnection, and one FSE over all that is forwarded to it.
//!
//! WHEP cannot renegotiate, so each section of the offer is a slot that publishers come and go in.

use std::num::NonZeroU16;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fse_forward::{Cap, Codec, DEPENDENCY_DESCRIPTOR_URI};
use fse_interceptor::{Builder, Control, Feedback, Flow, FlowConfig};
use fse_net::whep::{Offer, Outlet, Session};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::codec;
use crate::forward::{self, Assignment};
use crate::room::Track;
use crate::state::Sfu;

struct Slot {
    outlet: Outlet,
    flow: Flow,
    audio: bool,
    /// What the viewer can decode here, with the payload types.
    codecs: Vec<(Codec, u8)>,
    assigned: watch::Sender<Option<Assignment>>,
}

struct Viewer {
    control: Control,
    has_descriptor: bool,
    /// The videos, then the audios.
    slots: Vec<Slot>,
}

pub(crate) async fn open(sfu: Arc<Sfu>, offer: Offer) -> Result<Session> {
    let offered = |codec: &Codec| offer.has_codec(codec.mime_type());
    let sections =
        |kind, codec: Option<Codec>| codec.into_iter().cycle().take(offer.sections(kind));
    let videos =
        sections("video", Codec::ALL.iter().copied().filter(|it| !it.is_audio()).find(offered));
    let firsts: Vec<_> =
        videos.chain(sections("audio", Some(Codec::Opus).filter(offered))).collect();
    ensure!(!firsts.is_empty(), "the offer has no section for Opus, VP8, VP9, AV1 or H.264");

    let has_descriptor = offer.extension_id(DEPENDENCY_DESCRIPTOR_URI).is_some();
    let builder = Builder::new().controller(sfu.controller.algorithm()).feedback(Feedback::Rfc8888);
    let (peer, control, recording) = sfu.extras.connect(builder, codec::stack()?, sfu.ip).await?;
    peer.take_offer(offer.sdp).await?;
    let mut slots = Vec::new();
    for (first, ssrc) in firsts.into_iter().zip(1000..) {
        // The nth video and the nth audio form one stream, which a browser plays in step.
        let audio = first.is_audio();
        let place = slots.iter().filter(|slot: &&Slot| slot.audio == audio).count();
        let outlet = peer.add_track(&format!("slot-{place}"), ssrc, codec::describe(first)).await?;
        let mut codecs = Vec::new();
        for &codec in Codec::ALL {
            codecs
                .extend(outlet.payload_type(codec.mime_type()).await.map(|number| (codec, number)));
        }
        let flow = control.flow(ssrc, FlowConfig::new().paused(true))?;
        slots.push(Slot { outlet, flow, audio, codecs, assigned: watch::Sender::new(None) });
    }
    let viewer = Arc::new(Viewer { control, has_descriptor, slots });
    let (answer, for_page, room) = (peer.answer().await?, viewer.clone(), sfu.room.watch());
    let run = async move {
        recording.keep();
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
    cap: Option<CapRequest>,
}

/// The most that the viewer wants of a video. What is left out has no limit.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CapRequest {
    id: u64,
    height: Option<u32>,
    frame_rate: Option<NonZeroU16>,
}

impl Slot {
    fn track(&self) -> Option<Arc<Track>> {
        self.assigned.borrow().as_ref().map(|it| it.track.clone())
    }

    fn edit(&self, edit: impl FnMut(&mut Assignment)) {
        self.assigned.send_modify(|assigned| assigned.iter_mut().for_each(edit));
    }

    fn payload_type(&self, track: &Track) -> Option<u8> {
        self.codecs
            .iter()
            .find(|&&(codec, _)| codec == track.source.codec())
            .map(|&(_, number)| number)
    }
}

impl Viewer {
    async fn run(&self, mut room: watch::Receiver<Vec<Arc<Track>>>) -> Result<()> {
        let mut tasks = JoinSet::new();
        for slot in &self.slots {
            tasks.spawn(forward::run(
                slot.assigned.subscribe(),
                slot.flow.clone(),
                slot.outlet.clone(),
            ));
        }
        loop {
            let tracks = room.borrow_and_update().clone();
            self.seat(&tracks);
            room.changed().await?;
        }
    }

    /// Empties the slots of those who have left, and gives free slots to those without one.
    fn seat(&self, tracks: &[Arc<Track>]) {
        for slot in &self.slots {
            if slot.track().is_some_and(|held| !tracks.iter().any(|track| track.id == held.id)) {
                slot.assigned.send_replace(None);
            }
        }
        let (videos, audios) = self.slots.split_at(self.slots.partition_point(|slot| !slot.audio));
        let holds = |slot: &Slot, test: &dyn Fn(&Track) -> bool| {
            slot.track().is_some_and(|held| test(&held))
        };
        for track in tracks {
            if self.slots.iter().any(|slot| holds(slot, &|held| held.id == track.id)) {
                continue;
            }
            let (own, other) =
                if track.source.codec().is_audio() { (audios, videos) } else { (videos, audios) };
            let free = own.iter().enumerate().filter(|(_, slot)| slot.track().is_none());
            // Best beside its publisher's other track, and else beside nobody's.
            let best =
                free.min_by_key(|&(place, _)| match other.get(place).and_then(Slot::track) {
                    Some(beside) if beside.publisher == track.publisher => 0,
                    None => 1,
                    Some(_) => 2,
                });
            if let Some((slot, payload_type)) =
                best.and_then(|(_, slot)| Some((slot, slot.payload_type(track)?)))
            {
                let (track, cap) = (track.clone(), Cap::new());
                slot.assigned.send_replace(Some(Assignment {
                    track,
                    payload_type,
                    pinned: false,
                    cap,
                    has_descriptor: self.has_descriptor,
                }));
            }
        }
    }

    fn answer_page(&self, request: Request, sfu: &Sfu) -> Result<Value> {
        let videos = || self.slots.iter().filter(|slot| !slot.audio);
        let showing = |id: u64| {
            let found = videos().find(|slot| slot.track().is_some_and(|track| track.id == id));
            found.with_context(|| format!("no video has the id {id}"))
        };
        if let Some(id) = request.pin {
            showing(id)?;
            videos().for_each(|slot| slot.edit(|it| it.pinned = it.track.id == id));
        }
        if let Some(CapRequest { id, height, frame_rate }) = request.cap {
            let cap = height.into_iter().fold(Cap::new(), Cap::height);
            let cap =
                frame_rate.map(|rate| rate.get().into()).into_iter().fold(cap, Cap::frame_rate);
            showing(id)?.edit(|it| it.cap = cap);
        }
        let stats = self.control.stats();
        let describe = |slot: &Slot| {
            let Assignment { track, pinned, .. } = slot.assigned.borrow().clone()?;
            let step = slot.flow.step();
            Some(json!({
                "id": track.id,
                "name": track.name,
                "pinned": pinned,
                "layer": step.map(|step| step.layer),
                "temporal": step.map(|step| step.temporal).filter(|&it| it != usize::MAX),
                "share_kbps": stats.flow(slot.flow.ssrc())?.share.as_kbps_f64(),
            }))
        };
        let room = sfu.room.watch().borrow().clone();
        let unplayable = room
            .iter()
            .filter(|track| self.slots.iter().all(|slot| slot.payload_type(track).is_none()));
        let unplayable = unplayable
            .map(|track| json!({ "name": track.name, "codec": track.source.codec().mime_type() }));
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
