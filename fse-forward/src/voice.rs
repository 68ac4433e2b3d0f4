//! How much one track speaks, by the audio levels in its packets' headers (RFC 6464).

use std::time::{Duration, Instant};

/// The time constant of a voice's means.
const MEMORY: Duration = Duration::from_secs(1);
/// The longest time that one packet stands for. After a longer gap the sender was silent.
const MAX_PACKET_TIME: Duration = Duration::from_millis(120);
/// In dBov: the range of a room's noise. A steady sound that is louder counts as speech.
const NOISE: std::ops::RangeInclusive<f64> = -70.0..=-45.0;
/// In dB: how fast the noise is taken to rise each second, and how far over it speech begins.
const NOISE_RISE: f64 = 5.0;
const OVER_NOISE: f64 = 8.0;

/// How much one track has lately spoken.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Voice {
    at: Option<Instant>,
    /// In dB over the least noise.
    noise: f64,
    /// The means of whether it speaks, and of how loudly, on a scale that grows slowly.
    activity: f64,
    strength: f64,
}

impl Voice {
    /// `level` is the header extension's byte.
    pub(crate) fn hear(&mut self, now: Instant, level: u8) {
        let span = self
            .at
            .map_or(Duration::ZERO, |at| now.saturating_duration_since(at))
            .min(MAX_PACKET_TIME);
        let loudness = -f64::from(level & 0x7F) - NOISE.start();
        let noise = self
            .at
            .map_or(loudness, |_| loudness.min(self.noise + NOISE_RISE * span.as_secs_f64()));
        let noise = noise.clamp(0.0, NOISE.end() - NOISE.start());
        let (speech, part) = ((loudness - noise - OVER_NOISE).max(0.0), 1.0 - kept(span));
        let (activity, strength) = self.as_of(now);
        (self.activity, self.strength) =
            (activity + part * f64::from(speech > 0.0), strength + part * speech);
        (self.at, self.noise) = (Some(now), noise);
    }

    /// The part of the time in which it has spoken, and how strongly.
    pub(crate) fn as_of(&self, now: Instant) -> (f64, f64) {
        let kept = self.at.map_or(0.0, |at| kept(now.saturating_duration_since(at)));
        (self.activity * kept, self.strength * kept)
    }
}

fn kept(span: Duration) -> f64 {
    (-span.div_duration_f64(MEMORY)).exp()
}
