//! Gives a media stream its RTP sequence numbers on the wire.
//!
//! They run on without a break when packets are dropped here, or the source restarts. SRTP infers
//! its rollover counter from the last number (RFC 3711, section 3.3.1), so a long gap would put the
//! two ends out of step, and a step back would use a nonce twice. A gap would also come back in
//! receiver reports as loss. Short gaps in what the application writes stay: it may yet fill them.
//! One number is skipped on purpose after a frame that was cut short, so that it does not decode.

use std::collections::VecDeque;

use crate::engine::packet::MAX_GAP;

const MAX_RUNS: usize = 64;

/// Consecutive indexes, as [`Written`](super::written::Written) gives them, with consecutive
/// numbers on the wire.
#[derive(Clone, Copy, Debug)]
struct Run {
    first: u64,
    last: u64,
    /// The number of `first`.
    wire: u16,
}

impl Run {
    fn number(self, index: u64) -> u16 {
        self.wire.wrapping_add(index.wrapping_sub(self.first) as u16)
    }
}

#[derive(Debug, Default)]
pub(super) struct Renumbering {
    current: Option<Run>,
    earlier: VecDeque<Run>,
    /// The number after the highest that has been used.
    pub(super) next: Option<u16>,
    /// Numbers that were skipped and have not been filled in.
    pub(super) holes: u64,
}

impl Renumbering {
    /// Sets the first number, unless it has been set.
    pub(super) fn start_at(&mut self, number: u16) {
        self.next.get_or_insert(number);
    }

    pub(super) fn is_newest(&self, index: u64) -> bool {
        self.current.is_none_or(|run| index > run.last)
    }

    /// The number of a packet that is leaving for the first time. `dropped` is the highest index
    /// that was dropped. `mid_frame` says that the last packet sent did not end its frame. `None`
    /// for a late packet for which no number is reserved.
    #[inline]
    pub(super) fn assign(&mut self, index: u64, dropped: u64, mid_frame: bool) -> Option<u16> {
        if !self.is_newest(index) {
            let number = self.find(index)?;
            self.holes = self.holes.saturating_sub(1);
            return Some(number);
        }
        let next = self.next?;
        let expected = self.current.map_or(index, |run| run.last + 1);
        let first = if (expected..index).contains(&dropped) { dropped + 1 } else { expected };
        let first = if index - first > MAX_GAP as u64 { index } else { first };
        // After a drop in mid-frame, skip one number, or the receiver would take the partial frame
        // for a whole one.
        let wire = next.wrapping_add(u16::from(first != expected && mid_frame));
        let run = match self.current {
            Some(run) if first == expected && run.number(expected) == wire => run,
            ended => {
                self.earlier.extend(ended);
                self.earlier.drain(..self.earlier.len().saturating_sub(MAX_RUNS));
                Run { first, last: index, wire }
            }
        };
        let number = run.number(index);
        self.holes += u64::from(number.wrapping_sub(next));
        (self.current, self.next) =
            (Some(Run { last: index, ..run }), Some(number.wrapping_add(1)));
        Some(number)
    }

    /// Takes the next number for padding. Later packets' numbers rise by one.
    pub(super) fn take_for_padding(&mut self) -> Option<u16> {
        let number = self.next?;
        self.next = Some(number.wrapping_add(1));
        Some(number)
    }

    /// The number on the wire of a packet that has left, or for which a gap was left.
    pub(super) fn find(&self, index: u64) -> Option<u16> {
        Some(self.runs().find(|run| (run.first..=run.last).contains(&index))?.number(index))
    }

    /// The index of the packet that last had this number. `None` for padding.
    pub(super) fn index_of(&self, number: u16) -> Option<u64> {
        self.runs().find_map(|run| {
            let age = run.number(run.last).wrapping_sub(number);
            run.last.checked_sub(age.into()).filter(|&index| age < 1 << 15 && index >= run.first)
        })
    }

    fn runs(&self) -> impl Iterator<Item = Run> {
        self.current.into_iter().chain(self.earlier.iter().rev().copied())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from(number: u16) -> Renumbering {
        let mut numbers = Renumbering::default();
        numbers.start_at(number);
        assert_eq!(numbers.assign(100, 0, false), Some(number));
        numbers
    }

    #[test]
    fn padding_shifts_later_packets_and_nacks_map_back() {
        let mut numbers = from(65534);
        assert_eq!([(); 2].map(|()| numbers.take_for_padding()), [Some(65535), Some(0)]);
        assert_eq!(numbers.assign(101, 0, false), Some(1));
        let back = [65534, 65535, 0, 1, 2].map(|number| numbers.index_of(number));
        assert_eq!(back, [Some(100), None, None, Some(101), None]);
    }

    #[test]
    fn drops_and_restarts_leave_no_gap_unless_they_cut_a_frame() {
        let mut numbers = from(7);
        assert_eq!(numbers.assign(70_000, 69_999, false), Some(8));
        assert_eq!(numbers.assign(500_000, 69_999, false), Some(9));
        assert_eq!(numbers.assign(500_020, 500_019, true), Some(11));
        assert_eq!((numbers.assign(500_010, 500_019, false), numbers.holes), (None, 1));
    }

    #[test]
    fn a_gap_in_what_is_written_stays_until_it_is_filled() {
        let mut numbers = from(7);
        assert_eq!((numbers.assign(112, 109, false), numbers.holes), (Some(10), 2));
        assert_eq!((numbers.assign(110, 109, false), numbers.holes), (Some(8), 1));
    }
}
