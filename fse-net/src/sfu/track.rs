use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use fse_forward::{Arrival, Source};
use tokio::sync::broadcast;

/// A published track, to [show](super::Viewer::show) to viewers. Clones share it, and are equal.
#[derive(Clone, Debug)]
pub struct Track {
    pub(super) id: u64,
    pub(super) participant: u64,
    pub(super) query: Arc<BTreeMap<String, String>>,
    pub(super) source: Source,
    /// Every layer's packets. Sending never waits: a viewer that falls behind skips ahead.
    pub(super) arrivals: Weak<broadcast::Sender<Arrival>>,
}

pub(super) fn new_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

impl Track {
    /// A number that no other track of this process has.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Whether both come from one publisher's connection.
    pub fn is_with(&self, other: &Self) -> bool {
        self.participant == other.participant
    }

    /// A parameter in the URL to which its publisher posted.
    pub fn query(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    /// Whether it is sound.
    pub fn is_audio(&self) -> bool {
        self.source.codec().is_audio()
    }

    /// Whether its publisher has gone. Viewers then drop it by themselves.
    pub fn has_ended(&self) -> bool {
        self.arrivals.strong_count() == 0
    }
}

impl AsRef<Source> for Track {
    fn as_ref(&self) -> &Source {
        &self.source
    }
}

impl PartialEq for Track {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Track {}
