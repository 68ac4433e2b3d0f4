//! What someone watching a track sees.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::media::{Label, frame_interval};
use crate::scenario::Track;

/// A gap longer than a frame's interval by this much is a freeze, as in WebRTC's statistics.
const FREEZE: Duration = Duration::from_millis(150);
const MAX_PARTIAL_FRAMES: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Viewer {
    pub(super) frames_sent: u64,
    pub(super) frames_whole: u64,
    frozen: Duration,
    /// Which packets of recent frames have come, and how many have not.
    frames: BTreeMap<u32, (Vec<bool>, u16)>,
    /// The newest frame shown, and when.
    shown: Option<(u32, Duration)>,
}

impl Viewer {
    pub(super) fn on_packet(&mut self, now: Duration, track: &Track, label: Label) {
        if self.frames.len() == MAX_PARTIAL_FRAMES && self.frames.keys().next() > Some(&label.frame)
        {
            return;
        }
        let (arrived, missing) = self
            .frames
            .entry(label.frame)
            .or_insert_with(|| (vec![false; label.count.into()], label.count));
        if arrived
            .get_mut(usize::from(label.index))
            .is_some_and(|arrived| !std::mem::replace(arrived, true))
        {
            *missing -= 1;
            if *missing == 0 {
                self.frames_whole += 1;
                if self.shown.is_none_or(|(newest, _)| label.frame > newest) {
                    self.frozen = self.frozen_until(now, track);
                    self.shown = Some((label.frame, now));
                }
            }
        }
        if self.frames.len() > MAX_PARTIAL_FRAMES {
            self.frames.pop_first();
        }
    }

    /// The wait for the first frame counts only if none ever comes.
    pub(super) fn frozen_at_end(&self, track: &Track) -> Duration {
        match self.shown {
            Some(_) => self.frozen_until(track.lifetime.end, track),
            None => playing_time(track, Duration::ZERO, track.lifetime.end),
        }
    }

    fn frozen_until(&self, now: Duration, track: &Track) -> Duration {
        let limit = frame_interval(track.audio) + FREEZE;
        let gap = self
            .shown
            .filter(|&(_, last)| now > last + limit)
            .map(|(_, last)| playing_time(track, last, now));
        self.frozen + gap.filter(|&gap| gap > limit).unwrap_or_default()
    }
}

/// For how long the track is meant to play between two times.
pub(super) fn playing_time(track: &Track, from: Duration, to: Duration) -> Duration {
    let changes = track.changes();
    let spans = changes.windows(2).filter(|span| track.is_on(span[0]));
    spans.map(|span| span[1].min(to).saturating_sub(span[0].max(from))).sum()
}
