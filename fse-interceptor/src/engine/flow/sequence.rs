//! The media stream's RTP sequence numbers: telling repeats from late packets, and making room
//! for padding.

use std::collections::VecDeque;

use crate::engine::packet::ahead;

const MAX_GAPS: usize = 256;
/// The most that the stacks' NACK responders keep by default. A number further back restarts the stream.
const MAX_REPEAT_AGE: i32 = 8192;
/// A minute at 90 kHz. A repeat carries a timestamp that has been used, and a new source does not.
const MAX_REPEAT_TICKS: i32 = 60 * 90_000;
const MAX_SHIFTS: usize = 64;

/// The numbers that the application has written.
#[derive(Debug, Default)]
pub(super) struct Written {
    highest: Option<u16>,
    newest_timestamp: Option<u32>,
    /// Skipped numbers, which a forwarder may yet fill in.
    gaps: VecDeque<u16>,
}

impl Written {
    /// Starts afresh if this packet looks like a repeat but cannot be one, and says so.
    #[inline]
    pub(super) fn restarts_at(&mut self, sequence: u16, timestamp: u32) -> bool {
        let used = self.newest_timestamp.is_some_and(|newest| {
            (0..=MAX_REPEAT_TICKS).contains(&(newest.wrapping_sub(timestamp) as i32))
        });
        if used {
            return false;
        }
        let behind = self.highest.is_some_and(|highest| ahead(sequence, highest) <= 0)
            && !self.gaps.contains(&sequence);
        if behind {
            *self = Self::default();
        }
        self.newest_timestamp = Some(timestamp);
        behind
    }

    /// Notes a number, and returns whether it had been written before.
    #[inline]
    pub(super) fn is_repeat(&mut self, sequence: u16) -> bool {
        let step = self.highest.map_or(1, |highest| ahead(sequence, highest));
        if (-MAX_REPEAT_AGE..=0).contains(&step) {
            let gap = self.gaps.iter().position(|&gap| gap == sequence);
            return gap.and_then(|gap| self.gaps.remove(gap)).is_none();
        }
        self.highest = Some(sequence);
        if step == 1 && self.gaps.is_empty() {
            return false;
        }
        let skipped = (1..step.min(MAX_GAPS as i32)).rev();
        self.gaps.extend(skipped.map(|back| sequence.wrapping_sub(back as u16)));
        while self.gaps.len() > MAX_GAPS
            || self
                .gaps
                .front()
                .is_some_and(|&gap| !(0..=MAX_REPEAT_AGE).contains(&ahead(sequence, gap)))
        {
            self.gaps.pop_front();
        }
        false
    }
}

/// Without RTX, padding takes numbers on the media stream, and later packets move up.
#[derive(Debug, Default)]
pub(super) struct Shifts {
    /// The offset before the first entry.
    base: u16,
    /// From this number of the application's on, this offset.
    entries: VecDeque<(u16, u16)>,
    highest: Option<u16>,
}

impl Shifts {
    pub(super) fn starting_at(offset: u16) -> Self {
        Self { base: offset, ..Self::default() }
    }

    /// The offset of the packets to come.
    pub(super) fn offset(&self) -> u16 {
        self.entries.back().map_or(self.base, |&(_, offset)| offset)
    }

    pub(super) fn restart(&mut self) {
        *self = Self::starting_at(self.offset());
    }

    /// Notes a new packet, and returns whether it is the highest so far.
    #[inline]
    pub(super) fn on_sent(&mut self, sequence: u16) -> bool {
        if self
            .highest
            .is_some_and(|highest| (-MAX_REPEAT_AGE..0).contains(&ahead(sequence, highest)))
        {
            return false;
        }
        self.highest = Some(sequence);
        while let Some(&(from, offset)) = self.entries.front()
            && (self.entries.len() > MAX_SHIFTS
                || !(0..=MAX_REPEAT_AGE).contains(&ahead(sequence, from)))
        {
            self.base = offset;
            self.entries.pop_front();
        }
        true
    }

    /// Takes the number after the highest one on the wire.
    pub(super) fn insert_padding(&mut self) -> Option<u16> {
        let next = self.highest?.wrapping_add(1);
        let wire = self.to_wire(next);
        if self.entries.back().is_some_and(|&(from, _)| from == next) {
            self.entries.pop_back();
        }
        self.entries.push_back((next, wire.wrapping_sub(next).wrapping_add(1)));
        Some(wire)
    }

    #[inline]
    pub(super) fn to_wire(&self, sequence: u16) -> u16 {
        let entry = self.entries.iter().rev().find(|&&(from, _)| ahead(sequence, from) >= 0);
        sequence.wrapping_add(entry.map_or(self.base, |&(_, offset)| offset))
    }

    /// `None` for the number of a padding packet.
    pub(super) fn to_application(&self, wire: u16) -> Option<u16> {
        let entry = self
            .entries
            .iter()
            .rev()
            .find(|&&(from, offset)| ahead(wire, from.wrapping_add(offset)) >= 0);
        let sequence = wire.wrapping_sub(entry.map_or(self.base, |&(_, offset)| offset));
        (self.to_wire(sequence) == wire).then_some(sequence)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_that_fills_a_gap_is_new_only_once() {
        let mut written = Written::default();
        let repeats =
            [65534, 1, 0, 0, 65534, 65535, 1, 2].map(|sequence| written.is_repeat(sequence));
        assert_eq!(repeats, [false, false, false, true, true, false, true, false]);
    }

    #[test]
    fn an_old_number_with_a_new_timestamp_is_a_restart() {
        let mut written = Written::default();
        let packets = [(500, 9000), (501, 12_000), (500, 9000), (100, 15_000), (101, 18_000)];
        let seen = packets.map(|(sequence, timestamp)| {
            (written.restarts_at(sequence, timestamp), written.is_repeat(sequence))
        });
        assert_eq!(
            seen,
            [(false, false), (false, false), (false, true), (true, false), (false, false)]
        );
    }

    #[test]
    fn padding_shifts_later_packets_and_nacks_map_back() {
        let mut shifts = Shifts::default();
        shifts.on_sent(65534);
        assert_eq!([shifts.insert_padding(), shifts.insert_padding()], [Some(65535), Some(0)]);
        shifts.on_sent(65535);
        assert_eq!(shifts.insert_padding(), Some(2));
        assert_eq!([65534, 65535, 0].map(|sequence| shifts.to_wire(sequence)), [65534, 1, 3]);
        let back = [65534, 65535, 0, 1, 2, 3].map(|wire| shifts.to_application(wire));
        assert_eq!(back, [Some(65534), None, None, Some(65535), None, Some(0)]);
        // The offset outlives its entries, and the wrap.
        for sequence in 0..=65535 {
            shifts.on_sent(sequence);
            assert_eq!(shifts.to_wire(sequence), sequence.wrapping_add(3));
        }
    }
}
