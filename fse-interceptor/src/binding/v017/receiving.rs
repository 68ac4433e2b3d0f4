//! Repairs what the peer sends, around the application's interceptors.
//!
//! Those must see packets as they were on the wire, so repairs join a stream on their outer side.
//! A read that waits in them cannot be cancelled safely. So a reader on their inner side ends it,
//! by an error that the outer one takes back.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};

use async_trait::async_trait;
use tokio::sync::Notify;
use webrtc_017::interceptor::stream_info::StreamInfo;
use webrtc_017::interceptor::{Attributes, Error, Interceptor, RTCPWriter, RTPReader};
use webrtc_017::util::Marshal;

use super::connection::Connection;
use super::rtp::packet::Packet;
use super::state::{Reader, Writer, now};
use super::{BoxedRtcp, packets};
use crate::api::lock;
use crate::binding::{is_nack, is_pli};
use crate::receive::{REPLAY_WINDOW, Receiver, Remote};

type RtcpWriter = Arc<dyn RTCPWriter + Send + Sync>;
type RtpReader = Arc<dyn RTPReader + Send + Sync>;

const INTERRUPTED: &str = "a repair is waiting";

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wake: Notify,
}

#[derive(Default)]
struct State {
    receiver: Receiver<Packet>,
    /// By the media's SSRC.
    mailboxes: BTreeMap<u32, Weak<Mailbox>>,
    requests: Vec<BoxedRtcp>,
}

/// The repairs that wait for the application to read one stream.
#[derive(Default)]
struct Mailbox {
    packets: Mutex<VecDeque<Packet>>,
    filled: Notify,
}

impl State {
    fn deliver(&self, packet: Packet) {
        if let Some(mailbox) = self.mailboxes.get(&packet.header.ssrc).and_then(Weak::upgrade) {
            let mut packets = lock(&mailbox.packets);
            if packets.len() < REPLAY_WINDOW {
                packets.push_back(packet);
            }
            mailbox.filled.notify_one();
        }
    }

    fn act(&mut self) {
        while let Some(action) = self.receiver.poll() {
            match packets::request(action) {
                Ok(_) if self.requests.len() == REPLAY_WINDOW => {}
                Ok(request) => self.requests.push(request),
                Err(filler) => self.deliver(filler),
            }
        }
    }
}

/// Runs the timer, and sends the requests.
async fn run(shared: Arc<Shared>, writer: RtcpWriter) {
    loop {
        let (requests, deadline) = {
            let mut state = lock(&shared.state);
            state.receiver.handle_timeout(now());
            state.act();
            (std::mem::take(&mut state.requests), state.receiver.poll_timeout())
        };
        for request in requests {
            if let Err(error) = writer.write(&[request], &Attributes::new()).await {
                tracing::debug!(%error, "the stack refused a request for a repair");
            }
        }
        match deadline {
            Some(due) => drop(tokio::time::timeout_at(due.into(), shared.wake.notified()).await),
            None => shared.wake.notified().await,
        }
    }
}

struct Inner(RtpReader, Arc<Mailbox>);

#[async_trait]
impl RTPReader for Inner {
    async fn read(
        &self,
        buffer: &mut [u8],
        given: &Attributes,
    ) -> Result<(Packet, Attributes), Error> {
        tokio::select! {
            read = self.0.read(buffer, given) => read,
            () = self.1.filled.notified() => Err(Error::Other(INTERRUPTED.to_owned())),
        }
    }
}

struct Outer {
    others: RtpReader,
    mailbox: Arc<Mailbox>,
    shared: Arc<Shared>,
}

#[async_trait]
impl RTPReader for Outer {
    async fn read(
        &self,
        buffer: &mut [u8],
        given: &Attributes,
    ) -> Result<(Packet, Attributes), Error> {
        loop {
            let repair = lock(&self.mailbox.packets).pop_front();
            if let Some(packet) = repair {
                // As the stack's own reader does, leave the bytes in the caller's buffer.
                let _ = packet.marshal_to(buffer);
                return Ok((packet, given.clone()));
            }
            let (packet, attributes) = match self.others.read(buffer, given).await {
                Err(Error::Other(reason)) if reason == INTERRUPTED => continue,
                read => read?,
            };
            let mut state = lock(&self.shared.state);
            let (before, ssrc) = (state.receiver.poll_timeout(), packet.header.ssrc);
            let own = if state.receiver.has(ssrc) {
                state.receiver.on_packet(now(), packet)
            } else {
                // The stack reads an RTX stream itself, and needs its packets to place it.
                let repair = state.receiver.on_packet(now(), packet.clone());
                if let Some(repair) = repair.filter(|it| it.header.ssrc != ssrc) {
                    state.deliver(repair);
                }
                Some(packet)
            };
            state.act();
            if !state.requests.is_empty() || state.receiver.poll_timeout() != before {
                self.shared.wake.notify_one();
            }
            if let Some(packet) = own {
                return Ok((packet, attributes));
            }
        }
    }
}

/// The application's interceptors, with repairs around them.
pub(super) struct Receiving {
    others: Arc<dyn Interceptor + Send + Sync>,
    connection: Weak<Connection>,
    shared: Arc<Shared>,
}

impl Receiving {
    pub(super) fn new(
        others: Arc<dyn Interceptor + Send + Sync>,
        connection: &Arc<Connection>,
    ) -> Self {
        Self { others, connection: Arc::downgrade(connection), shared: Arc::default() }
    }
}

#[async_trait]
impl Interceptor for Receiving {
    async fn bind_rtcp_reader(&self, reader: Arc<Reader>) -> Arc<Reader> {
        self.others.bind_rtcp_reader(reader).await
    }

    async fn bind_rtcp_writer(&self, writer: RtcpWriter) -> RtcpWriter {
        let writer = self.others.bind_rtcp_writer(writer).await;
        if let Some(connection) = self.connection.upgrade() {
            connection.spawn(run(self.shared.clone(), writer.clone()));
        }
        writer
    }

    async fn bind_local_stream(&self, info: &StreamInfo, writer: Arc<Writer>) -> Arc<Writer> {
        self.others.bind_local_stream(info, writer).await
    }

    async fn unbind_local_stream(&self, info: &StreamInfo) {
        self.others.unbind_local_stream(info).await;
    }

    async fn bind_remote_stream(&self, info: &StreamInfo, stack: RtpReader) -> RtpReader {
        let has = |test: fn(&str, &str) -> bool| {
            info.rtcp_feedback.iter().any(|it| test(&it.typ, &it.parameter))
        };
        let (ssrc, mailbox) = (info.ssrc, Arc::new(Mailbox::default()));
        {
            let mut state = lock(&self.shared.state);
            if let Some(media) = &info.associated_stream {
                state.receiver.bind_rtx(media.ssrc, ssrc);
            } else if !info.mime_type.to_lowercase().ends_with("/rtx") {
                let (names, nack, pli) = (packets::names_of(info), has(is_nack), has(is_pli));
                state.receiver.bind(Remote { ssrc, rtx: None, names, nack, pli });
                state.mailboxes.retain(|_, mailbox| mailbox.strong_count() > 0);
                state.mailboxes.insert(ssrc, Arc::downgrade(&mailbox));
            }
        }
        // The stack's NACK generator asks late, and goes on after a repair. This silences it.
        let mut info = info.clone();
        info.rtcp_feedback.retain(|it| !is_nack(&it.typ, &it.parameter));
        let inner = Arc::new(Inner(stack, mailbox.clone()));
        let others = self.others.bind_remote_stream(&info, inner).await;
        Arc::new(Outer { others, mailbox, shared: self.shared.clone() })
    }

    async fn unbind_remote_stream(&self, info: &StreamInfo) {
        lock(&self.shared.state).receiver.unbind(info.ssrc);
        self.others.unbind_remote_stream(info).await;
    }

    async fn close(&self) -> Result<(), Error> {
        self.others.close().await
    }
}
