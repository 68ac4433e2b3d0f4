//! The interceptor of one PeerConnection.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use async_trait::async_trait;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use webrtc_017::interceptor::stream_info::StreamInfo;
use webrtc_017::interceptor::{Attributes, Error, Interceptor, RTCPWriter, RTPReader, RTPWriter};

use super::inbox::{Inbox, Sender};
use super::rtcp::sender_report::SenderReport;
use super::rtp::packet::Packet;
use super::state::{Reader, Shared, State, Writer, now};
use super::{BoxedRtcp, MarshalSize, driver, packets, reader};
use crate::api::bounds::MAX_FLUSH;
use crate::api::lock;
use crate::engine::{Engine, Stream, Track};
use crate::{Builder, Control};

pub(super) struct Connection {
    shared: Arc<Shared>,
    /// Aborted when dropped. `None` once closed.
    tasks: Mutex<Option<JoinSet<()>>>,
}

impl Connection {
    pub(super) fn new(settings: Builder) -> Self {
        let state = State {
            engine: Engine::new(settings),
            tracks: BTreeMap::new(),
            writers: BTreeMap::new(),
            inboxes: Vec::new(),
            connected: false,
        };
        Self {
            shared: Arc::new(Shared {
                state: Mutex::new(state),
                wake: Notify::new(),
                finished: Notify::new(),
                bypass: Default::default(),
            }),
            tasks: Mutex::new(Some(JoinSet::new())),
        }
    }

    pub(super) fn control(&self) -> Control {
        lock(&self.shared.state).engine.control()
    }

    /// Starts a task that ends with the connection.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(tasks) = lock(&self.tasks).as_mut() {
            while tasks.try_join_next().is_some() {}
            tasks.spawn(task);
        }
    }

    pub(super) fn shut_down(&self) {
        lock(&self.tasks).take();
        let mut state = lock(&self.shared.state);
        state.engine.close();
        (state.tracks, state.writers, state.inboxes, state.connected) = Default::default();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shut_down();
    }
}

#[async_trait]
impl Interceptor for Connection {
    async fn bind_rtcp_reader(&self, stack: Arc<Reader>) -> Arc<Reader> {
        let inbox = Arc::new(Inbox::default());
        let mut state = lock(&self.shared.state);
        state.inboxes.retain(|(_, inbox)| inbox.strong_count() > 0);
        state.inboxes.push((Arc::downgrade(&stack), Arc::downgrade(&inbox)));
        drop(state);
        self.spawn(reader::pump(self.shared.clone(), stack, Sender::new(&inbox)));
        inbox
    }

    async fn bind_rtcp_writer(
        &self,
        writer: Arc<dyn RTCPWriter + Send + Sync>,
    ) -> Arc<dyn RTCPWriter + Send + Sync> {
        // The stack makes this call once, and no other for a connection that has only data channels.
        self.spawn(driver::run(self.shared.clone()));
        Arc::new(ReportWriter(writer, self.control()))
    }

    async fn bind_local_stream(&self, info: &StreamInfo, writer: Arc<Writer>) -> Arc<Writer> {
        let stream = Stream { ssrc: info.ssrc, payload_type: info.payload_type };
        let mut state = lock(&self.shared.state);
        let track = match &info.associated_stream {
            Some(media) => {
                state.tracks.get(&media.ssrc).map(|&track| Track { rtx: Some(stream), ..track })
            }
            // The stack's NACK responder hears only what the application reads, so the engine
            // keeps copies even with RTX.
            None => Some(packets::track_of(info)),
        };
        let Some(track) = track else { return writer };
        state.writers.insert(info.ssrc, Arc::downgrade(&writer));
        state.tracks.insert(track.media.ssrc, track);
        state.engine.bind(track);
        self.shared.wake.notify_one();
        Arc::new(PacedWriter {
            shared: self.shared.clone(),
            stack: Arc::downgrade(&writer),
            track: track.media.ssrc,
            extension: track.extension,
        })
    }

    async fn unbind_local_stream(&self, info: &StreamInfo) {
        lock(&self.shared.state).end_track(info.ssrc);
        self.shared.wake.notify_one();
    }

    async fn bind_remote_stream(
        &self,
        _: &StreamInfo,
        reader: Arc<dyn RTPReader + Send + Sync>,
    ) -> Arc<dyn RTPReader + Send + Sync> {
        reader
    }

    async fn unbind_remote_stream(&self, _: &StreamInfo) {}

    /// The stack awaits this before it closes the transport, so all that waits can still leave.
    async fn close(&self) -> Result<(), Error> {
        let finished = self.shared.finished.notified();
        let connected = {
            let mut state = lock(&self.shared.state);
            while let Some(&ssrc) = state.tracks.keys().next() {
                state.end_track(ssrc);
            }
            state.connected
        };
        if connected {
            self.shared.wake.notify_one();
            let _ = tokio::time::timeout(MAX_FLUSH, finished).await;
        }
        self.shut_down();
        Ok(())
    }
}

/// Sets sender reports by their tracks' capture clocks.
struct ReportWriter(Arc<dyn RTCPWriter + Send + Sync>, Control);

#[async_trait]
impl RTCPWriter for ReportWriter {
    async fn write(&self, message: &[BoxedRtcp], attributes: &Attributes) -> Result<usize, Error> {
        if !message.iter().any(|it| it.as_any().is::<SenderReport>()) {
            return self.0.write(message, attributes).await;
        }
        let timestamp = |ssrc| self.1.report_timestamp(ssrc, now());
        let retimed =
            |it: &BoxedRtcp| packets::retimed(it, timestamp).unwrap_or_else(|| it.cloned());
        self.0.write(&message.iter().map(retimed).collect::<Vec<_>>(), attributes).await
    }
}

struct PacedWriter {
    shared: Arc<Shared>,
    stack: Weak<Writer>,
    /// The primary SSRC of its track.
    track: u32,
    extension: Option<u8>,
}

impl PacedWriter {
    /// Gives the packet to the engine. Returns false if SRTP may not be up yet.
    fn enqueue(&self, packet: &Packet) -> Result<bool, Error> {
        let mut state = lock(&self.shared.state);
        if !state.tracks.contains_key(&self.track) {
            return Err(Error::ErrIoEOF);
        }
        if state.connected {
            state.engine.write(now(), packet.clone());
            self.shared.wake.notify_one();
        }
        Ok(state.connected)
    }
}

#[async_trait]
impl RTPWriter for PacedWriter {
    async fn write(&self, packet: &Packet, attributes: &Attributes) -> Result<usize, Error> {
        if self.enqueue(packet)? {
            return Ok(packet.marshal_size());
        }
        let _turn = self.shared.bypass.lock().await;
        if self.enqueue(packet)? {
            return Ok(packet.marshal_size());
        }
        // This packet bypasses the engine. Strip any transport-wide sequence number that it was
        // forwarded with, or the receiver's reports would name a packet that we never numbered.
        let mut packet = packet.clone();
        packet.header.extensions.retain(|extension| Some(extension.id) != self.extension);
        let used = packet.header.get_extension_payload_len();
        packet.header.extensions_padding = used.next_multiple_of(4) - used;
        // Only a write reveals whether SRTP is up, and what is discarded must not count as sent.
        let written =
            self.stack.upgrade().ok_or(Error::ErrIoEOF)?.write(&packet, attributes).await?;
        if written > 0 {
            let mut state = lock(&self.shared.state);
            state.connected = true;
            state.engine.on_bypass(packet.header.ssrc, packet.header.sequence_number);
        }
        Ok(written)
    }
}
