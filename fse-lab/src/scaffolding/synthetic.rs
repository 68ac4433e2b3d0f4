//! Packets that are shaped like VP8, but do not decode.

use std::time::Duration;

use bytes::{BufMut, BytesMut};
use fse_core::DataSize;
use fse_forward::Packet;
use fse_interceptor::Flow;
use tokio::time::{Instant, Interval, MissedTickBehavior};

const MAX_PAYLOAD: u64 = 1180;
/// A VP8 payload descriptor and frame tag, which browsers insist on, then the label.
const HEADER_LEN: u64 = 10;
const VP8_START: u8 = 0x10;
const VP8_INTER_FRAME: u8 = 0x01;

/// The ticks of a track's timestamps in a second.
pub fn clock_rate(audio: bool) -> u32 {
    if audio { 48_000 } else { 90_000 }
}

/// The time between frames, for a track that states no frame rate.
pub fn frame_interval(audio: bool) -> Duration {
    if audio { Duration::from_millis(20) } else { Duration::from_secs(1) / 30 }
}

/// Which part of which frame a payload is.
#[derive(Clone, Copy, Debug)]
pub struct Label {
    pub frame: u32,
    pub key: bool,
    pub index: u16,
    pub count: u16,
}

impl Label {
    pub fn read(payload: &[u8]) -> Option<Self> {
        let &[_, tag, a, b, c, d, e, f, g, h] = payload.first_chunk()?;
        Some(Self {
            frame: u32::from_be_bytes([a, b, c, d]),
            key: tag != VP8_INTER_FRAME,
            index: u16::from_be_bytes([e, f]),
            count: u16::from_be_bytes([g, h]),
        })
    }

    pub fn renumber(payload: &mut [u8], frame: u32) {
        payload.iter_mut().skip(2).zip(frame.to_be_bytes()).for_each(|(byte, new)| *byte = new);
    }
}

/// Cuts one track's synthetic frames into packets of equal size.
#[derive(Debug)]
pub struct Packetizer {
    clock_rate: u32,
    sequence_number: u16,
    frame: u32,
}

impl Packetizer {
    pub fn new(audio: bool) -> Self {
        Self { clock_rate: clock_rate(audio), sequence_number: 0, frame: 0 }
    }

    /// The packets of a frame of `size` that was captured at `time`. An empty frame has none.
    pub fn frame(&mut self, time: Duration, size: DataSize, key: bool) -> Vec<Packet> {
        let count = size.as_bytes().div_ceil(MAX_PAYLOAD).min(u16::MAX.into());
        let size = size.as_bytes().clamp(HEADER_LEN * count, MAX_PAYLOAD * count);
        let timestamp = (time.as_nanos() * u128::from(self.clock_rate) / 1_000_000_000) as u32;
        self.frame = self.frame.wrapping_add(u32::from(count > 0));
        let tag = if key { 0 } else { VP8_INTER_FRAME };
        let packet = |index: u64| {
            let len = ((size + index) / count) as usize;
            let mut payload = BytesMut::with_capacity(len);
            payload.put_slice(&[if index == 0 { VP8_START } else { 0 }, tag]);
            payload.put_u32(self.frame);
            payload.put_u16(index as u16);
            payload.put_u16(count as u16);
            payload.resize(len, 0);
            self.sequence_number = self.sequence_number.wrapping_add(1);
            Packet::new(self.sequence_number, timestamp, index + 1 == count, payload.freeze())
        };
        (0..count).map(packet).collect()
    }
}

/// Even video frames at 30 a second, each sized to a flow's target of the moment.
#[derive(Debug)]
pub struct Frames {
    flow: Flow,
    start: Instant,
    ticks: Interval,
    packetizer: Packetizer,
}

impl Frames {
    /// Starts the clock, on the current tokio runtime.
    pub fn new(flow: Flow) -> Self {
        let mut ticks = tokio::time::interval(frame_interval(false));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        Self { flow, start: Instant::now(), ticks, packetizer: Packetizer::new(false) }
    }

    /// Waits for the next frame, and returns its packets. `None` once the flow has ended.
    pub async fn next(&mut self) -> Option<Vec<Packet>> {
        self.ticks.tick().await;
        let captured: Duration = self.start.elapsed();
        let size = self.flow.frame_budget().limit(self.flow.target() * self.ticks.period());
        (!self.flow.has_ended())
            .then(|| self.packetizer.frame(captured, size.unwrap_or_default(), false))
    }
}
