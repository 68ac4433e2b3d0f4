//! Joins pieces of several RTP streams into one whose sequence numbers, timestamps and VP8 picture
//! ids run on without a break.

use std::time::Instant;

use fse_lab::whep::Packet;

use crate::codec::Codec;

/// How far back a publisher's retransmission is still forwarded.
pub(crate) const MAX_LATENESS: u16 = 1024;

/// The numbers of a packet, or what is added to them.
#[derive(Clone, Copy, Default)]
struct Numbers {
    sequence: u16,
    timestamp: u32,
    picture: u16,
    base_picture: u8,
}

#[derive(Default)]
pub(crate) struct Splice {
    offset: Numbers,
    /// Of the newest packet that went out, and when it did.
    newest: Numbers,
    newest_at: Option<Instant>,
    /// How many numbers before the newest `offset` holds for.
    valid: u16,
}

impl Splice {
    /// Makes `first` follow the newest packet.
    pub(crate) fn switch(&mut self, now: Instant, codec: Codec, first: &Packet) {
        let elapsed = self.newest_at.map_or(0.0, |at| (now - at).as_secs_f64());
        let ticks = ((elapsed * f64::from(codec.clock_rate())) as u64).max(1) as u32;
        let (newest, (picture, base_picture)) =
            (self.newest, Vp8Ids::find(codec, &first.payload).read(&first.payload));
        self.offset = Numbers {
            sequence: newest.sequence.wrapping_add(1).wrapping_sub(first.sequence_number),
            timestamp: newest.timestamp.wrapping_add(ticks).wrapping_sub(first.timestamp),
            picture: newest.picture.wrapping_add(1).wrapping_sub(picture),
            base_picture: newest.base_picture.wrapping_add(1).wrapping_sub(base_picture),
        };
        self.valid = 0;
    }

    /// Whether the publisher has begun to number its packets afresh.
    pub(crate) fn is_broken_by(&self, packet: &Packet) -> bool {
        let sequence = packet.sequence_number.wrapping_add(self.offset.sequence);
        (sequence.wrapping_sub(self.newest.sequence) as i16).unsigned_abs() > MAX_LATENESS
    }

    /// `None` for a packet from before the last switch. The publisher's padding comes out as an
    /// empty packet, since a gap in its place would look like loss.
    pub(crate) fn rewrite(
        &mut self,
        now: Instant,
        codec: Codec,
        mut packet: Packet,
    ) -> Option<Packet> {
        let sequence = packet.sequence_number.wrapping_add(self.offset.sequence);
        let ahead = sequence.wrapping_sub(self.newest.sequence) as i16;
        if ahead <= 0 && ahead.unsigned_abs() >= self.valid {
            return None;
        }
        let ids = Vp8Ids::find(codec, &packet.payload);
        let (picture, base_picture) = ids.read(&packet.payload);
        let numbers = Numbers {
            sequence,
            timestamp: packet.timestamp.wrapping_add(self.offset.timestamp),
            picture: picture.wrapping_add(self.offset.picture),
            base_picture: base_picture.wrapping_add(self.offset.base_picture),
        };
        if ahead > 0 {
            self.valid = self.valid.saturating_add(ahead.unsigned_abs()).min(MAX_LATENESS);
            self.newest.sequence = sequence;
            if !packet.payload.is_empty() {
                (self.newest, self.newest_at) = (numbers, Some(now));
            }
        }
        (packet.sequence_number, packet.timestamp) = (sequence, numbers.timestamp);
        if ids.picture.is_some() || ids.base_picture.is_some() {
            let mut payload = packet.payload.to_vec();
            ids.write(&mut payload, numbers);
            packet.payload = payload.into();
        }
        Some(packet)
    }
}

/// Where a VP8 payload descriptor keeps PictureID and TL0PICIDX (RFC 7741, section 4.2).
#[derive(Default)]
struct Vp8Ids {
    /// Whether it has 15 bits rather than 7. It starts at the third byte.
    picture: Option<bool>,
    base_picture: Option<usize>,
}

impl Vp8Ids {
    fn find(codec: Codec, payload: &[u8]) -> Self {
        match *payload {
            [first, flags, third, _, _, ..] if codec == Codec::Vp8 && first & 0x80 != 0 => {
                let picture = (flags & 0x80 != 0).then_some(third & 0x80 != 0);
                let after = 2 + picture.map_or(0, |long| 1 + usize::from(long));
                Self { picture, base_picture: (flags & 0x40 != 0).then_some(after) }
            }
            _ => Self::default(),
        }
    }

    fn read(&self, payload: &[u8]) -> (u16, u8) {
        let picture = self.picture.map_or(0, |long| match long {
            true => u16::from_be_bytes([payload[2] & 0x7F, payload[3]]),
            false => payload[2].into(),
        });
        (picture, self.base_picture.map_or(0, |at| payload[at]))
    }

    fn write(&self, payload: &mut [u8], numbers: Numbers) {
        match self.picture {
            Some(true) => payload[2..4].copy_from_slice(&(numbers.picture | 0x8000).to_be_bytes()),
            Some(false) => payload[2] = numbers.picture as u8 & 0x7F,
            None => {}
        }
        if let Some(at) = self.base_picture {
            payload[at] = numbers.base_picture;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn vp8(sequence: u16, timestamp: u32, picture: u16, base: u8) -> Packet {
        let [high, low] = (picture | 0x8000).to_be_bytes();
        Packet::new(sequence, timestamp, true, vec![0x90, 0xC0, high, low, base, 0, 0, 0].into())
    }

    #[test]
    fn all_numbers_run_on_across_a_switch_and_late_packets_keep_their_places() {
        let (start, mut splice, mut out) = (Instant::now(), Splice::default(), Vec::new());
        for (millis, switch, packet) in [
            (0, true, vp8(65535, 500, 0x7FFF, 255)),
            (30, false, vp8(1, 3500, 1, 0)),
            (40, false, vp8(0, 2000, 0, 0)),
            (130, true, vp8(700, 9_000_000, 50, 9)),
            (135, false, vp8(699, 8_997_000, 49, 9)),
            (160, false, vp8(701, 9_003_000, 51, 10)),
        ] {
            let now = start + Duration::from_millis(millis);
            if switch {
                splice.switch(now, Codec::Vp8, &packet);
            }
            out.extend(splice.rewrite(now, Codec::Vp8, packet).map(|packet| {
                let ids = Vp8Ids::find(Codec::Vp8, &packet.payload).read(&packet.payload);
                (packet.sequence_number, packet.timestamp, ids)
            }));
        }
        assert_eq!(
            out,
            [
                (1, 1, (1, 1)),
                (3, 3001, (3, 2)),
                (2, 1501, (2, 2)),
                (4, 12_001, (4, 3)),
                (5, 15_001, (5, 4))
            ]
        );
    }
}
