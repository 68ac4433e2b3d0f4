//! What someone watching a track sees, with a decoder that needs each frame's predecessor.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::media::Label;
use crate::scenario::Track;

/// A gap longer than a frame's interval by this much is a freeze, as in WebRTC's statistics.
const FREEZE: Duration = Duration::from_millis(150);
/// How long Chromium waits for a frame that it can decode before it asks for a key frame, and how
/// long while it has had none.
const PATIENCE: Duration = Duration::from_secs(3);
const FIRST_PATIENCE: Duration = Duration::from_millis(200);
/// How many frames are remembered, played or not.
const MAX_FRAMES: usize = 1024;

#[derive(Debug)]
struct Frame {
    captured: Duration,
    key: bool,
    arrived: Vec<bool>,
    missing: u16,
}

#[derive(Debug, Default)]
pub(super) struct Viewer {
    pub(super) frames_sent: u64,
    pub(super) key_frames_sent: u64,
    pub(super) frames_whole: u64,
    pub(super) frames_played: u64,
    pub(super) key_frames_played: u64,
    frozen: Duration,
    frames: BTreeMap<u32, Frame>,
    /// The newest frame played.
    played: Option<u32>,
    /// When the picture last moved, or else when the first whole frame came.
    moved: Option<Duration>,
    /// Since when it has waited for a missing frame without asking for a key frame.
    waiting: Option<Duration>,
    /// When a packet of a key frame that has yet to play last came.
    key_frame_coming: Option<Duration>,
}

impl Viewer {
    /// Calls `on_play` with the capture time of each frame that this packet lets play.
    pub(super) fn on_packet(
        &mut self,
        now: Duration,
        track: &Track,
        (label, captured): (Label, Duration),
        mut on_play: impl FnMut(Duration),
    ) {
        if self.frames.len() == MAX_FRAMES && self.frames.keys().next() > Some(&label.frame) {
            return;
        }
        let frame = self.frames.entry(label.frame).or_insert_with(|| Frame {
            captured,
            key: label.key,
            arrived: vec![false; label.count.into()],
            missing: label.count,
        });
        let arrived = frame.arrived.get_mut(usize::from(label.index));
        if arrived.is_none_or(|arrived| std::mem::replace(arrived, true)) {
            return;
        }
        frame.missing -= 1;
        if label.key && Some(label.frame) > self.played {
            self.key_frame_coming = Some(now);
        }
        if frame.missing == 0 {
            self.frames_whole += 1;
            self.moved.get_or_insert(now);
            let mut next = label.frame;
            while let Some(captured) = self.play(now, track, next) {
                on_play(captured);
                next = next.wrapping_add(1);
            }
        }
        let due = self.played.map_or(1, |played| played.wrapping_add(1));
        if !track.audio && self.frames.keys().next_back() > Some(&due) {
            self.waiting.get_or_insert(now);
        }
        if self.frames.len() > MAX_FRAMES {
            self.frames.pop_first();
        }
    }

    /// Plays the frame if it is whole and can be decoded, and returns its capture time.
    fn play(&mut self, now: Duration, track: &Track, number: u32) -> Option<Duration> {
        let frame = self.frames.get(&number).filter(|frame| frame.missing == 0)?;
        let follows = self.played == Some(number.wrapping_sub(1));
        if Some(number) <= self.played || !(track.audio || frame.key || follows) {
            return None;
        }
        tracing::trace!(
            now = now.as_secs_f64(),
            captured = frame.captured.as_secs_f64(),
            packets = frame.arrived.len(),
            "a frame plays"
        );
        self.frames_played += 1;
        self.key_frames_played += u64::from(frame.key);
        let frozen = self.frozen_until(now, track);
        if frozen > self.frozen {
            let (length, delay) = (frozen - self.frozen, now.saturating_sub(frame.captured));
            tracing::debug!(track.name, ?length, ?delay, frame.key, "a freeze ends");
        }
        self.frozen = frozen;
        (self.played, self.moved, self.waiting) = (Some(number), Some(now), None);
        self.key_frame_coming = self.key_frame_coming.filter(|_| !frame.key);
        Some(frame.captured)
    }

    /// Whether to send a PLI now.
    pub(super) fn wants_key_frame(&mut self, now: Duration) -> bool {
        let patience = if self.played.is_some() { PATIENCE } else { FIRST_PATIENCE };
        let coming = self.key_frame_coming.is_some_and(|at| now < at + FIRST_PATIENCE);
        let ask = !coming && self.waiting.is_some_and(|since| now >= since + patience);
        if ask {
            self.waiting = Some(now);
        }
        ask
    }

    /// The wait for the first whole frame counts only if none ever comes.
    pub(super) fn frozen_at_end(&self, track: &Track) -> Duration {
        match self.moved {
            Some(_) => self.frozen_until(track.lifetime.end, track),
            None => playing_time(track, Duration::ZERO, track.lifetime.end),
        }
    }

    fn frozen_until(&self, now: Duration, track: &Track) -> Duration {
        let limit = track.cadence.interval + FREEZE;
        let gap = self
            .moved
            .filter(|&last| now > last + limit)
            .map(|last| playing_time(track, last, now))
            .filter(|&gap| gap > limit);
        self.frozen + gap.map_or(Duration::ZERO, |gap| gap - track.cadence.own_pause())
    }
}

/// For how long the track is meant to play between two times.
pub(super) fn playing_time(track: &Track, from: Duration, to: Duration) -> Duration {
    let changes = track.changes();
    let spans = changes.windows(2).filter(|span| track.is_on(span[0]));
    spans.map(|span| span[1].min(to).saturating_sub(span[0].max(from))).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Scenario;
    use crate::media::frame_interval;

    fn track(keys: &str) -> Track {
        let text = format!("duration = '60s'\nlink.capacity = '1Mbit'\n[[track]]\n{keys}");
        text.parse::<Scenario>().unwrap().tracks.remove(0)
    }

    /// Hands over a frame of one packet, and returns how many frames then play.
    fn arrive(viewer: &mut Viewer, track: &Track, millis: u64, frame: u32, key: bool) -> usize {
        let (now, mut played) = (Duration::from_millis(millis), 0);
        let label = Label { frame, key, index: 0, count: 1 };
        viewer.on_packet(now, track, (label, now), |_| played += 1);
        played
    }

    #[test]
    fn frames_behind_a_gap_play_once_it_is_repaired() {
        let (mut viewer, track) = (Viewer::default(), track(""));
        let played = [(0, 1), (66, 3), (100, 4), (400, 2)]
            .map(|(millis, frame)| arrive(&mut viewer, &track, millis, frame, frame == 1));
        assert_eq!((played, viewer.frozen), ([1, 0, 0, 3], Duration::from_millis(400)));
        assert!(!viewer.wants_key_frame(Duration::from_secs(10)));
    }

    #[test]
    fn a_gap_that_stays_freezes_the_picture_until_the_key_frame_that_is_asked_for() {
        let (mut viewer, track) = (Viewer::default(), track(""));
        arrive(&mut viewer, &track, 0, 1, true);
        assert!((3..90).all(|n| arrive(&mut viewer, &track, 33 * u64::from(n), n, false) == 0));
        let asks = [3000, 3100, 3200].map(|at| viewer.wants_key_frame(Duration::from_millis(at)));
        assert_eq!(asks, [false, true, false]);
        assert_eq!(arrive(&mut viewer, &track, 3300, 100, true), 1);
        assert_eq!((viewer.frozen, viewer.key_frames_played), (Duration::from_millis(3300), 2));
    }

    #[test]
    fn only_the_time_beyond_a_slow_sources_own_pause_is_frozen() {
        let (mut viewer, track) = (Viewer::default(), track("frame_rate = '0.2fps'"));
        for (frame, millis) in (1..).zip([0, 5000, 10_100, 16_100]) {
            arrive(&mut viewer, &track, millis, frame, frame == 1);
        }
        assert_eq!(viewer.frozen, Duration::from_secs(1) + frame_interval(false));
    }

    #[test]
    fn audio_plays_on_past_a_gap() {
        let (mut viewer, track) = (Viewer::default(), track("kind = 'audio'"));
        assert_eq!([1, 3, 2].map(|frame| arrive(&mut viewer, &track, 0, frame, false)), [1, 1, 0]);
    }
}
