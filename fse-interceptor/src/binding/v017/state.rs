//! What a connection's interceptor shares with its tasks.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};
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
    /// The tracks that have not ended, by primary SSRC.
    pub(super) tracks: BTreeMap<u32, Track>,
    /// Weak, because the stack never unbinds a stream: it lets go of it when the track ends.
    pub(super) writers: BTreeMap<u32, Weak<Writer>>,
    /// The stack's reader and writer for one SSRC are the same object, which pairs them up.
    pub(super) inboxes: Vec<(Weak<Reader>, Weak<Inbox>)>,
    /// SRTP is up. Until then the stack discards what is written.
    pub(super) connected: bool,
}

impl State {
    pub(super) fn end_track(&mut self, ssrc: u32) {
        if self.tracks.remove(&ssrc).is_some() {
            self.engine.unbind(ssrc);
        }
    }

    /// Ends the track of a stream that the stack has let go of. Returns whether the engine still
    /// sends on that stream.
    pub(super) fn finish_stream(&mut self, stream: &Arc<Reader>) -> bool {
        let is_same =
            |writer: &Weak<Writer>| std::ptr::addr_eq(writer.as_ptr(), Arc::as_ptr(stream));
        let ssrc = self.writers.iter().find_map(|(&ssrc, writer)| is_same(writer).then_some(ssrc));
        ssrc.is_some_and(|ssrc| {
            self.end_track(ssrc);
            self.engine.has_stream(ssrc)
        })
    }
}

pub(super) struct Shared {
    pub(super) state: Mutex<State>,
    pub(super) wake: Notify,
    /// The driver has written all that the tracks held when they ended, or has given up.
    pub(super) finished: Notify,
    /// Held by a write that passes the engine by, so that only one packet ever leaves that way.
    pub(super) bypass: tokio::sync::Mutex<()>,
}

/// Follows tokio's clock, so that a test can pause it.
pub(super) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
