//! What a publisher and its subscribers share.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use fse_interceptor::Layers;

use crate::Codec;
use crate::role::MAX_LAYERS;
use crate::survey::Looks;
use crate::voice::Voice;

/// Longer than the gaps of audio that is silent, or of a screen that is still.
const SILENT_AFTER: Duration = Duration::from_secs(3);

/// A published track, to [subscribe](crate::Subscriber::subscribe) to. Clones share it, and are
/// equal.
#[derive(Clone, Debug)]
pub struct Source(pub(crate) Arc<Shared>);

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) id: u64,
    pub(crate) codec: Codec,
    pub(crate) encodings: usize,
    /// How many layers it may have, and their rates. Audio has one, and no rates.
    pub(crate) count: usize,
    pub(crate) layers: Option<Layers>,
    /// The serial of the newest arrival.
    pub(crate) serial: AtomicU64,
    /// For each layer, the lowest serial of a key frame that would satisfy every subscriber.
    pub(crate) wishes: [AtomicU64; MAX_LAYERS],
    /// The same for subscribers that have just joined, and may not see a packet for long.
    pub(crate) joined: AtomicU64,
    pulse: Mutex<Pulse>,
    /// How many subscribers need the layers up to each one.
    watchers: [AtomicUsize; MAX_LAYERS],
    looks: Mutex<Looks>,
    /// Counts the changes of `looks`, so that subscribers need no lock for each packet.
    pub(crate) revision: AtomicU64,
}

/// What each packet renews.
#[derive(Debug, Default)]
pub(crate) struct Pulse {
    pub(crate) heard: Option<Instant>,
    pub(crate) voice: Voice,
}

impl Source {
    pub(crate) fn new(
        codec: Codec,
        encodings: usize,
        count: usize,
        layers: Option<Layers>,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let (serial, wishes, joined, pulse, watchers, looks, revision) = Default::default();
        let id = NEXT_ID.fetch_add(1, Relaxed);
        Self(Arc::new(Shared {
            id,
            codec,
            encodings,
            count,
            layers,
            serial,
            wishes,
            joined,
            pulse,
            watchers,
            looks,
            revision,
        }))
    }

    /// Its codec, which a subscriber must have negotiated.
    pub fn codec(&self) -> Codec {
        self.0.codec
    }

    /// Whether its publisher has sent no packet for 3 s, or none at all.
    pub fn is_silent(&self, now: Instant) -> bool {
        self.0.pulse().heard.is_none_or(|at| now.saturating_duration_since(at) > SILENT_AFTER)
    }
}

impl AsRef<Self> for Source {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        self.0.id == other.0.id
    }
}

impl Eq for Source {}

impl Shared {
    /// Whether its layers are spatial layers of one stream.
    pub(crate) fn is_svc(&self) -> bool {
        self.count > self.encodings
    }

    /// Asks for a key frame that comes after the arrival with this serial.
    pub(crate) fn wish_key_frame(&self, layer: usize, after: u64) {
        if !self.codec.is_audio() {
            self.wishes[layer.min(self.encodings - 1)].fetch_max(after + 1, Relaxed);
        }
    }

    pub(crate) fn pulse(&self) -> MutexGuard<'_, Pulse> {
        self.pulse.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn looks(&self) -> Looks {
        *self.looks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn set_looks(&self, looks: Looks) {
        *self.looks.lock().unwrap_or_else(PoisonError::into_inner) = looks;
        self.revision.fetch_add(1, Relaxed);
    }

    /// How many layers, from the lowest up, somebody needs.
    pub(crate) fn watched(&self) -> usize {
        self.watchers.iter().rposition(|count| count.load(Relaxed) > 0).map_or(0, |top| top + 1)
    }
}

/// Counts as a watcher of a source's layers until it is dropped.
#[derive(Debug)]
pub(crate) struct Seat {
    pub(crate) source: Source,
    top: usize,
}

impl Seat {
    pub(crate) fn new(source: Source) -> Self {
        source.0.watchers[0].fetch_add(1, Relaxed);
        Self { source, top: 0 }
    }

    pub(crate) fn watch_up_to(&mut self, top: usize) {
        let Shared { watchers, count, .. } = &*self.source.0;
        let top = top.min(count - 1);
        if top != self.top {
            watchers[top].fetch_add(1, Relaxed);
            watchers[std::mem::replace(&mut self.top, top)].fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.source.0.watchers[self.top].fetch_sub(1, Relaxed);
    }
}
