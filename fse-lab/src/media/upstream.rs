//! A simulcast publisher, as far as the SFU's [`Publisher`].

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fse_core::Bitrate;
use fse_forward::{Arrival, Codec, Publisher, Source};

use super::noise::fluctuation;
use super::source::PUBLISHER_ROUND_TRIP;
use super::uplink::{Event, Uplink};
use super::{Cadence, Packet, Packetizer};
use crate::scenario::Layering;
use crate::{Error, Random};

/// For one, two and three temporal layers, each frame of the pattern: its temporal layer, how many
/// frames back its reference is, and its size in mean frames. The base has 60% or 40% of the rate,
/// as in Chromium.
const PATTERNS: [&[(u8, u32, f64)]; 3] = [
    &[(0, 1, 1.0)],
    &[(0, 2, 1.2), (1, 1, 0.8)],
    &[(0, 4, 1.6), (2, 1, 0.8), (1, 2, 0.8), (2, 1, 0.8)],
];
/// The VP8 descriptor's extension: its flags, and then a picture id, TL0PICIDX and the layer.
pub(super) const EXTENDED: u8 = 0x80;
pub(super) const EXTENSION_LEN: usize = 5;
const FLAGS: u8 = 0xE0;
const SYNC: u8 = 0x20;
/// How many frames' references are remembered.
pub(super) const RECENT_FRAMES: usize = 256;

/// One encoding.
struct Encoder {
    packetizer: Packetizer,
    /// Frames in all, and since the last key frame.
    frames: u32,
    since_key: usize,
    base_frames: u8,
    next_key_frame: Duration,
    /// The frame that each recent one refers to, newest first.
    references: VecDeque<Option<u32>>,
}

pub(super) struct Upstream {
    temporal: usize,
    cadence: Cadence,
    random: Random,
    pub(super) start: Instant,
    encoders: Vec<(Bitrate, Encoder)>,
    published: Option<Duration>,
    uplink: Option<Uplink>,
    publisher: Publisher,
    /// For each subscriber, the arrivals that it has yet to take, with their encodings. `None`
    /// once it has gone.
    pub(super) inboxes: Vec<Option<Vec<(usize, Arrival)>>>,
}

impl Upstream {
    pub(super) fn new(
        layering: &Layering,
        cadence: Cadence,
        seed: u64,
        stream: u64,
    ) -> Result<Self, Error> {
        let (start, count) = (Instant::now(), layering.rates.len());
        let mut publisher = Publisher::new(Codec::Vp8, count).map_err(Error::stack)?;
        // Its clock does not drift, so one sender report is as good as many.
        (0..count).for_each(|encoding| publisher.on_sender_report(start, encoding, 1, 0));
        let encoder = |&rate| {
            let (frames, since_key, base_frames, next_key_frame, references) = Default::default();
            let packetizer = Packetizer::new(false);
            (
                rate,
                Encoder { packetizer, frames, since_key, base_frames, next_key_frame, references },
            )
        };
        let uplink = |hop| Uplink::new(hop, count, start, seed.rotate_left(32) ^ stream);
        Ok(Self {
            temporal: layering.temporal,
            cadence,
            random: crate::random(seed, stream),
            start,
            encoders: layering.rates.iter().map(encoder).collect(),
            published: None,
            uplink: layering.uplink.as_ref().map(uplink).transpose()?,
            publisher,
            inboxes: Vec::new(),
        })
    }

    pub(super) fn source(&self) -> &Source {
        self.publisher.source()
    }

    /// The frame that one refers to. `None` for a key frame, and for one that is long past.
    pub(super) fn reference(&self, encoding: usize, frame: u32) -> Option<u32> {
        let (_, encoder) = &self.encoders[encoding];
        *encoder.references.get((encoder.frames - frame) as usize)?
    }

    /// Publishes one picture in every encoding, unless another viewer's track has just done so.
    pub(super) fn publish(&mut self, time: Duration) {
        if self.published.is_some_and(|last| time < last + self.cadence.interval) {
            return;
        }
        self.published = Some(time);
        for encoding in 0..self.encoders.len() {
            for packet in self.encode(time, encoding) {
                match &mut self.uplink {
                    Some(uplink) => uplink.send(time, encoding, packet),
                    None => self.receive(time, encoding, packet),
                }
            }
        }
    }

    fn receive(&mut self, now: Duration, encoding: usize, packet: Packet) {
        if let Some(arrival) = self.publisher.receive(self.start + now, encoding, packet) {
            self.inboxes
                .iter_mut()
                .flatten()
                .for_each(|inbox| inbox.push((encoding, arrival.clone())));
        }
    }

    pub(super) fn advance(&mut self, now: Duration) {
        for event in self.uplink.iter_mut().flat_map(|it| it.advance(now)).collect::<Vec<_>>() {
            match event {
                Event::Packet(encoding, packet) => self.receive(now, encoding, packet),
                Event::KeyFrameRequest(encoding) => self.encoders[encoding].1.next_key_frame = now,
            }
        }
    }

    /// Passes the subscribers' requests for key frames on.
    pub(super) fn ask(&mut self, now: Duration) {
        while let Some(encoding) = self.publisher.poll_key_frame_request(self.start + now) {
            let next = &mut self.encoders[encoding].1.next_key_frame;
            match &mut self.uplink {
                Some(uplink) => uplink.request_key_frame(now, encoding),
                None => *next = (now + PUBLISHER_ROUND_TRIP).min(*next),
            }
        }
    }

    pub(super) fn next_event(&self) -> Option<Duration> {
        self.uplink.as_ref()?.next_event()
    }

    fn encode(&mut self, time: Duration, encoding: usize) -> Vec<Packet> {
        let ((rate, encoder), pattern) =
            (&mut self.encoders[encoding], PATTERNS[self.temporal - 1]);
        let key = time >= encoder.next_key_frame;
        if key {
            encoder.next_key_frame =
                self.cadence.key_frame_interval.map_or(Duration::MAX, |it| time + it);
        }
        (encoder.frames, encoder.since_key) =
            (encoder.frames + 1, if key { 0 } else { encoder.since_key + 1 });
        let place = encoder.since_key % pattern.len();
        let (temporal, back, factor) = pattern[place];
        encoder.base_frames = encoder.base_frames.wrapping_add((temporal == 0).into());
        encoder.references.truncate(RECENT_FRAMES);
        encoder.references.push_front((!key).then(|| encoder.frames - back));
        let size = self.cadence.size(*rate, key) * if key { 1.0 } else { factor };
        let size = (size * fluctuation(&mut self.random)).max(fse_core::DataSize::bytes(1));
        let sync = if back == place as u32 { SYNC } else { 0 };
        let [high, low] = (encoder.frames as u16 | 0x8000).to_be_bytes();
        let extension = [FLAGS, high, low, encoder.base_frames, temporal << 6 | sync];
        let mut packets = encoder.packetizer.frame(time, size, key);
        for packet in &mut packets {
            packet.payload =
                [&[packet.payload[0] | EXTENDED], &extension[..], &packet.payload[1..]]
                    .concat()
                    .into();
        }
        packets
    }
}
