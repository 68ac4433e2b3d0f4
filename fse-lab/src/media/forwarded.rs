//! A simulcast publisher, and `fse-forward` between it and one of a scenario's tracks.

use std::time::{Duration, Instant};

use fse_core::Bitrate;
use fse_forward::{Codec, Error, Publisher, Subscriber};
use fse_interceptor::{Flow, FlowConfig};

use super::noise::fluctuation;
use super::source::PUBLISHER_ROUND_TRIP;
use super::{Cadence, Label, Packet, Packetizer};
use crate::Random;

/// For one, two and three temporal layers, each frame of the pattern: its temporal layer, how many
/// frames back its reference is, and its size in mean frames. The base has 60% or 40% of the rate,
/// as in Chromium.
const PATTERNS: [&[(u8, u64, f64)]; 3] = [
    &[(0, 1, 1.0)],
    &[(0, 2, 1.2), (1, 1, 0.8)],
    &[(0, 4, 1.6), (2, 1, 0.8), (1, 2, 0.8), (2, 1, 0.8)],
];
/// The VP8 descriptor's extension: its flags, and then a picture id, TL0PICIDX and the layer.
const EXTENDED: u8 = 0x80;
const FLAGS: u8 = 0xE0;
const SYNC: u8 = 0x20;
const EXTENSION_LEN: usize = 5;

#[derive(Clone, Debug)]
pub(crate) struct Layering {
    /// Of the simulcast encodings, from the lowest up.
    pub(crate) rates: Vec<Bitrate>,
    /// One to three.
    pub(crate) temporal: usize,
}

/// One encoding.
struct Encoder {
    packetizer: Packetizer,
    /// Frames in all, and since the last key frame.
    frames: u64,
    since_key: usize,
    base_frames: u8,
    next_key_frame: Duration,
}

pub(super) struct Forwarder {
    layering: Layering,
    cadence: Cadence,
    random: Random,
    start: Instant,
    encoders: Vec<Encoder>,
    publisher: Publisher,
    subscriber: Subscriber,
    /// The encoding and number of the last frames that the viewer could decode.
    decodable: Vec<(usize, u64)>,
    /// The number under which the viewer knows the last forwarded frame.
    label: u32,
}

impl Forwarder {
    pub(super) fn new(
        layering: Layering,
        cadence: Cadence,
        flow: Flow,
        random: Random,
    ) -> Result<Self, Error> {
        let encoder = |_| Encoder {
            packetizer: Packetizer::new(false),
            frames: 0,
            since_key: 0,
            base_frames: 0,
            next_key_frame: Duration::ZERO,
        };
        Ok(Self {
            encoders: layering.rates.iter().map(encoder).collect(),
            publisher: Publisher::new(Codec::Vp8, layering.rates.len())?,
            subscriber: Subscriber::new(flow)?,
            start: Instant::now(),
            decodable: Vec::new(),
            label: 0,
            layering,
            cadence,
            random,
        })
    }

    pub(super) fn configure(&mut self, config: FlowConfig) -> Result<(), Error> {
        self.subscriber.subscribe(self.publisher.source(), config)
    }

    /// Publishes one picture in every encoding, and returns what is forwarded of it.
    pub(super) fn frame(&mut self, time: Duration) -> Vec<Packet> {
        let (now, mut forwarded) = (self.start + time, Vec::new());
        for encoding in 0..self.encoders.len() {
            let (packets, reference) = self.encode(time, encoding);
            let arrivals =
                packets.into_iter().filter_map(|it| self.publisher.receive(now, encoding, it));
            let packets: Vec<_> =
                arrivals.filter_map(|it| self.subscriber.forward(now, &it)).collect();
            if !packets.is_empty() {
                self.note_forwarded(encoding, reference);
                forwarded.extend(packets.into_iter().map(|packet| relabel(packet, self.label)));
            }
        }
        while let Some(encoding) = self.publisher.poll_key_frame_request(now) {
            let next = &mut self.encoders[encoding].next_key_frame;
            *next = (time + PUBLISHER_ROUND_TRIP).min(*next);
        }
        forwarded
    }

    /// Returns a frame's packets, and the number of the frame that it refers to.
    fn encode(&mut self, time: Duration, encoding: usize) -> (Vec<Packet>, Option<u64>) {
        let (encoder, pattern) =
            (&mut self.encoders[encoding], PATTERNS[self.layering.temporal - 1]);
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
        let size =
            self.cadence.size(self.layering.rates[encoding], key) * if key { 1.0 } else { factor };
        let size = (size * fluctuation(&mut self.random)).max(fse_core::DataSize::bytes(1));
        let sync = if back == place as u64 { SYNC } else { 0 };
        let [high, low] = (encoder.frames as u16 | 0x8000).to_be_bytes();
        let extension = [FLAGS, high, low, encoder.base_frames, temporal << 6 | sync];
        let mut packets = encoder.packetizer.frame(time, size, key);
        for packet in &mut packets {
            packet.payload =
                [&[packet.payload[0] | EXTENDED], &extension[..], &packet.payload[1..]]
                    .concat()
                    .into();
        }
        (packets, (!key).then(|| encoder.frames - back))
    }

    /// The viewer plays frames whose numbers follow each other. So a frame whose reference was not
    /// forwarded skips a number, and freezes it until a key frame.
    fn note_forwarded(&mut self, encoding: usize, reference: Option<u64>) {
        let frame = self.encoders[encoding].frames;
        self.decodable.retain(|&(_, old)| reference.is_some() && old + 4 >= frame);
        let decodes = reference.is_none_or(|it| self.decodable.contains(&(encoding, it)));
        self.decodable.extend(decodes.then_some((encoding, frame)));
        self.label = self.label.wrapping_add(if decodes { 1 } else { 2 });
    }
}

/// Gives a forwarded packet the plain form that the viewer reads, at the same length.
fn relabel(mut packet: Packet, frame: u32) -> Packet {
    let mut payload = packet.payload.to_vec();
    payload[0] &= !EXTENDED;
    payload[1..].rotate_left(EXTENSION_LEN);
    Label::renumber(&mut payload, frame);
    packet.payload = payload.into();
    packet
}
