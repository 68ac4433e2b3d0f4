//! Streams with three temporal layers, whose payloads say what each frame refers to.

use fse_forward::{Codec, Packet};

/// The frame's id, its two references or zero, and the packet's place and count.
const TRAILER_LEN: usize = 14;
pub(crate) const HEIGHTS: [u16; 3] = [180, 360, 720];
/// Each picture's temporal layer, and how far back its reference is.
const PATTERN: [(u8, u32); 4] = [(0, 4), (2, 1), (1, 2), (2, 1)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Layout {
    Simulcast,
    /// Upper layers refer to lower ones in key pictures alone, or in all.
    KeySvc,
    FullSvc,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Trailer {
    pub(crate) id: u32,
    pub(crate) references: [u32; 2],
    pub(crate) index: u8,
    pub(crate) count: u8,
}

impl Trailer {
    pub(crate) fn read(payload: &[u8]) -> Option<Self> {
        let bytes = payload.last_chunk::<TRAILER_LEN>()?;
        let word = |at: usize| u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap());
        Some(Self {
            id: word(0),
            references: [word(4), word(8)],
            index: bytes[12],
            count: bytes[13],
        })
    }

    pub(crate) fn layer(&self) -> usize {
        self.id as usize % 4
    }
}

/// One RTP stream.
pub(crate) struct Encoder {
    codec: Codec,
    layout: Layout,
    layers: std::ops::Range<usize>,
    pub(crate) sequence: u16,
    pub(crate) timestamp: u32,
    pub(crate) key_wanted: bool,
    picture: u32,
    since_key: usize,
}

impl Encoder {
    /// Each begins just before its numbers wrap.
    pub(crate) fn all(codec: Codec, layout: Layout) -> Vec<Self> {
        let new = |layers: std::ops::Range<usize>| Self {
            codec,
            layout,
            sequence: 65_000 - 1500 * layers.start as u16,
            timestamp: u32::MAX - 100_000 - 7_000_000 * layers.start as u32,
            key_wanted: true,
            picture: 32_700 - 900 * layers.start as u32,
            since_key: 0,
            layers,
        };
        match layout {
            Layout::Simulcast => (0..3).map(|layer| new(layer..layer + 1)).collect(),
            _ => vec![new(0..3)],
        }
    }

    /// The layers have one, two and three packets in each picture, of 500 bytes.
    pub(crate) fn picture(&mut self, ticks: u32) -> Vec<Packet> {
        let key = std::mem::take(&mut self.key_wanted);
        self.since_key = if key { 0 } else { self.since_key + 1 };
        (self.picture, self.timestamp) = (self.picture + 1, self.timestamp.wrapping_add(ticks));
        let mut packets = Vec::new();
        for layer in self.layers.clone() {
            let (id, count) = (4 * self.picture + layer as u32, layer as u8 + 1);
            let earlier = if key { 0 } else { id - 4 * PATTERN[self.since_key % 4].1 };
            let lower = if layer > self.layers.start && self.shares_layers() { id - 1 } else { 0 };
            for index in 0..count {
                let ends = index + 1 == count;
                let mut payload = self.header(layer, index == 0, ends);
                payload.resize(500 - TRAILER_LEN, 0);
                payload.extend([id, earlier, lower].map(u32::to_be_bytes).concat());
                payload.extend([index, count]);
                self.sequence = self.sequence.wrapping_add(1);
                let marker = ends && layer + 1 == self.layers.end;
                let mut packet = Packet::new(self.sequence, self.timestamp, marker, payload.into());
                if matches!(self.codec, Codec::Av1 | Codec::H264) {
                    packet.dependency_descriptor =
                        Some(self.descriptor(layer, index == 0, ends).into());
                }
                packets.push(packet);
            }
        }
        packets
    }

    fn shares_layers(&self) -> bool {
        self.since_key == 0 || self.layout == Layout::FullSvc
    }

    fn header(&self, layer: usize, starts: bool, ends: bool) -> Vec<u8> {
        let (key, place) = (self.since_key == 0, self.since_key % 4);
        let (temporal, first) = (PATTERN[place].0, key && starts && layer == self.layers.start);
        let [high, low] = (self.picture as u16 | 0x8000).to_be_bytes();
        let byte =
            |flags: [bool; 8]| flags.into_iter().fold(0, |byte, it| byte << 1 | u8::from(it));
        match self.codec {
            Codec::Vp8 => {
                let layer_byte = temporal << 6 | u8::from(place != 3) << 5;
                let descriptor = [0x80 | u8::from(starts) << 4, 0xA0, high, low, layer_byte];
                let size = HEIGHTS[layer].to_le_bytes();
                [&descriptor[..], &[(!key).into(), 0, 0, 0x9D, 1, 0x2A], &size, &size].concat()
            }
            Codec::Vp9 => {
                let flags =
                    byte([true, !key, true, true, starts, ends, first, !self.shares_layers()]);
                let uses_lower = layer > 0 && self.shares_layers();
                let layer_byte = temporal << 5 | 0x10 | (layer as u8) << 1 | u8::from(uses_lower);
                let sizes = HEIGHTS.map(|it| [it.to_be_bytes(); 2].concat()).concat();
                [
                    vec![flags, high, low, layer_byte],
                    if first { [vec![0x50], sizes].concat() } else { vec![2] },
                ]
                .concat()
            }
            Codec::Av1 => vec![u8::from(first) << 3],
            _ if first => vec![0x78, 0, 1, 0x09, 0, 1, 0x67],
            _ => vec![0x61],
        }
    }

    /// Each layer has four templates: one for key pictures, and one for each temporal layer.
    fn descriptor(&self, layer: usize, starts: bool, ends: bool) -> Vec<u8> {
        let (own, count, key) = (layer - self.layers.start, self.layers.len(), self.since_key == 0);
        let template =
            4 * own + if key { 0 } else { 1 + usize::from(PATTERN[self.since_key % 4].0) };
        let mut bits = format!(
            "{}{}{:06b}{:016b}",
            u8::from(starts),
            u8::from(ends),
            (60 + template) % 64,
            (self.picture as usize * count + own) as u16
        );
        if key && starts && own == 0 {
            bits += &format!("10000{:06b}{:05b}", 60, 3 * count - 1);
            bits += &(vec!["000101"; count].join("10") + "11");
            for (own, kind) in (0..4 * count).map(|it| (it / 4, it % 4)) {
                for (layer, temporal) in (0..3 * count).map(|it| (it / 3, it % 3)) {
                    let shared = layer > own && (kind == 0 || self.layout == Layout::FullSvc);
                    bits += match (layer == own || shared) && temporal + 1 >= kind {
                        false => "00",
                        true if kind <= 1 => "10",
                        true => "11",
                    };
                }
            }
            bits += &format!(
                "0{}{}1",
                "100000".repeat(4 * count - 1),
                "0".repeat((3 * count + 1).ilog2() as usize)
            );
            bits.extend(self.layers.clone().map(|it| format!("{0:016b}{0:016b}", HEIGHTS[it] - 1)));
        }
        let byte = |chunk: &[u8]| {
            (0..8).fold(0, |byte, at| byte << 1 | u8::from(chunk.get(at) == Some(&b'1')))
        };
        bits.as_bytes().chunks(8).map(byte).collect()
    }
}
