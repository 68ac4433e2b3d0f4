//! A flow's media packets on their way to the pacer, bounded in time and in bytes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fse_core::DataSize;

pub(super) const MAX_DELAY: Duration = Duration::from_secs(1);
/// A frame that has begun to leave gets longer: it is probably a key frame.
const MAX_DELAY_BEGUN: Duration = Duration::from_secs(4);
const MAX_SIZE: DataSize = DataSize::bytes(4 << 20);

pub(super) struct Queued<P> {
    pub(super) packet: P,
    pub(super) size: DataSize,
    pub(super) since: Instant,
    /// The RTP timestamp of the frame that it belongs to or protects.
    pub(super) frame: u32,
}

pub(super) struct Queue<P> {
    packets: VecDeque<Queued<P>>,
    size: DataSize,
    /// The least size since the last call of `take_standing`.
    least: DataSize,
    leaving: Option<u32>,
    /// The frame whose remaining packets are dropped as they come.
    dropping: Option<u32>,
    pub(super) dropped: u64,
}

impl<P> Queue<P> {
    pub(super) fn new() -> Self {
        Self {
            packets: VecDeque::new(),
            size: DataSize::ZERO,
            least: DataSize::ZERO,
            leaving: None,
            dropping: None,
            dropped: 0,
        }
    }

    pub(super) fn size(&self) -> DataSize {
        self.size
    }

    pub(super) fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    pub(super) fn oldest(&self) -> Option<Instant> {
        self.packets.front().map(|queued| queued.since)
    }

    /// The backlog that never cleared since the last call, as opposed to a frame passing through.
    pub(super) fn take_standing(&mut self) -> DataSize {
        std::mem::replace(&mut self.least, self.size).min(self.size)
    }

    pub(super) fn push(&mut self, queued: Queued<P>) {
        if self.size + queued.size > MAX_SIZE {
            self.flush(true);
            self.dropping = Some(queued.frame);
        }
        if self.dropping == Some(queued.frame) {
            self.dropped += 1;
            return;
        }
        self.dropping = None;
        self.size += queued.size;
        self.packets.push_back(queued);
    }

    /// Lets a packet of this frame go past, if nothing waits and the frame is not being dropped.
    pub(super) fn try_bypass(&mut self, frame: u32) -> bool {
        let free = self.is_empty() && self.dropping != Some(frame);
        if free {
            (self.leaving, self.dropping) = (Some(frame), None);
        }
        free
    }

    pub(super) fn pop(&mut self) -> Option<P> {
        let queued = self.packets.pop_front()?;
        self.size -= queued.size;
        self.least = self.least.min(self.size);
        self.leaving = Some(queued.frame);
        Some(queued.packet)
    }

    /// Drops what has waited too long. Video behind a dropped frame cannot be decoded, so it
    /// goes too; audio packets stand alone.
    pub(super) fn expire(&mut self, now: Instant, audio: bool) {
        let older = |queued: &Queued<P>, limit| now - queued.since > limit;
        if audio {
            while self.packets.front().is_some_and(|queued| older(queued, MAX_DELAY)) {
                self.pop();
                self.dropped += 1;
            }
        } else if self.packets.front().is_some_and(|queued| older(queued, MAX_DELAY_BEGUN)) {
            self.flush(false);
        } else if self.packets.get(self.begun()).is_some_and(|queued| older(queued, MAX_DELAY)) {
            self.flush(true);
        }
    }

    pub(super) fn flush(&mut self, finish_frame: bool) {
        let keep = if finish_frame { self.begun() } else { 0 };
        for queued in self.packets.drain(keep..) {
            self.size -= queued.size;
            self.dropped += 1;
            self.dropping = Some(queued.frame);
        }
    }

    /// How many packets at the front belong to the frame that has begun to leave.
    fn begun(&self) -> usize {
        self.packets.iter().take_while(|queued| Some(queued.frame) == self.leaving).count()
    }
}
