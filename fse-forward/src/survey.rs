//! What each layer of a track looks like: its size and frame rates, and whether it is being sent.

use std::time::{Duration, Instant};

use crate::Packet;
use crate::role::{ALL_LAYERS, LayerSet, MAX_LAYERS, MAX_TEMPORAL_LAYERS, Role};

/// A layer's rates are measured over this much of its own time.
const WINDOW: Duration = Duration::from_secs(2);
/// A gap between frames is a pause if it is longer than this, and than twice the one before.
const PAUSE: Duration = Duration::from_millis(250);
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

/// What one layer has sent since its rates were last taken.
#[derive(Debug, Default)]
struct Meter {
    /// When its newest frame came, that frame's timestamp, and the gap before it.
    newest: Option<(Instant, u32, Duration)>,
    /// The timestamp of its last key frame.
    key: Option<u32>,
    /// The time without its pauses, which would make it seem smaller than a layer that had none.
    span: Duration,
    frames: [u32; MAX_TEMPORAL_LAYERS],
    bytes: usize,
}

#[derive(Debug)]
pub(crate) struct Survey {
    pub(crate) looks: Looks,
    /// The layers that the publisher last announced.
    pub(crate) active: LayerSet,
    meters: [Meter; MAX_LAYERS],
}

impl Survey {
    pub(crate) fn new() -> Self {
        Self { looks: Looks::default(), active: ALL_LAYERS, meters: Default::default() }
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
        let key = &mut self.meters[role.layer].key;
        *key = role.key.then_some(packet.timestamp).or(*key);
        let is_early_key = self.looks[role.layer].rate == 0.0 && *key == Some(packet.timestamp);
        packet.payload.len().div_ceil(if is_early_key { KEY_FRAME_RATIO } else { 1 })
    }

    /// Counts a packet that has come in order. Returns whether its layer's rates are new.
    pub(crate) fn on_packet(&mut self, now: Instant, role: &Role, packet: &Packet) -> bool {
        let (meter, look) = (&mut self.meters[role.layer], &mut self.looks[role.layer]);
        let (at, timestamp, before) = meter.newest.unwrap_or((now, !packet.timestamp, WINDOW));
        let (is_new, gap) = (timestamp != packet.timestamp, now.saturating_duration_since(at));
        if is_new {
            meter.newest = Some((now, packet.timestamp, meter.newest.map_or(before, |_| gap)));
            meter.span += gap.min(PAUSE.max(before * 2));
        }
        let is_full = meter.span >= WINDOW;
        if is_full {
            let span = std::mem::take(&mut meter.span).as_secs_f64();
            look.rate = std::mem::take(&mut meter.bytes) as f64 / span;
            look.frame_rates = std::mem::take(&mut meter.frames).map(|it| f64::from(it) / span);
        }
        meter.frames[role.temporal] = meter.frames[role.temporal].saturating_add(is_new.into());
        meter.bytes = meter.bytes.saturating_add(packet.payload.len());
        is_full
    }

    /// Swaps two simulcast layers that are in the wrong order, if there are any, and returns them.
    pub(crate) fn swap_two(&mut self) -> Option<[usize; 2]> {
        let mut pairs = (0..MAX_LAYERS).flat_map(|high| (0..high).map(move |low| [low, high]));
        let [low, high] = pairs.find(|&[low, high]| self.looks[low].is_above(&self.looks[high]))?;
        self.looks.swap(low, high);
        self.meters.swap(low, high);
        Some([low, high])
    }

    /// The layers that have lately had frames of their own.
    pub(crate) fn sent(&self, now: Instant) -> LayerSet {
        let is_sent = |&layer: &usize| {
            self.meters[layer].newest.is_some_and(|it| now.saturating_duration_since(it.0) < WINDOW)
        };
        (0..MAX_LAYERS).filter(is_sent).fold(0, |set, layer| set | 1 << layer)
    }
}
