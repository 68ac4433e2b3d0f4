//! What each layer of a track looks like: its size and frame rates, and whether it is being sent.

use std::time::{Duration, Instant};

use crate::arrival::{ALL_LAYERS, LayerSet, MAX_LAYERS, MAX_TEMPORAL_LAYERS, Role};

/// Frame rates are measured over this time.
const WINDOW: Duration = Duration::from_secs(2);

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
}

pub(crate) type Looks = [Look; MAX_LAYERS];

#[derive(Debug)]
pub(crate) struct Survey {
    pub(crate) looks: Looks,
    /// The layers that the publisher last announced.
    pub(crate) active: LayerSet,
    /// When each layer's newest frame came, and its timestamp.
    newest: [Option<(Instant, u32)>; MAX_LAYERS],
    since: Option<Instant>,
    frames: [[u32; MAX_TEMPORAL_LAYERS]; MAX_LAYERS],
}

impl Survey {
    pub(crate) fn new() -> Self {
        let (looks, newest, frames) = Default::default();
        Self { looks, active: ALL_LAYERS, newest, since: None, frames }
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
        let size = &mut self.looks[layer].size;
        *size = announced.sizes.into_iter().flatten().next_back().or(*size);
    }

    /// Counts a packet that has come in order. Returns whether the frame rates are new.
    pub(crate) fn on_packet(&mut self, now: Instant, role: &Role, timestamp: u32) -> bool {
        if self.newest[role.layer].replace((now, timestamp)).is_some_and(|it| it.1 == timestamp) {
            return false;
        }
        let elapsed = now.saturating_duration_since(*self.since.get_or_insert(now));
        if elapsed >= WINDOW {
            self.since = Some(now);
            for (look, frames) in self.looks.iter_mut().zip(std::mem::take(&mut self.frames)) {
                if frames.iter().any(|&count| count > 0) {
                    look.frame_rates = frames.map(|count| f64::from(count) / elapsed.as_secs_f64());
                }
            }
        }
        let count = &mut self.frames[role.layer][role.temporal];
        *count = count.saturating_add(1);
        elapsed >= WINDOW
    }

    /// Whether the layer has lately had frames of its own.
    pub(crate) fn is_sent(&self, now: Instant, layer: usize) -> bool {
        self.newest[layer].is_some_and(|(at, _)| now.saturating_duration_since(at) < WINDOW)
    }
}
