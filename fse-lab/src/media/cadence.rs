//! How often a track sends frames and key frames, and how it divides its rate between them.

use std::time::Duration;

use fse_core::{Bitrate, DataSize};

use super::frame_interval;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum KeyFrameSize {
    /// A multiple of the other frames.
    Times(f64),
    Exactly(DataSize),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cadence {
    pub(crate) interval: Duration,
    /// Without one, key frames come only at the start and on request.
    pub(crate) key_frame_interval: Option<Duration>,
    /// Without one, the source decides.
    pub(crate) key_frame_size: Option<KeyFrameSize>,
}

impl Cadence {
    /// How much longer than a camera the source waits between frames, by its own choice.
    pub(crate) fn own_pause(&self) -> Duration {
        self.interval.saturating_sub(frame_interval(false))
    }

    /// The size of a frame in a stream that averages `rate`, its periodic key frames included.
    pub(super) fn size(&self, rate: Bitrate, key: bool) -> DataSize {
        let mean = rate * self.interval;
        let frames = self.key_frame_interval.map(|period| {
            // Rounding in the frame interval must not add a frame to each period.
            (period.div_duration_f64(self.interval) - 1e-3).ceil().max(1.0)
        });
        let size = match self.key_frame_size {
            None => return mean,
            Some(KeyFrameSize::Times(times)) => {
                let other = frames.map_or(1.0, |frames| frames / (frames - 1.0 + times));
                mean * if key { other * times } else { other }
            }
            Some(KeyFrameSize::Exactly(size)) if key => size,
            Some(KeyFrameSize::Exactly(size)) => frames
                .map_or(mean, |frames| (mean * frames - size) * (1.0 / (frames - 1.0).max(1.0))),
        };
        size.max(DataSize::bytes(1))
    }
}
