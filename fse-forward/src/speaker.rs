//! Who is speaking, by the audio levels in the packets' headers (RFC 6464).

use std::time::{Duration, Instant};

use crate::Source;

/// The time constant of a voice's means.
const MEMORY: Duration = Duration::from_secs(1);
/// The longest time that one packet stands for. After a longer gap the sender was silent.
const MAX_PACKET_TIME: Duration = Duration::from_millis(120);
/// In dBov: the range of a room's noise. A steady sound that is louder counts as speech.
const NOISE: std::ops::RangeInclusive<f64> = -70.0..=-45.0;
/// In dB: how fast the noise is taken to rise each second, and how far over it speech begins.
const NOISE_RISE: f64 = 5.0;
const OVER_NOISE: f64 = 8.0;
/// The part of the time that somebody must speak to take the floor, which a cough does not reach.
const SPEAKING: f64 = 0.4;
/// How much more one must speak than the present speaker, and the least time between two changes.
const LEAD: f64 = 2.0;
const HOLD: Duration = Duration::from_millis(1500);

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

    fn as_of(&self, now: Instant) -> (f64, f64) {
        let kept = self.at.map_or(0.0, |at| kept(now.saturating_duration_since(at)));
        (self.activity * kept, self.strength * kept)
    }
}

fn kept(span: Duration) -> f64 {
    (-span.div_duration_f64(MEMORY)).exp()
}

/// Names the one who speaks in a room. That changes at most every 1.5 s, and not for a cough, for
/// steady noise, or for somebody who talks over the speaker. It stays through a silence.
#[derive(Clone, Debug, Default)]
pub struct ActiveSpeaker {
    present: Option<(Source, Instant)>,
}

impl ActiveSpeaker {
    /// Nobody has spoken yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// The speaker among the room's `sources`. Call it a few times a second. Only audio with
    /// [levels](crate::Extension::AudioLevel) can speak.
    pub fn update<'a, T: AsRef<Source>>(
        &mut self,
        now: Instant,
        sources: impl IntoIterator<Item = &'a T>,
    ) -> Option<&'a T> {
        let (mut present, mut best) = (None, None);
        for source in sources {
            let (activity, strength) = source.as_ref().0.pulse().voice.as_of(now);
            if let Some(&(_, since)) = self.present.as_ref().filter(|it| it.0 == *source.as_ref()) {
                present = Some((source, strength, since));
            } else if activity >= SPEAKING && best.is_none_or(|(_, most)| strength > most) {
                best = Some((source, strength));
            }
        }
        let leads = |&(_, strength): &(_, f64)| {
            present.is_none_or(|(_, own, since)| strength > own * LEAD && now >= since + HOLD)
        };
        let next = best.filter(leads).map(|(source, _)| (source, now));
        let next = next.or(present.map(|(source, _, since)| (source, since)));
        self.present = next.map(|(source, since)| (source.as_ref().clone(), since));
        next.map(|(source, _)| source)
    }
}
