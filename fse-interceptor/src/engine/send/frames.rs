//! How large a flow's frames get, and how far apart they come.

use std::time::{Duration, Instant};

use fse_core::DataSize;

/// The largest frame is remembered for one to two such periods, which span the usual intervals
/// between key frames.
const PEAK_PERIOD: Duration = Duration::from_secs(30);
/// A flow is idle after this long without a packet, or two of its frame intervals if that is
/// longer.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// A longer time between frames is a stop, and not a slow frame rate.
const MAX_FRAME_GAP: Duration = Duration::from_secs(12);
/// A longer time between frames is a pause, which delays the receiver's NACK for a frame's last
/// packets.
const PAUSE: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
pub(super) struct Frames {
    /// Of the newest frame: its RTP timestamp, its size so far on the wire, and when it began.
    pub(super) timestamp: u32,
    size: DataSize,
    pub(super) began: Option<Instant>,
    /// The largest finished frame of this period and of the one before.
    peaks: [DataSize; 2],
    period_began: Option<Instant>,
    /// The last two times between frames, leaving out those in which the flow was told to skip some.
    gaps: [Duration; 2],
    /// The mean of such times.
    cadence: Duration,
    pub(super) skipped: bool,
    /// When the frames before and after the last pause began.
    pause: Option<(Instant, Instant)>,
}

impl Frames {
    #[inline]
    pub(super) fn on_packet(&mut self, now: Instant, timestamp: u32, size: DataSize) {
        if timestamp != self.timestamp || self.began.is_none() {
            self.begin(now, timestamp);
        }
        self.size += size;
    }

    fn begin(&mut self, now: Instant, timestamp: u32) {
        self.peaks[0] = self.peaks[0].max(std::mem::take(&mut self.size));
        self.timestamp = timestamp;
        let Some(last) = self.began.replace(now) else { return };
        if !std::mem::take(&mut self.skipped) {
            self.gaps = [now - last, self.gaps[0]];
            // A pause must not pass for a lower frame rate, unless the gap before was as long.
            let gap = self.gaps[0].min(self.gaps[1].max(self.cadence) * 2).min(MAX_FRAME_GAP);
            self.cadence = if self.cadence.is_zero() { gap } else { (self.cadence * 7 + gap) / 8 };
        }
        if now - last > PAUSE {
            self.pause = Some((last, now));
        }
    }

    /// Returns whether a period has ended.
    pub(super) fn tick(&mut self, now: Instant) -> bool {
        let ended = now - *self.period_began.get_or_insert(now) > PEAK_PERIOD;
        if ended {
            (self.peaks, self.period_began) = ([DataSize::ZERO, self.peaks[0]], Some(now));
        }
        ended
    }

    /// The largest recent frame, on the wire.
    pub(super) fn peak(&self) -> DataSize {
        self.size.max(self.peaks[0]).max(self.peaks[1])
    }

    /// The usual time between frames. A single pause does not change it.
    pub(super) fn interval(&self) -> Duration {
        let [last, before] = self.gaps;
        (if before.is_zero() { last } else { last.min(before) }).min(MAX_FRAME_GAP)
    }

    /// For how long the flow may write nothing, and not be idle. After one frame, any rate is possible.
    pub(super) fn idle_after(&self) -> Duration {
        let only_one = self.began.is_some() && self.gaps == [Duration::ZERO; 2];
        if only_one { MAX_FRAME_GAP } else { IDLE_AFTER.max(self.interval() * 2) }
    }

    /// When the newest frame began, and the mean time between frames, once that is known.
    pub(super) fn cadence(&self) -> Option<(Instant, Duration)> {
        self.began.zip(Some(self.cadence).filter(|cadence| !cadence.is_zero()))
    }

    /// Whether frames come so seldom that the next one shows a loss too late.
    pub(super) fn are_rare(&self) -> bool {
        self.pause.is_some_and(|(_, after)| Some(after) == self.began)
    }

    /// The start of the frame that was the newest at `time`, as far as that is known. A receiver
    /// cannot NACK a frame's last packets until the next frame arrives.
    pub(super) fn newest_at(&self, time: Instant) -> Option<Instant> {
        let before_pause = self.pause.filter(|&(_, after)| after > time);
        before_pause.map(|(before, _)| before).or(self.began)
    }
}
