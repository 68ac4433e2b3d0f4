//! Who is publishing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fse_interceptor::Layers;
use fse_lab::whep::Packet;
use tokio::sync::{broadcast, watch};

use crate::codec::Codec;

/// A packet as it came from the publisher.
#[derive(Clone)]
pub(crate) struct Arrival {
    pub(crate) layer: usize,
    /// It starts a key frame, and the rest of that is still to come.
    pub(crate) is_entry: bool,
    pub(crate) packet: Packet,
}

/// One published track.
pub(crate) struct Source {
    pub(crate) id: u64,
    pub(crate) name: String,
    /// The publisher's connection. A viewer plays one's audio in step with its video.
    pub(crate) publisher: u64,
    pub(crate) codec: Codec,
    /// `None` for audio.
    pub(crate) layers: Option<Layers>,
    /// Every layer's packets. Sending never waits: a viewer that falls behind skips ahead.
    pub(crate) packets: broadcast::Sender<Arrival>,
    /// A bit for each layer of which some viewer needs a key frame.
    pub(crate) key_frames: watch::Sender<u8>,
}

impl Source {
    pub(crate) fn request_key_frame(&self, layer: usize) {
        let bit = 1 << layer;
        self.key_frames
            .send_if_modified(|wanted| std::mem::replace(wanted, *wanted | bit) & bit == 0);
    }
}

#[derive(Default)]
pub(crate) struct Room {
    /// In the order of their arrival.
    sources: watch::Sender<Vec<Arc<Source>>>,
    next_id: AtomicU64,
}

/// Keeps a source in the room until it is dropped.
pub(crate) struct Seat(watch::Sender<Vec<Arc<Source>>>, u64);

impl Room {
    pub(crate) fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    pub(crate) fn add(&self, source: Arc<Source>) -> Seat {
        let seat = Seat(self.sources.clone(), source.id);
        self.sources.send_modify(|sources| sources.push(source));
        seat
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Vec<Arc<Source>>> {
        self.sources.subscribe()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.send_modify(|sources| sources.retain(|source| source.id != self.1));
    }
}
