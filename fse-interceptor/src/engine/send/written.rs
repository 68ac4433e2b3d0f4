//! Sorts the media packets that the application writes into new ones and *repeats*, which were
//! written before, as by a NACK responder.
//!
//! Each gets a *packet index*: its RTP sequence number extended to 64 bits, so that it never wraps.
//! When the source restarts its numbers, the index jumps far ahead.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::engine::packet::{MAX_GAP, ahead};

/// A step of up to this many numbers is loss or reordering, whatever the timestamps say.
const SMALL_STEP: i32 = 8;
/// The most packets that the stacks' NACK responders keep by default.
const MAX_REPEAT_AGE: u64 = 8192;
/// A minute at 90 kHz. A timestamp further from the newest one belongs to another source.
const MAX_TICKS: u32 = 60 * 90_000;
/// Old sequence numbers that keep coming in order for this long, with no new one between them, are
/// a restarted source and not repeats.
const REPLAY_PATIENCE: Duration = Duration::from_millis(300);
const WRAP: u64 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Seen {
    New(u64),
    /// New, but packets before it are missing, and renumbering hides that from the receiver. The
    /// stream needs a key frame.
    AfterBreak(u64),
    Repeat,
}

#[derive(Debug, Default)]
pub(super) struct Written {
    /// Zero until the first packet.
    pub(super) highest: u64,
    /// The highest index of the tracks that had this SSRC before.
    inherited: u64,
    newest_timestamp: u32,
    pub(super) has_restarted: bool,
    /// The last index and the newest timestamp before the timestamps last jumped.
    before_jump: (u64, u32),
    /// Skipped indexes, which a forwarder may yet fill in.
    missing: VecDeque<u64>,
    /// Since when old numbers have come in order, and the last of them.
    replay: Option<(Instant, u16)>,
}

impl Written {
    /// For the next track with this SSRC, whose packets come after all of this one's.
    pub(super) fn successor(&self) -> Self {
        Self { inherited: self.highest.max(self.inherited), ..Self::default() }
    }

    #[inline]
    pub(super) fn note(&mut self, now: Instant, sequence: u16, timestamp: u32) -> Seen {
        let step = ahead(sequence, self.highest as u16);
        let ticks = timestamp.wrapping_sub(self.newest_timestamp) as i32;
        let same_source = self.highest > 0 && ticks.unsigned_abs() <= MAX_TICKS;
        let mut broken = same_source && step > MAX_GAP;
        if let Some(index) = self.index_of(sequence) {
            let (last, newest) = self.before_jump;
            let newest = if index <= last { newest } else { self.newest_timestamp };
            let age = newest.wrapping_sub(timestamp) as i32;
            if age.unsigned_abs() <= MAX_TICKS {
                if let Ok(at) = self.missing.binary_search(&index) {
                    self.missing.remove(at);
                    return Seen::New(index);
                }
                if age >= 0 && !self.is_replay(now, sequence) {
                    return Seen::Repeat;
                }
                broken = age >= 0;
            }
        }
        let longest = if same_source { MAX_GAP } else { SMALL_STEP };
        let restarted = self.highest == 0 || !(1..=longest).contains(&step);
        if !same_source {
            self.before_jump = (self.highest, self.newest_timestamp);
        }
        // B-frames go back in time.
        if ticks > 0 || !same_source || restarted {
            self.newest_timestamp = timestamp;
        }
        if restarted {
            self.has_restarted |= self.highest > 0;
            self.highest =
                (self.highest.max(self.inherited) / WRAP + 2) * WRAP + u64::from(sequence);
        } else {
            let index = self.highest + step as u64;
            if step > 1 {
                self.missing.extend(self.highest + 1..index);
                self.missing.drain(..self.missing.len().saturating_sub(MAX_GAP as usize));
            }
            self.highest = index;
        }
        self.replay = None;
        if broken { Seen::AfterBreak(self.highest) } else { Seen::New(self.highest) }
    }

    fn is_replay(&mut self, now: Instant, sequence: u16) -> bool {
        let in_order =
            self.replay.filter(|&(_, last)| (1..=SMALL_STEP).contains(&ahead(sequence, last)));
        let since = in_order.map_or(now, |(since, _)| since);
        self.replay = Some((since, sequence));
        now - since >= REPLAY_PATIENCE
    }

    /// Notes that the receiver has sent a NACK, so that the repeats that follow are not taken for a
    /// restart.
    pub(super) fn expect_repeats(&mut self) {
        self.replay = None;
    }

    /// The index of a number that was written lately.
    #[inline]
    pub(super) fn index_of(&self, sequence: u16) -> Option<u64> {
        let age = u64::from((self.highest as u16).wrapping_sub(sequence));
        self.highest.checked_sub(age).filter(|_| self.highest > 0 && age <= MAX_REPEAT_AGE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For packets 100 ms apart: how far each index is past the first, or `None` for a repeat.
    fn steps<const N: usize>(packets: [(u16, u32); N]) -> [Option<u64>; N] {
        let (mut written, mut now, mut first) = (Written::default(), Instant::now(), None);
        packets.map(|(sequence, timestamp)| {
            now += Duration::from_millis(100);
            match written.note(now, sequence, timestamp) {
                Seen::New(index) | Seen::AfterBreak(index) => {
                    Some(index - *first.get_or_insert(index))
                }
                Seen::Repeat => None,
            }
        })
    }

    #[test]
    fn a_packet_that_fills_a_gap_is_new_only_once() {
        let seen = steps([65534, 1, 0, 0, 65534, 65535, 1, 2].map(|sequence| (sequence, 0)));
        assert_eq!(seen, [Some(0), Some(3), Some(2), None, None, Some(1), None, Some(4)]);
    }

    #[test]
    fn a_number_that_does_not_fit_its_timestamp_is_a_restart() {
        for restart in [(100, 15_000), (510, 1 << 30), (490, 1 << 31), (30_000, 15_000)] {
            let next = (restart.0 + 1, restart.1);
            let [_, repeat, first, second] = steps([(500, 9000), (500, 9000), restart, next]);
            assert!(repeat.is_none() && first > Some(WRAP), "{restart:?}");
            assert_eq!(second, first.map(|first| first + 1));
        }
    }

    #[test]
    fn repeats_and_late_packets_are_known_across_a_jump_in_the_timestamps() {
        let late = 1 << 30;
        let seen = steps([(100, 0), (102, late), (100, 0), (101, late), (103, late)]);
        assert_eq!(seen, [Some(0), Some(2), None, Some(1), Some(3)]);
    }

    #[test]
    fn old_numbers_that_keep_coming_in_order_are_a_restart() {
        let seen = steps([0, 1, 2, 3, 4, 5, 0, 1, 2, 3].map(|n| (n, 3000 * u32::from(n))));
        assert!(seen[6..9] == [None; 3] && seen[9] > Some(WRAP), "{seen:?}");
    }
}
