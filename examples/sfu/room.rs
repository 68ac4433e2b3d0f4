//! Who is publishing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fse_forward::{Arrival, Source};
use tokio::sync::{broadcast, watch};

/// One published track.
pub(crate) struct Track {
    pub(crate) id: u64,
    pub(crate) name: String,
    /// The publisher's connection. A viewer plays one's audio in step with its video.
    pub(crate) publisher: u64,
    pub(crate) source: Source,
    /// Every layer's packets. Sending never waits: a viewer that falls behind skips ahead.
    pub(crate) arrivals: broadcast::Sender<Arrival>,
}

#[derive(Default)]
pub(crate) struct Room {
    /// In the order of their arrival.
    tracks: watch::Sender<Vec<Arc<Track>>>,
    next_id: AtomicU64,
}

/// Keeps a track in the room until it is dropped.
pub(crate) struct Seat(watch::Sender<Vec<Arc<Track>>>, u64);

impl Room {
    pub(crate) fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    pub(crate) fn add(&self, track: Arc<Track>) -> Seat {
        let seat = Seat(self.tracks.clone(), track.id);
        self.tracks.send_modify(|tracks| tracks.push(track));
        seat
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Vec<Arc<Track>>> {
        self.tracks.subscribe()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.send_modify(|tracks| tracks.retain(|track| track.id != self.1));
    }
}
