//! What each layer of a track looks like: its size and frame rates, and whether it is being sent.

use std::time::{Duration, Instant};

use crate::Packet;
use crate::role::{ALL_LAYERS, LayerSet, MAX_LAYERS, MAX_TEMPORAL_LAYERS, Role};

/// Frame rates are measured over this time.
const WINDOW: Duration = Duration::from_secs(2);
/// Relative to another layer's rate: what puts a layer above it.
const CLEARLY_MORE: f64 = 1.5;
/// The usual size of a key frame, in other frames.
const KEY_FRAME_RATIO: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size {
    pub(crate) width: u32,
    pub(crate) height: u32,
}

/// What a packet says of its stream's spatial layers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Announcement {
    pub(crate) active: LayerSet,
    pub(crate) sizes: [Option<Size>; MAX_LAYERS],
}

impl Announcement {
    pub(crate) fn single(size: Size) -> Self {
        Self { active: 1, sizes: std::array::from_fn(|layer| (layer == 0).then_some(size)) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Look {
    pub(crate) size: Option<Size>,
    /// Frames a second in each temporal layer alone.
    pub(crate) frame_rates: [f64; MAX_TEMPORAL_LAYERS],
    /// Bytes a second, or zero until that is known.
    rate: f64,
    /// Another layer has changed its size since this one told its own.
    is_outdated: bool,
}

impl Look {
    /// By the picture's size, or by the rate where that does not tell. A busy small picture may
    /// take more than a still large one.
    fn is_above(&self, other: &Self) -> bool {
        let area = |look: &Self| look.size.map(|it| u64::from(it.width) * u64::from(it.height));
        match area(self).zip(area(other)) {
            _ if self.is_outdated || other.is_outdated => false,
            Some((own, others)) if own != others => own > others,
            _ => other.rate > 0.0 && self.rate > other.rate * CLEARLY_MORE,
        }
    }
}

pub(crate) type Looks = [Look; MAX_LAYERS];

#[derive(Debug)]
pub(crate) struct Survey {
    pub(crate) looks: Looks,
    /// The layers that the publisher last announced.
    pub(crate) active: LayerSet,
    /// When each layer's newest frame came, and its timestamp.
    newest: [Option<(Instant, u32)>; MAX_LAYERS],
    /// The timestamp of each layer's last key frame.
    keys: [Option<u32>; MAX_LAYERS],
    since: Option<Instant>,
    frames: [[u32; MAX_TEMPORAL_LAYERS]; MAX_LAYERS],
    bytes: [usize; MAX_LAYERS],
}

impl Survey {
    pub(crate) fn new() -> Self {
        let (looks, newest, keys, frames, bytes) = Default::default();
        Self { looks, active: ALL_LAYERS, newest, keys, since: None, frames, bytes }
    }

    /// Takes what a stream with spatial layers says of them.
    pub(crate) fn announce_all(&mut self, announced: Announcement) {
        self.active = announced.active;
        for (look, size) in self.looks.iter_mut().zip(announced.sizes) {
            look.size = size.or(look.size);
        }
    }

    /// Takes what a stream that is one layer says of itself.
    pub(crate) fn announce_one(&mut self, layer: usize, announced: Announcement) {
        let Some(size) = announced.sizes.into_iter().flatten().next_back() else { return };
        let old = self.looks[layer].size.replace(size);
        if old.is_some_and(|old| old != size) && !self.looks[layer].is_outdated {
            self.looks.iter_mut().for_each(|look| look.is_outdated = true);
        }
        self.looks[layer].is_outdated = false;
    }

    /// What a packet adds to its layer's rate. A key frame is most of a new layer's first seconds,
    /// and would make it seem several times as dear.
    pub(crate) fn weigh(&mut self, role: &Role, packet: &Packet) -> usize {
        let key = &mut self.keys[role.layer];
        *key = role.key.then_some(packet.timestamp).or(*key);
        let is_early_key = self.looks[role.layer].rate == 0.0 && *key == Some(packet.timestamp);
        packet.payload.len().div_ceil(if is_early_key { KEY_FRAME_RATIO } else { 1 })
    }

    /// Counts a packet that has come in order. Returns whether the frame rates are new.
    pub(crate) fn on_packet(&mut self, now: Instant, role: &Role, packet: &Packet) -> bool {
        let timestamp = packet.timestamp;
        self.bytes[role.layer] = self.bytes[role.layer].saturating_add(packet.payload.len());
        if self.newest[role.layer].replace((now, timestamp)).is_some_and(|it| it.1 == timestamp) {
            return false;
        }
        let elapsed = now.saturating_duration_since(*self.since.get_or_insert(now));
        if elapsed >= WINDOW {
            self.since = Some(now);
            let counts =
                std::mem::take(&mut self.frames).into_iter().zip(std::mem::take(&mut self.bytes));
            for (look, (frames, bytes)) in self.looks.iter_mut().zip(counts) {
                if frames.iter().any(|&count| count > 0) {
                    look.rate = bytes as f64 / elapsed.as_secs_f64();
                    look.frame_rates = frames.map(|count| f64::from(count) / elapsed.as_secs_f64());
                }
            }
        }
        let count = &mut self.frames[role.layer][role.temporal];
        *count = count.saturating_add(1);
        elapsed >= WINDOW
    }

    /// Swaps two simulcast layers that are in the wrong order, if there are any, and returns them.
    pub(crate) fn swap_two(&mut self) -> Option<[usize; 2]> {
        let mut pairs = (0..MAX_LAYERS).flat_map(|high| (0..high).map(move |low| [low, high]));
        let [low, high] = pairs.find(|&[low, high]| self.looks[low].is_above(&self.looks[high]))?;
        self.looks.swap(low, high);
        self.newest.swap(low, high);
        self.frames.swap(low, high);
        self.bytes.swap(low, high);
        Some([low, high])
    }

    /// The layers that have lately had frames of their own.
    pub(crate) fn sent(&self, now: Instant) -> LayerSet {
        let is_sent = |&layer: &usize| {
            self.newest[layer].is_some_and(|(at, _)| now.saturating_duration_since(at) < WINDOW)
        };
        (0..MAX_LAYERS).filter(is_sent).fold(0, |set, layer| set | 1 << layer)
    }
}
