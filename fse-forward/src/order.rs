//! Puts one encoding's packets in order: new, late, repeated, or the start of a new numbering.

use std::time::{Duration, Instant};

use crate::Packet;

/// How far back a retransmission is still forwarded. A longer jump either way is a restart.
pub(crate) const WINDOW: usize = 1024;
/// How far timestamps may fall back, as with B-frames, and run ahead of the clock, as after a stall
/// on the way. Beyond either, the publisher has restarted.
const MAX_FALL: Duration = Duration::from_secs(1);
const MAX_LEAD: Duration = Duration::from_secs(5);
/// A packet from before the window that is at most this old is a retransmission, not a restart.
const MAX_REPAIR_AGE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// The number is the packet's index: its sequence number, extended so that it does not wrap.
    New(i64),
    Late(i64),
    /// It has come before, or is too old to forward.
    Repeated,
    /// It does not belong to the present numbering.
    Foreign,
}

#[derive(Debug)]
pub(crate) struct Order {
    first: i64,
    newest: i64,
    /// When the newest media came, and its timestamp.
    clock: (Instant, u32),
    /// The index and timestamp of the latest packets, by index modulo the window.
    seen: Vec<Option<(i64, u32)>>,
}

impl Order {
    /// Starts a numbering just before this packet.
    pub(crate) fn new(now: Instant, first: &Packet) -> Self {
        let index = i64::from(first.sequence_number);
        Self {
            first: index,
            newest: index - 1,
            clock: (now, first.timestamp),
            seen: vec![None; WINDOW],
        }
    }

    /// Whether the packet so far before the newest has not come, and may have this timestamp.
    pub(crate) fn lacks(&self, back: u16, timestamp: u32) -> bool {
        let seen = |index: i64| {
            self.seen[index.rem_euclid(WINDOW as i64) as usize].filter(|it| it.0 == index)
        };
        let index = self.newest - i64::from(back);
        let before = (self.first.max(index - WINDOW as i64)..=index).rev().find_map(seen);
        before.is_some_and(|(at, earlier)| at < index && timestamp.wrapping_sub(earlier) as i32 > 0)
    }

    pub(crate) fn place(&mut self, now: Instant, packet: &Packet, clock_rate: u32) -> Place {
        let ahead = packet.sequence_number.wrapping_sub(self.newest as u16) as i16;
        let (index, is_media) = (self.newest + i64::from(ahead), !packet.payload.is_empty());
        let lead =
            f64::from(packet.timestamp.wrapping_sub(self.clock.1) as i32) / f64::from(clock_rate);
        let most = now.saturating_duration_since(self.clock.0) + MAX_LEAD;
        let is_in_time = !is_media || (-MAX_FALL.as_secs_f64()..most.as_secs_f64()).contains(&lead);
        let is_old_repair = (self.first..self.newest).contains(&index)
            && (-MAX_REPAIR_AGE.as_secs_f64()..0.0).contains(&lead)
            && now.saturating_duration_since(self.clock.0) < MAX_FALL;
        let slot = &mut self.seen[index.rem_euclid(WINDOW as i64) as usize];
        match slot.filter(|&(seen, _)| seen == index) {
            _ if usize::from(ahead.unsigned_abs()) >= WINDOW => {
                return if is_old_repair { Place::Repeated } else { Place::Foreign };
            }
            Some((_, timestamp)) if timestamp == packet.timestamp => return Place::Repeated,
            Some(_) => return Place::Foreign,
            // A packet that fills a gap may be of any age.
            None if !is_in_time && !(self.first..self.newest).contains(&index) => {
                return Place::Foreign;
            }
            None => *slot = Some((index, packet.timestamp)),
        }
        if ahead < 0 {
            return Place::Late(index);
        }
        self.newest = index;
        if is_media {
            self.clock = (now, packet.timestamp);
        }
        Place::New(index)
    }
}
