//! What an encoder really makes of the bitrate that it is given.

use std::ops::RangeInclusive;
use std::time::Duration;

use fse_core::{Bitrate, DataSize};

/// For how long a frame counts in the ratio.
const MEMORY: Duration = Duration::from_secs(2);
/// The ratios that are corrected for. An encoder that makes less has nothing more to say, and one
/// that makes more is at its coarsest.
const CORRECTED: RangeInclusive<f64> = 0.8..=2.5;
/// A frame under this part of what was asked is of a still picture. Learning from it would raise
/// the bitrate, and overfill the link when the picture moves again.
const STILL: f64 = 0.2;
/// No frame counts for more than so many.
const LARGEST: f64 = 10.0;
/// Relative to its mean: how fast an encoder's lead is taken to drain.
const DRAIN: f64 = 1.1;
/// So many bursts are the encoder's habit, and not one hard scene.
const BURSTS: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Output {
    /// Decaying sums of the bytes that it was asked for, and that it has made.
    asked: f64,
    made: f64,
    /// How far its frames are ahead of their mean rate, and how often that went past the deadline.
    lead: DataSize,
    bursts: u32,
}

impl Output {
    /// What it is expected to make, over what it is asked for.
    pub(super) fn ratio(&self) -> f64 {
        let ratio = if self.asked > 0.0 { self.made / self.asked } else { 1.0 };
        ratio.clamp(*CORRECTED.start(), *CORRECTED.end())
    }

    /// Notes a frame that was encoded at this `bitrate`, and one of so many each `interval`.
    pub(super) fn on_encoded(&mut self, bitrate: Bitrate, interval: Duration, size: DataSize) {
        let [asked, made] = [bitrate * interval, size].map(|it| it.as_bytes() as f64);
        let weight = interval.div_duration_f64(MEMORY).min(1.0);
        if self.asked == 0.0 {
            (self.asked, self.made) = (asked, asked);
        }
        if made >= asked * STILL {
            self.asked += (asked - self.asked) * weight;
            self.made += (made.min(asked * LARGEST) - self.made) * weight;
        }
    }

    /// Warns once if frames other than key frames keep running further ahead than the `deadline`.
    pub(super) fn watch_bursts(
        &mut self,
        rate: Bitrate,
        interval: Duration,
        size: DataSize,
        deadline: impl Fn() -> Duration,
    ) {
        // An encoder that cannot go as low as its bitrate is too large, and not bursty.
        let rate = rate.max(DataSize::bytes(self.made as u64) / interval);
        self.lead = self.lead + size - rate * interval * DRAIN;
        if self.lead > DataSize::ZERO && self.bursts < BURSTS && self.lead / rate > deadline() {
            (self.lead, self.bursts) = (DataSize::ZERO, self.bursts + 1);
            if self.bursts == BURSTS {
                tracing::warn!(
                    deadline = ?deadline(),
                    "the encoder's bursts make frames late; set its rate-control buffer (VBV) to \
                     two thirds of the deadline"
                );
            }
        }
    }
}
