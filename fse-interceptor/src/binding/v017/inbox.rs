//! The RTCP that waits for the application to read it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};

use async_trait::async_trait;
use tokio::sync::Notify;
use webrtc_017::interceptor::{Attributes, Error, RTCPReader};

use super::rtcp::transport_feedbacks::transport_layer_cc::TransportLayerCc;
use crate::api::lock;

pub(super) type BoxedRtcp = Box<dyn super::rtcp::packet::Packet + Send + Sync>;

const MAX_MESSAGES: usize = 64;

#[derive(Default)]
pub(super) struct Inbox {
    mail: Mutex<Mail>,
    arrived: Notify,
}

#[derive(Default)]
struct Mail {
    messages: VecDeque<Vec<BoxedRtcp>>,
    closed: bool,
}

impl Inbox {
    pub(super) fn push(&self, message: Vec<BoxedRtcp>) {
        let mut mail = lock(&self.mail);
        if mail.messages.len() == MAX_MESSAGES {
            // Drop a TWCC report first, since the engine has already read it. A key frame request
            // still needs the application.
            let is_feedback = |message: &Vec<BoxedRtcp>| {
                message.iter().all(|packet| packet.as_any().is::<TransportLayerCc>())
            };
            let position = mail.messages.iter().position(is_feedback).unwrap_or(0);
            mail.messages.remove(position);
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
pub(super) struct Sender(pub(super) Weak<Inbox>);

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
