//! The viewers of one encoder, and the `EncoderAdapter` that steers it for them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use fse_interceptor::{EncoderAdapter, Flow, FramePlan, Quantiser};
use fse_net::whep::{Outlet, Packet};
use rtc::rtp_transceiver::rtp_sender::RTCRtpCodec;
use tokio::sync::mpsc;

/// A viewer whose task is this many frames behind is dropped.
const WAITING_FRAMES: usize = 300;
const MAX_PAYLOAD: usize = 1180;

#[derive(Clone)]
pub struct Frame {
    pub data: Bytes,
    /// When it was captured, from any start.
    pub time: Duration,
    pub key: bool,
    pub quantiser: Option<Quantiser>,
}

struct Shared {
    adapter: EncoderAdapter,
    viewers: Vec<(Flow, mpsc::Sender<Frame>)>,
    failed: bool,
}

/// The encoder has one clone, and each viewer's task another.
#[derive(Clone)]
pub struct Audience(Arc<Mutex<Shared>>);

impl Audience {
    pub fn new(adapter: EncoderAdapter) -> Self {
        Self(Arc::new(Mutex::new(Shared { adapter, viewers: Vec::new(), failed: false })))
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether this is the last clone, so that nobody watches or can start to.
    pub fn has_gone(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    /// How to encode the picture that was captured then, or `None` to skip it.
    pub fn plan(&self, captured: Instant) -> Option<FramePlan> {
        self.lock().adapter.plan(captured)
    }

    /// Hands a frame to the viewers whose links can take it.
    pub fn deliver(&self, frame: Frame) {
        let Shared { adapter, viewers, .. } = &mut *self.lock();
        adapter.on_encoded(frame.data.len(), frame.key, frame.quantiser);
        viewers.retain(|(flow, frames)| {
            let has_gone = frames.is_closed()
                || (adapter.sends_to(flow) && frames.try_send(frame.clone()).is_err());
            if has_gone {
                adapter.remove(flow);
            }
            !has_gone
        });
    }

    /// Ends every viewer's session, since no more frames will come.
    pub fn fail(&self) {
        let mut shared = self.lock();
        (shared.failed, shared.viewers) = (true, Vec::new());
    }

    /// Makes a connected track a viewer, and writes its frames until the future is dropped.
    pub async fn send(self, flow: Flow, outlet: Outlet, codec: RTCRtpCodec) -> Result<()> {
        let refused = || format!("the peer refused {}", codec.mime_type);
        let payload_type = outlet.payload_type(&codec.mime_type).await.with_context(refused)?;
        let (mut payloader, mut sequence_number) = (codec.payloader()?, 0u16);
        let (sender, mut frames) = mpsc::channel(WAITING_FRAMES);
        {
            let mut shared = self.lock();
            ensure!(!shared.failed, "the encoder has failed");
            shared.adapter.add(&flow);
            shared.viewers.push((flow, sender));
        }
        while let Some(frame) = frames.recv().await {
            let payloads = payloader.payload(MAX_PAYLOAD, &frame.data)?;
            let (count, timestamp) = (payloads.len(), (frame.time.as_micros() * 9 / 100) as u32);
            for (index, payload) in payloads.into_iter().enumerate() {
                sequence_number = sequence_number.wrapping_add(1);
                let packet = Packet::new(sequence_number, timestamp, index + 1 == count, payload);
                outlet.write(payload_type, packet).await?;
            }
        }
        bail!("the encoder has failed, or its frames could not be written in time")
    }
}
