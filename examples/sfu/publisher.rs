//! A WHIP session.

use std::sync::Arc;

use anyhow::{Result, ensure};
use fse_net::sfu::{Ingest, Track};
use fse_net::whep::{Offer, Session};
use serde_json::{Value, json};

use crate::room::Room;

const MAX_NAME_LEN: usize = 64;

pub(crate) fn name(track: &Track) -> &str {
    track.query("name").map(str::trim).filter(|name| !name.is_empty()).unwrap_or("anonymous")
}

pub(crate) async fn open(room: Arc<Room>, offer: Offer) -> Result<Session> {
    let name = offer.query.get("name").map_or("", |name| name.trim());
    ensure!(
        name.chars().count() <= MAX_NAME_LEN,
        "the name \"{name:.80}\" has over {MAX_NAME_LEN} characters"
    );
    let mut ingest = Ingest::new(&room.for_publishers).await?;
    let (answer, ingest) = (ingest.answer(&offer).await?, Arc::new(ingest));
    let for_page = ingest.clone();
    let run = async move {
        while let Some(track) = ingest.next_track().await {
            room.add(track);
        }
    };
    let state = move |_: Value| anyhow::Ok(json!({ "watched_layers": for_page.watched_layers() }));
    Ok(Session::new(answer, run).controls(state))
}
