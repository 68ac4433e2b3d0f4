//! A flow's media packets on their way to the pacer, bounded in time and in bytes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use super::drops::{Cause, Dropped};

pub(super) const MAX_DELAY: Duration = Duration::from_secs(1);
/// Video may wait for this many deadlines, and at least this long. Dropping it costs a key frame,
/// so it must be far too late.
const DEADLINES: f64 = 20.0 / 3.0;
const MIN_DELAY: Duration = Duration::from_millis(300);
/// Dropping frames costs a key frame, so the backlog must exceed a key frame by this much sending
/// time.
const MIN_SAVING: Duration = Duration::from_millis(500);
/// How long any packet may wait. It doubles each time that it cuts a frame off, since the key frame
/// that follows may be just as large.
const FIRST_LIMIT: Duration = Duration::from_secs(6);
const LAST_LIMIT: Duration = Duration::from_secs(48);
const MAX_SIZE: DataSize = DataSize::bytes(4 << 20);
/// The packet index that stands for FEC. No media packet has it.
pub(super) const FEC: u64 = 0;

pub(super) struct Queued<P> {
    pub(super) packet: P,
    pub(super) size: DataSize,
    pub(super) since: Instant,
    /// The RTP timestamp of the frame that it belongs to or protects.
    pub(super) frame: u32,
    /// Its packet index (the extended sequence number), or [`FEC`].
    pub(super) index: u64,
}

#[derive(Default)]
pub(super) struct Queue<P> {
    packets: VecDeque<Queued<P>>,
    pub(super) size: DataSize,
    /// The least size since the last call of `take_standing`.
    least: DataSize,
    leaving: Option<u32>,
    /// The frame whose remaining packets are dropped as they come.
    dropping: Option<u32>,
    /// How many packets were dropped, and the highest index among them.
    pub(super) dropped: u64,
    pub(super) last_dropped: u64,
    pub(super) dropped_frames: u64,
    /// The drops since the last call of `take_dropped`, with the latest cause.
    unlogged: Dropped,
    /// Zero until it first doubles.
    limit: Duration,
}

impl<P: Default> Queue<P> {
    pub(super) fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    pub(super) fn oldest(&self) -> Option<Instant> {
        self.packets.front().map(|queued| queued.since)
    }

    /// The standing backlog: the least that was queued since the last call. A frame that only
    /// passes through does not count.
    pub(super) fn take_standing(&mut self) -> DataSize {
        std::mem::replace(&mut self.least, self.size).min(self.size)
    }

    pub(super) fn push(&mut self, queued: Queued<P>) {
        if self.size + queued.size > MAX_SIZE {
            self.flush(true, Cause::Overflow);
            return self.count_drop(queued.frame, queued.index, Cause::Overflow);
        }
        if self.dropping == Some(queued.frame) {
            return self.count_drop(queued.frame, queued.index, self.unlogged.cause);
        }
        self.dropping = None;
        self.size += queued.size;
        // One that was repaired on its way here takes its place: later ones are useless without it.
        let is_later = |it: &&Queued<P>| queued.index != FEC && it.index > queued.index;
        let at = self.packets.len() - self.packets.iter().rev().take_while(is_later).count();
        let since = self.packets.get(at).map_or(queued.since, |it| it.since);
        self.packets.insert(at, Queued { since, ..queued });
    }

    /// Notes a dropped packet, so that the rest of its frame is dropped too.
    pub(super) fn count_drop(&mut self, frame: u32, index: u64, cause: Cause) {
        self.dropped += 1;
        self.dropped_frames += u64::from(index != FEC && self.dropping != Some(frame));
        self.unlogged = Dropped { packets: self.unlogged.packets + 1, cause };
        (self.dropping, self.last_dropped) = (Some(frame), self.last_dropped.max(index));
    }

    pub(super) fn take_dropped(&mut self) -> Dropped {
        Dropped { packets: std::mem::take(&mut self.unlogged.packets), ..self.unlogged }
    }

    /// A fresh queue with the same packets.
    pub(super) fn successor(self) -> Self {
        Self { packets: self.packets, size: self.size, leaving: self.leaving, ..Self::default() }
    }

    /// Lets a packet of this frame go past, if nothing waits and the frame is not being dropped.
    pub(super) fn try_bypass(&mut self, frame: u32) -> bool {
        let free = self.is_empty() && self.dropping != Some(frame);
        if free {
            (self.leaving, self.dropping) = (Some(frame), None);
        }
        free
    }

    pub(super) fn pop(&mut self) -> Option<Queued<P>> {
        let queued = self.packets.pop_front()?;
        self.size -= queued.size;
        self.least = self.least.min(self.size);
        self.leaving = Some(queued.frame);
        Some(queued)
    }

    /// Drops the audio packets that have waited too long. Later ones can be decoded without them.
    pub(super) fn expire_audio(&mut self, now: Instant) {
        while self.oldest().is_some_and(|oldest| now - oldest > MAX_DELAY)
            && let Some(queued) = self.pop()
        {
            self.count_drop(queued.frame, queued.index, Cause::Late);
        }
    }

    /// Drops the waiting frames if they are old, and a key frame in their place would arrive
    /// sooner at this `pace`. Frames behind a dropped one cannot be decoded, so all go together.
    pub(super) fn expire_video(
        &mut self,
        now: Instant,
        pace: Bitrate,
        key_frame: DataSize,
        deadline: Duration,
    ) {
        let max_delay = deadline.mul_f64(DEADLINES).clamp(MIN_DELAY, FIRST_LIMIT);
        let Some(age) = self.oldest().map(|oldest| now - oldest).filter(|&age| age > max_delay)
        else {
            return;
        };
        if pace == Bitrate::ZERO {
            return self.flush(false, Cause::Suspended);
        }
        if age > self.limit.max(FIRST_LIMIT) {
            self.limit = (self.limit.max(FIRST_LIMIT) * 2).min(LAST_LIMIT);
            return self.flush(false, Cause::Late);
        }
        let begun = self.begun();
        let leaving: DataSize = self.packets.range(..begun).map(|queued| queued.size).sum();
        if self.packets.get(begun).is_some_and(|next| now - next.since > max_delay)
            && self.size - leaving > key_frame + pace * MIN_SAVING
        {
            self.flush(true, Cause::Late);
        }
    }

    pub(super) fn shrink(&mut self) {
        self.packets.shrink_to_fit();
    }

    /// Drops what waits. With `finish_frame`, a frame that has begun to leave is spared.
    pub(super) fn flush(&mut self, finish_frame: bool, cause: Cause) {
        let keep = if finish_frame { self.begun() } else { 0 };
        for queued in self.packets.split_off(keep) {
            self.size -= queued.size;
            self.count_drop(queued.frame, queued.index, cause);
        }
    }

    /// How many packets at the front belong to the frame that has begun to leave.
    fn begun(&self) -> usize {
        self.packets.iter().take_while(|queued| Some(queued.frame) == self.leaving).count()
    }
}
