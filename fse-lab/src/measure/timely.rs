//! Which of a track's frames cross the link in time to be of use in a call.

use std::collections::BTreeMap;
use std::time::Duration;

use fse_core::DataSize;

use super::viewer::playing_time;
use crate::scenario::Track;

/// In seconds above the track's least delay.
const DEADLINE: f64 = 0.15;
/// A longer gap between the capture times of timely frames is a stall. A slow source's own pause
/// between frames is allowed on top of this, and of the deadline.
const STALL: Duration = Duration::from_millis(200);
/// Older frames are judged by the least delay so far, so that memory does not grow with the run.
const MAX_OPEN_FRAMES: usize = 1 << 14;

#[derive(Clone, Copy, Debug, Default)]
struct Frame {
    size: DataSize,
    /// The most of its packets, in seconds. Infinite if one was dropped.
    delay: f64,
}

/// The verdict on the frames up to some capture time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Verdict {
    pub(super) timely: DataSize,
    pub(super) stalled: Duration,
    /// When the last timely frame would have left the link at the least delay.
    last: Duration,
}

impl Verdict {
    fn add(&mut self, track: &Track, captured: Duration, frame: Frame, least: f64) {
        let late = frame.delay - least - DEADLINE;
        if late <= 0.0 {
            self.timely += frame.size;
        }
        if late <= track.cadence.own_pause().as_secs_f64() {
            self.close_gap(track, captured + Duration::from_secs_f64(least.max(0.0)));
        }
    }

    fn close_gap(&mut self, track: &Track, at: Duration) {
        if at > self.last + STALL {
            let gap = playing_time(track, self.last, at).saturating_sub(track.cadence.own_pause());
            self.stalled += if gap > STALL { gap } else { Duration::ZERO };
        }
        self.last = self.last.max(at);
    }
}

#[derive(Debug, Default)]
pub(super) struct Timeliness {
    /// By capture time.
    open: BTreeMap<Duration, Frame>,
    least: Option<f64>,
    closed: Verdict,
}

impl Timeliness {
    /// A packet that has left the last link `delay` seconds after its capture.
    pub(super) fn on_left(
        &mut self,
        track: &Track,
        captured: Duration,
        delay: f64,
        size: DataSize,
    ) {
        self.least = Some(self.least.map_or(delay, |least| least.min(delay)));
        self.add(track, captured, Frame { size, delay });
    }

    pub(super) fn on_dropped(&mut self, track: &Track, captured: Duration) {
        self.add(track, captured, Frame { size: DataSize::ZERO, delay: f64::INFINITY });
    }

    fn add(&mut self, track: &Track, captured: Duration, packet: Frame) {
        let frame = self.open.entry(captured).or_default();
        *frame = Frame { size: frame.size + packet.size, delay: frame.delay.max(packet.delay) };
        if self.open.len() > MAX_OPEN_FRAMES
            && let Some((captured, frame)) = self.open.pop_first()
        {
            self.closed.add(track, captured, frame, self.least.unwrap_or_default());
        }
    }

    pub(super) fn verdict(&self, track: &Track) -> Verdict {
        let mut verdict = self.closed;
        for (&captured, &frame) in &self.open {
            verdict.add(track, captured, frame, self.least.unwrap_or_default());
        }
        verdict.close_gap(track, track.lifetime.end);
        verdict
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_or_dropped_packet_spoils_its_frame_and_long_gaps_are_stalls() {
        let text = "duration = '1s'\nlink.capacity = '1Mbit'\n[[track]]";
        let track = text.parse::<crate::Scenario>().unwrap().tracks.remove(0);
        let (mut frames, at) = (Timeliness::default(), |tenth| Duration::from_millis(100) * tenth);
        for tenth in 0..10 {
            frames.on_left(&track, at(tenth), 0.05, DataSize::bytes(1000));
        }
        frames.on_left(&track, at(1), 0.19, DataSize::bytes(1));
        frames.on_left(&track, at(3), 0.21, DataSize::bytes(10));
        frames.on_dropped(&track, at(4));
        frames.on_dropped(&track, at(7));
        let verdict = frames.verdict(&track);
        assert_eq!((verdict.timely, verdict.stalled), (DataSize::bytes(7001), at(3)));
    }
}
