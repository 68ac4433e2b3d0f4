//! What a connection's interceptor shares with its tasks.

use std::collections::BTreeMap;
use std::sync::{Mutex, Weak};
use std::time::Instant;

use tokio::sync::Notify;
use webrtc_017::interceptor::{RTCPReader, RTPWriter};

use super::inbox::Inbox;
use super::rtp::packet::Packet;
use crate::engine::{Engine, Track};

pub(super) type Writer = dyn RTPWriter + Send + Sync;
pub(super) type Reader = dyn RTCPReader + Send + Sync;

pub(super) struct State {
    pub(super) engine: Engine<Packet>,
    pub(super) tracks: BTreeMap<u32, Track>,
    /// Weak, because the stack never unbinds a stream: it lets go of it when the track ends.
    pub(super) writers: BTreeMap<u32, Weak<Writer>>,
    /// The stack's reader and writer for one SSRC are the same object, which pairs them up.
    pub(super) inboxes: Vec<(Weak<Reader>, Weak<Inbox>)>,
    /// SRTP is up. Until then the stack discards what is written.
    pub(super) connected: bool,
}

pub(super) struct Shared {
    pub(super) state: Mutex<State>,
    pub(super) wake: Notify,
}

/// Follows tokio's clock, so that a test can pause it.
pub(super) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
