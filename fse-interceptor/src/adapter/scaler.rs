//! Chooses the largest format that the rate allows, and keeps to it for long enough.

use std::time::Duration;

use fse_core::{Bitrate, DataSize};

use super::format::{Degradation, VideoFormat};

/// On H.264's scale: the quantiser over which a smaller picture is the better one, and how many
/// steps halve a frame.
const TOO_COARSE: f64 = 42.0;
const STEPS_PER_HALVING: f64 = 6.0;
/// For how long a frame counts in what the footage is thought to need.
const MEMORY: Duration = Duration::from_secs(2);
/// A larger format must have this many times the rate that it needs.
const GROWTH_MARGIN: f64 = 1.5;
/// For how long the rate must call for another format. The wait for a larger one doubles with each
/// step down, up to the longest, and is back to this after a calm time.
const PATIENCE: Duration = Duration::from_secs(1);
const LONGEST_PATIENCE: Duration = Duration::from_secs(16);
const CALM: Duration = Duration::from_secs(60);

/// The mean quantiser of a frame, as its bitstream has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Quantiser {
    /// The QP of H.264 or H.265, from 0 to 51.
    H264(u8),
    /// From 0 to 127. That is libvpx's `VP8E_GET_LAST_QUANTIZER`, and not its scale up to 63.
    Vp8(u8),
    /// From 0 to 255.
    Vp9(u8),
    /// From 0 to 255.
    Av1(u8),
}

impl Quantiser {
    /// The H.264 quantiser of about the same quality, by libwebrtc's thresholds for each codec.
    fn as_h264(self) -> f64 {
        let (fine_h264, coarse_h264) = (24.0, 37.0);
        let (value, fine, coarse) = match self {
            Self::H264(value) => (value, fine_h264, coarse_h264),
            Self::Vp8(value) => (value, 29.0, 95.0),
            Self::Vp9(value) => (value, 149.0, 205.0),
            Self::Av1(value) => (value, 145.0, 205.0),
        };
        let part = (f64::from(value) - fine) / (coarse - fine);
        (fine_h264 + part * (coarse_h264 - fine_h264)).clamp(0.0, 51.0)
    }
}

#[derive(Debug)]
pub(super) struct Scaler {
    /// The formats, from the source's down.
    steps: Vec<VideoFormat>,
    /// The rate that this footage needs, over that of usual footage. It stays 1 without quantisers.
    difficulty: f64,
    /// For how long the rate has called for a smaller format, and for a larger one.
    too_low: Duration,
    ample: Duration,
    growth_patience: Duration,
    unchanged: Duration,
}

impl Scaler {
    pub(super) fn new(source: VideoFormat, degradation: Degradation) -> Self {
        let (too_low, ample, unchanged) = Default::default();
        let steps = source.steps(degradation);
        Self { steps, difficulty: 1.0, too_low, ample, growth_patience: PATIENCE, unchanged }
    }

    /// The largest format that `rate` is enough for, or else the smallest.
    fn fitting(&self, rate: Bitrate) -> VideoFormat {
        let fits = |format: &&VideoFormat| format.usual_need() * self.difficulty <= rate;
        *self.steps.iter().find(fits).unwrap_or(&self.steps[self.steps.len() - 1])
    }

    /// The format to encode in at this `rate`, given the `present` one.
    pub(super) fn choose(&self, rate: Bitrate, present: Option<VideoFormat>) -> VideoFormat {
        let Some(present) = present else { return self.fitting(rate) };
        let [smaller, larger] = self.alternatives(rate, present);
        let smaller = smaller.filter(|_| self.too_low >= PATIENCE);
        smaller.or(larger.filter(|_| self.ample >= self.growth_patience)).unwrap_or(present)
    }

    /// The smaller format that the rate calls for, and the larger one that it allows.
    fn alternatives(&self, rate: Bitrate, present: VideoFormat) -> [Option<VideoFormat>; 2] {
        [
            Some(self.fitting(rate)).filter(|it| it.usual_need() < present.usual_need()),
            Some(self.fitting(rate * (1.0 / GROWTH_MARGIN)))
                .filter(|it| it.usual_need() > present.usual_need()),
        ]
    }

    /// Notes that a frame will be encoded in `format`, after one in `last`. Only such frames count
    /// as time, so that an outage does not shrink the picture.
    pub(super) fn on_planned(&mut self, rate: Bitrate, format: VideoFormat, last: VideoFormat) {
        if format.usual_need() < last.usual_need() {
            self.growth_patience = (self.growth_patience * 2).min(LONGEST_PATIENCE);
        } else if self.unchanged > CALM {
            self.growth_patience = PATIENCE;
        }
        let count = |time: Duration, goes_on: bool| match goes_on && format == last {
            true => time + format.interval(),
            false => Duration::ZERO,
        };
        let [smaller, larger] = self.alternatives(rate, format);
        self.too_low = count(self.too_low, smaller.is_some());
        self.ample = count(self.ample, larger.is_some());
        self.unchanged = count(self.unchanged, true);
    }

    /// Learns from a frame other than a key frame how large it would have been if just too coarse.
    pub(super) fn on_encoded(&mut self, format: VideoFormat, size: DataSize, quantiser: Quantiser) {
        let coarse = size * ((quantiser.as_h264() - TOO_COARSE) / STEPS_PER_HALVING).exp2();
        let difficulty = coarse / format.interval() / format.usual_need();
        let weight = format.interval().div_duration_f64(MEMORY).min(1.0);
        self.difficulty += (difficulty - self.difficulty) * weight;
    }
}
