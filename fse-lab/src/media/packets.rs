use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use fse_core::DataSize;

const MAX_PAYLOAD: u64 = 1180;
/// A VP8 payload descriptor and frame tag, which browsers insist on, then the label.
const HEADER_LEN: u64 = 10;
const VP8_START: u8 = 0x10;
const VP8_INTER_FRAME: u8 = 0x01;

pub(crate) fn clock_rate(audio: bool) -> u32 {
    if audio { 48_000 } else { 90_000 }
}

/// The fields of an RTP packet that do not depend on the negotiation.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Packet {
    /// The RTP sequence number.
    pub sequence_number: u16,
    /// The frame's capture time.
    pub timestamp: u32,
    /// Set on a frame's last packet.
    pub marker: bool,
    /// The lab's own are shaped like VP8, but do not decode.
    pub payload: Bytes,
}

/// Which part of which frame a payload is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Label {
    pub(crate) frame: u32,
    pub(crate) key: bool,
    pub(crate) index: u16,
    pub(crate) count: u16,
}

impl Label {
    pub(crate) fn read(payload: &[u8]) -> Option<Self> {
        let &[_, tag, a, b, c, d, e, f, g, h] = payload.first_chunk()?;
        Some(Self {
            frame: u32::from_be_bytes([a, b, c, d]),
            key: tag != VP8_INTER_FRAME,
            index: u16::from_be_bytes([e, f]),
            count: u16::from_be_bytes([g, h]),
        })
    }
}

/// Cuts one track's synthetic frames into packets of equal size.
#[derive(Debug)]
pub(crate) struct Packetizer {
    clock_rate: u32,
    sequence_number: u16,
    frame: u32,
}

impl Packetizer {
    pub(crate) fn new(audio: bool) -> Self {
        Self { clock_rate: clock_rate(audio), sequence_number: 0, frame: 0 }
    }

    /// The packets of a frame of `size` that was captured at `time`. An empty frame has none.
    pub(crate) fn frame(&mut self, time: Duration, size: DataSize, key: bool) -> Vec<Packet> {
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
            Packet {
                sequence_number: self.sequence_number,
                timestamp,
                marker: index + 1 == count,
                payload: payload.freeze(),
            }
        };
        (0..count).map(packet).collect()
    }
}

impl Packet {
    /// A packet from your own encoder, or one to forward.
    pub fn new(sequence_number: u16, timestamp: u32, marker: bool, payload: Bytes) -> Self {
        Self { sequence_number, timestamp, marker, payload }
    }

    pub(crate) fn into_rtp(self, ssrc: u32, payload_type: u8) -> rtc::rtp::Packet {
        let Self { sequence_number, timestamp, marker, payload } = self;
        let header = rtc::rtp::Header {
            version: 2,
            ssrc,
            payload_type,
            sequence_number,
            timestamp,
            marker,
            ..Default::default()
        };
        rtc::rtp::Packet { header, payload }
    }
}
