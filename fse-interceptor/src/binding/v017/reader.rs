//! RTCP for one sender. The stack reads it only while the application does, so a task reads it
//! instead and keeps it for the application.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::Notify;
use webrtc_017::interceptor::{Attributes, Error, RTCPReader};

use super::connection::{Reader, Shared, now};
use super::driver::SWEEP;
use super::rtcp::transport_feedbacks::transport_layer_cc::TransportLayerCc;
use super::rtcp::transport_feedbacks::transport_layer_nack::TransportLayerNack;
use super::{BoxedRtcp, packets};
use crate::api::lock;

const MAX_MESSAGES: usize = 64;
const BUFFER_LEN: usize = 8192;
const ERROR_PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Inbox {
    mail: Mutex<Mail>,
    arrived: Notify,
}

#[derive(Default)]
struct Mail {
    messages: VecDeque<Vec<BoxedRtcp>>,
    closed: bool,
    /// The application has read, or has been warned that it does not.
    attended: bool,
}

impl Inbox {
    pub(super) fn push(&self, message: Vec<BoxedRtcp>) {
        let mut mail = lock(&self.mail);
        if mail.messages.len() == MAX_MESSAGES {
            // Feedback has done its job. A request for a key frame or a repair has not.
            let is_feedback = |message: &Vec<BoxedRtcp>| {
                message.iter().all(|packet| packet.as_any().is::<TransportLayerCc>())
            };
            let position = mail.messages.iter().position(is_feedback).unwrap_or(0);
            mail.messages.remove(position);
            let has_nack = mail
                .messages
                .iter()
                .flatten()
                .any(|packet| packet.as_any().is::<TransportLayerNack>());
            if has_nack && !std::mem::replace(&mut mail.attended, true) {
                tracing::warn!(
                    "NACKs go unanswered: the stack repairs packets only while the application calls read_rtcp on the sender"
                );
            }
        }
        mail.messages.push_back(message);
        self.arrived.notify_waiters();
    }
}

#[async_trait]
impl RTCPReader for Inbox {
    async fn read(
        &self,
        buffer: &mut [u8],
        attributes: &Attributes,
    ) -> Result<(Vec<BoxedRtcp>, Attributes), Error> {
        loop {
            let arrived = self.arrived.notified();
            {
                let mut mail = lock(&self.mail);
                mail.attended = true;
                if let Some(message) = mail.messages.pop_front() {
                    // As the stack's own reader does, leave the bytes in the caller's buffer.
                    if let Ok(bytes) = super::rtcp::packet::marshal(&message)
                        && let Some(start) = buffer.get_mut(..bytes.len())
                    {
                        start.copy_from_slice(&bytes);
                    }
                    return Ok((message, attributes.clone()));
                }
                if mail.closed {
                    return Err(Error::ErrIoEOF);
                }
            }
            arrived.await;
        }
    }
}

/// Closes the inbox when the pump ends or is aborted.
pub(super) struct Sender(Weak<Inbox>);

impl Sender {
    pub(super) fn new(inbox: &Arc<Inbox>) -> Self {
        Self(Arc::downgrade(inbox))
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if let Some(inbox) = self.0.upgrade() {
            lock(&inbox.mail).closed = true;
            inbox.arrived.notify_waiters();
        }
    }
}

pub(super) async fn pump(shared: Arc<Shared>, stack: Arc<Reader>, sender: Sender) {
    let (mut buffer, attributes) = (vec![0; BUFFER_LEN], Attributes::new());
    // The stack does not close the stream of a track that ends. It only lets go of it.
    while Arc::strong_count(&stack) > 1 {
        let mut message =
            match tokio::time::timeout(SWEEP, stack.read(&mut buffer, &attributes)).await {
                Ok(Ok((message, _))) => message,
                Ok(Err(error)) => {
                    if matches!(error, Error::Rtcp(_)) {
                        lock(&shared.state).engine.on_malformed("it does not parse");
                    }
                    // Once the transport is gone, every read fails at once.
                    tokio::time::sleep(ERROR_PAUSE).await;
                    continue;
                }
                Err(_) => continue,
            };
        {
            let engine = &mut lock(&shared.state).engine;
            let now = engine.begin_rtcp(now());
            message.retain_mut(|packet| packets::read_rtcp(engine, now, packet));
            engine.end_rtcp(now);
        }
        shared.wake.notify_one();
        if let Some(inbox) = sender.0.upgrade().filter(|_| !message.is_empty()) {
            inbox.push(message);
        }
    }
}
