//! Redundant audio (RFC 2198): each packet also carries the ones just before it.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use fse_interceptor::Flow;

use crate::Packet;

/// A block's header has 14 bits for how far its timestamp lies behind, and 10 for its length.
const MAX_OFFSET: u32 = 0x3FFF;
const MAX_BLOCK_LEN: usize = 0x3FF;
const FOLLOWS: u8 = 0x80;
const HEADER_LEN: usize = 4;
/// The most blocks that are read, and the longest payload that is made.
const MAX_BLOCKS: usize = 32;
const MAX_LEN: usize = 1100;
/// For one earlier packet and for two: the loss in percent at which they start, and go on.
const LOSSES: [(u8, u8); 2] = [(2, 1), (8, 6)];

/// The earlier blocks and the primary one, or `None` if the payload is malformed.
pub(crate) fn unwrap(payload: &Bytes) -> Option<(Vec<(u16, Bytes)>, Bytes)> {
    let headers = payload.as_chunks::<HEADER_LEN>().0;
    let count = headers.iter().take(MAX_BLOCKS).take_while(|it| it[0] & FOLLOWS != 0).count();
    let primary = *payload.get(count * HEADER_LEN).filter(|&&it| it & FOLLOWS == 0)?;
    let (mut blocks, mut rest) = (Vec::new(), payload.slice(count * HEADER_LEN + 1..));
    for &header in &headers[..count] {
        let word = u32::from_be_bytes(header);
        let len = Some(word as usize & MAX_BLOCK_LEN).filter(|&len| len <= rest.len())?;
        let block = rest.split_to(len);
        // Another encoding cannot stand in for this one, but the block keeps its place.
        let block = if header[0] & !FOLLOWS == primary { block } else { Bytes::new() };
        blocks.push(((word >> 10 & MAX_OFFSET) as u16, block));
    }
    Some((blocks, rest))
}

/// Leaves out the blocks that a header cannot describe.
pub(crate) fn wrap(payload_type: u8, earlier: &[(u16, Bytes)], primary: &[u8]) -> Bytes {
    let blocks =
        earlier.iter().filter(|it| u32::from(it.0) <= MAX_OFFSET && it.1.len() <= MAX_BLOCK_LEN);
    let mut payload = Vec::new();
    for (offset, block) in blocks.clone() {
        let first = u32::from(FOLLOWS | payload_type);
        payload.put_u32(first << 24 | u32::from(*offset) << 10 | block.len() as u32);
    }
    payload.put_u8(payload_type & !FOLLOWS);
    blocks.for_each(|(_, block)| payload.put_slice(block));
    payload.put_slice(primary);
    payload.into()
}

/// Gives one subscriber's audio as much redundancy as its link needs.
#[derive(Debug, Default)]
pub(crate) struct Redundancy {
    /// The last packets, newest first: number, timestamp and payload.
    recent: VecDeque<(u16, u32, Bytes)>,
    depth: usize,
    /// The bytes that the flow's target has lately left unused.
    credit: usize,
}

impl Redundancy {
    pub(crate) fn add_to(&mut self, packet: &mut Packet, flow: &Flow, clock_rate: u32) {
        let (loss, sequence_number, timestamp) =
            (flow.loss_percent(), packet.sequence_number, packet.timestamp);
        let least =
            |(at, &(start, stay)): (usize, &(u8, u8))| if at < self.depth { stay } else { start };
        self.depth = LOSSES.iter().enumerate().map(least).filter(|&least| loss >= least).count();
        if self.depth == 0 || packet.payload.is_empty() {
            return self.recent.clear();
        }
        // Spending all of the target, if only on some packets, shows the flow that it needs more.
        let ticks =
            self.recent.front().map_or(0, |it| timestamp.wrapping_sub(it.1)).min(MAX_OFFSET);
        let earned = flow.target() * (Duration::from_secs(ticks.into()) / clock_rate);
        self.credit = (self.credit + earned.as_bytes() as usize)
            .min(MAX_LEN)
            .saturating_sub(packet.payload.len() + 1);
        for ((number, earlier, payload), back) in self.recent.iter().take(self.depth).zip(1..) {
            let offset = timestamp.wrapping_sub(*earlier);
            let follows =
                number.wrapping_add(back) == sequence_number && (1..=MAX_OFFSET).contains(&offset);
            let Some(left) =
                self.credit.checked_sub(HEADER_LEN + payload.len()).filter(|_| follows)
            else {
                break;
            };
            self.credit = left;
            packet.redundancy.insert(0, (offset as u16, payload.clone()));
        }
        // A packet that came late takes its place among the others.
        let at = self
            .recent
            .iter()
            .take_while(|it| it.0.wrapping_sub(sequence_number) as i16 > 0)
            .count();
        self.recent.insert(at, (sequence_number, timestamp, packet.payload.clone()));
        self.recent.truncate(LOSSES.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two earlier blocks of payload type 111, 1920 and 960 ticks old.
    const PAYLOAD: &[u8] = &[0xEF, 0x1E, 0, 2, 0xEF, 0x0F, 0, 1, 111, 1, 2, 3, 4, 5];

    #[test]
    fn blocks_are_read_and_written_as_the_rfc_lays_them_out() {
        let (earlier, primary) = unwrap(&PAYLOAD.into()).unwrap();
        assert_eq!(earlier, [(1920, vec![1, 2].into()), (960, vec![3].into())]);
        assert_eq!((&primary[..], &wrap(111, &earlier, &primary)[..]), (&[4, 5][..], PAYLOAD));
    }

    #[test]
    fn a_payload_that_is_cut_short_is_refused() {
        assert!((0..12).all(|len| unwrap(&PAYLOAD[..len].into()).is_none()));
    }
}
