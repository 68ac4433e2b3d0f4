//! Who has the floor.

use std::time::{Duration, Instant};

use crate::Source;

/// The part of the time that somebody must speak to take the floor, which a cough does not reach.
const SPEAKING: f64 = 0.4;
/// How much more one must speak than the present speaker, and the least time between two changes.
const LEAD: f64 = 2.0;
const HOLD: Duration = Duration::from_millis(1500);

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
