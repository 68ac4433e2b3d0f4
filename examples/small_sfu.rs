//! An SFU: publish by WHIP at /whip, and watch by WHEP at /whep. Its argument is its address.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use fse_forward::ActiveSpeaker;
use fse_interceptor::{FlowConfig, Priority};
use fse_net::Error;
use fse_net::sfu::{Ingest, Setup, Track, Viewer};
use fse_net::whep::{Access, Offer, Server, Session};

type Room = Arc<Mutex<Vec<Track>>>;

async fn publish(room: Room, setup: Setup, offer: Offer) -> Result<Session, Error> {
    let mut ingest = Ingest::new(&setup).await?;
    Ok(Session::new(ingest.answer(&offer).await?, async move {
        while let Some(track) = ingest.next_track().await {
            let mut tracks = room.lock().unwrap();
            tracks.retain(|it| !it.has_ended());
            tracks.push(track);
        }
    }))
}

async fn watch(room: Room, setup: Setup, offer: Offer) -> Result<Session, Error> {
    let mut viewer = Viewer::new(&setup).await?;
    let mut speakers = ActiveSpeaker::new();
    Ok(Session::new(viewer.answer(&offer).await?, async move {
        while viewer.next_tick().await {
            // Everybody watches everybody, and the speaker gets most of the link.
            let tracks = room.lock().unwrap().clone();
            let speaker = speakers.update(Instant::now(), &tracks);
            let config = |track| match speaker {
                Some(it) if it.is_with(track) => FlowConfig::new().priority(Priority::High),
                _ => FlowConfig::new().priority(Priority::Low),
            };
            if let Err(error) = viewer.show(tracks.iter().map(|it| (it, config(it)))) {
                return eprintln!("{error}");
            }
        }
    }))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:8081".into());
    let server = Server::bind(address.parse()?, &Access::default(), None).await?;
    println!("Open {}", server.url("/whep"));
    let (room, setup) = (Room::default(), Setup::new(server.address().ip()));
    let (same_room, same_setup) = (room.clone(), setup.clone());
    let server = server
        .whip(move |offer| publish(room.clone(), setup.clone(), offer))?
        .whep(move |offer| watch(same_room.clone(), same_setup.clone(), offer))?;
    Ok(server.run().await?)
}
