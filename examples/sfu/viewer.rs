//! A WHEP session: whom a viewer watches at which priority, and what its page is told.

use std::num::NonZeroU16;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use fse_forward::{Cap, Status};
use fse_interceptor::{FlowConfig, Priority, Suspension};
use fse_net::sfu::{Seat, Track, Viewer};
use fse_net::whep::{Offer, Session};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::publisher::name;
use crate::room::Room;

struct Watching {
    room: Arc<Room>,
    viewer: Viewer,
    /// The page gives this number to its publications too.
    page: Option<String>,
    pinned: Mutex<Option<u64>>,
}

pub(crate) async fn open(room: Arc<Room>, offer: Offer) -> Result<Session> {
    let mut viewer = Viewer::new(&room.for_viewers).await?;
    let recording = room.extras.record(viewer.control());
    let (answer, page) = (viewer.answer(&offer).await?, offer.query.get("page").cloned());
    let watching = Arc::new(Watching { room, viewer, page, pinned: Mutex::new(None) });
    let for_page = watching.clone();
    let run = async move {
        recording.keep();
        while watching.viewer.next_tick().await && watching.subscribe().is_ok() {}
    };
    Ok(Session::new(answer, run).controls(move |request| for_page.answer_page(request)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    /// The id of a video to pin, or to let go of.
    pin: Option<u64>,
    unpin: Option<u64>,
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

impl Watching {
    fn pinned(&self) -> MutexGuard<'_, Option<u64>> {
        self.pinned.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_own(&self, track: &Track) -> bool {
        self.page.is_some() && track.query("page") == self.page.as_deref()
    }

    /// This is all the congestion control that the SFU does.
    fn subscribe(&self) -> Result<(), fse_net::Error> {
        let (tracks, speaker) = self.room.look();
        let pinned = tracks.iter().find(|track| Some(track.id()) == *self.pinned());
        let priority = |track: &Track| match speaker.as_ref().is_some_and(|it| it.is_with(track)) {
            _ if pinned.is_some_and(|it| it.is_with(track)) => Priority::High,
            true if pinned.is_some() => Priority::Medium,
            true => Priority::High,
            false => Priority::Low,
        };
        let is_echo =
            |it: &Track| it.is_audio() && it.query("microphone").is_some() && self.is_own(it);
        let wanted = tracks.iter().filter(|track| !is_echo(track));
        self.viewer.show(wanted.map(|track| (track, FlowConfig::new().priority(priority(track)))))
    }

    fn answer_page(&self, request: Request) -> Result<Value> {
        let seats = self.viewer.seats(false);
        let showing = |id: u64| {
            let found = seats.iter().flatten().map(|seat| &seat.track).find(|it| it.id() == id);
            found.with_context(|| format!("no video has the id {id}"))
        };
        self.pinned().take_if(|id| Some(*id) == request.unpin);
        if let Some(id) = request.pin {
            *self.pinned() = Some(showing(id)?.id());
        }
        if let Some(CapRequest { id, height, frame_rate }) = request.cap {
            let cap = height.into_iter().fold(Cap::new(), Cap::height);
            let cap =
                frame_rate.map(|rate| rate.get().into()).into_iter().fold(cap, Cap::frame_rate);
            self.viewer.set_cap(showing(id)?, cap)?;
        }
        let ((tracks, speaker), stats) = (self.room.look(), self.viewer.control().stats());
        let describe = |Seat { track, status, flow, .. }: &Seat| {
            let step = flow.step();
            json!({
                "id": track.id(),
                "name": name(track),
                "own": self.is_own(track),
                "pinned": *self.pinned() == Some(track.id()),
                "speaking": speaker.as_ref().is_some_and(|it| it.is_with(track)),
                "off": why_off(*status),
                "priority": flow.config().weight.to_string(),
                "weight": flow.config().weight.get(),
                "layer": step.map(|step| step.layer),
                "temporal": step.map(|step| step.temporal).filter(|&it| it != usize::MAX),
                "share_kbps": stats.flow(flow.ssrc()).map_or(0.0, |it| it.share.as_kbps_f64()),
            })
        };
        let (playable, unplayable): (Vec<_>, Vec<_>) =
            tracks.iter().partition(|it| self.viewer.can_play(it));
        let hidden = playable.into_iter().filter(|it| !it.is_audio() && showing(it.id()).is_err());
        let unplayable = unplayable
            .into_iter()
            .map(|it| json!({ "name": name(it), "codec": it.as_ref().codec().mime_type() }));
        let state = json!({
            "videos": seats.iter().map(|seat| seat.as_ref().map(describe)).collect::<Vec<_>>(),
            "hidden": hidden.filter(|_| seats.iter().all(Option::is_some)).map(name).collect::<Vec<_>>(),
            "unplayable": unplayable.collect::<Vec<_>>(),
        });
        Ok(examples::page_state(&stats, state))
    }
}

fn why_off(status: Status) -> Option<&'static str> {
    Some(match status {
        Status::Playing(_) => return None,
        Status::Starting => "starting",
        Status::Silent => "off: nothing comes from its publisher",
        Status::Suspended(Suspension::NoRoom) => "off: your link has no room for it",
        Status::Suspended(_) => "off: your link loses too much",
        _ => "off",
    })
}
