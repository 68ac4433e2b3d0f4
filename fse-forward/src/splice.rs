//! Joins the selected frames of several streams into one, whose sequence numbers, timestamps and
//! picture ids run on without a break.
//!
//! A packet that is missing on the way from the publisher keeps its number, so that it can still be
//! forwarded when it is repaired. If it then turns out not to be selected, an empty packet takes
//! its place, or the viewer would wait for it.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use bytes::Bytes;
use fse_interceptor::Step;

use crate::arrival::MAX_LAYERS;
use crate::order::WINDOW;
use crate::selection::includes;
use crate::{Arrival, Codec, Packet};

const MAX_GAPS: usize = 128;

/// The numbers of a frame, or what is added to them.
#[derive(Clone, Copy, Debug, Default)]
struct Numbers {
    timestamp: u32,
    picture: u16,
    base: u8,
    /// The dependency descriptor's frame number.
    frame: u16,
}

/// Packets that have not come.
#[derive(Debug)]
struct Gap {
    indices: Range<i64>,
    /// The outgoing number of the first.
    sequence: u16,
    offset: Numbers,
    /// The step before the gap, and the step of the picture that follows it, with its timestamp.
    before: Step,
    after: (Step, u32),
}

/// The stream's newest packet with a payload.
#[derive(Clone, Copy, Debug)]
struct Previous {
    timestamp: u32,
    layer: usize,
    step: Step,
    /// It was left out, and its frame has more packets.
    in_dropped_frame: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Splice {
    /// The newest outgoing sequence number, and the newest frame with the time that it began.
    sequence: u16,
    newest: Option<(Numbers, Instant)>,
    offset: Numbers,
    /// The newest index of the present stream.
    index: i64,
    previous: Option<Previous>,
    gaps: VecDeque<Gap>,
}

impl Splice {
    /// Makes `first`, of any stream, follow the newest packet.
    pub(crate) fn switch(&mut self, now: Instant, codec: Codec, first: &Arrival) {
        (self.index, self.previous) = (first.index - 1, None);
        self.gaps.clear();
        let Some((newest, at)) = self.newest else {
            self.sequence = first.packet.sequence_number.wrapping_sub(1);
            return;
        };
        let elapsed = now.saturating_duration_since(at).as_secs_f64();
        let ticks = ((elapsed * f64::from(codec.clock_rate())).round() as u64).max(1) as u32;
        let (picture, base) = first.role.ids.read(&first.packet.payload);
        self.offset = Numbers {
            timestamp: newest.timestamp.wrapping_add(ticks).wrapping_sub(first.packet.timestamp),
            picture: newest.picture.wrapping_add(1).wrapping_sub(picture),
            base: newest.base.wrapping_add(1).wrapping_sub(base),
            // The newest picture may have had a frame in each spatial layer.
            frame: newest
                .frame
                .wrapping_add(MAX_LAYERS as u16)
                .wrapping_sub(frame_number(&first.packet)),
        };
        // After a long pause the new timestamp may not look later than the last.
        self.newest = Some((
            Numbers {
                timestamp: first
                    .packet
                    .timestamp
                    .wrapping_add(self.offset.timestamp)
                    .wrapping_sub(1),
                ..newest
            },
            at,
        ));
    }

    /// Takes each packet of the present stream. Returns what a subscriber at `step` gets for it.
    pub(crate) fn pass(
        &mut self,
        now: Instant,
        codec: Codec,
        arrival: &Arrival,
        step: Step,
    ) -> Option<Packet> {
        if arrival.late {
            return self.fill_gap(now, arrival);
        }
        let (Arrival { role, packet, .. }, is_media) =
            (arrival, !arrival.packet.payload.is_empty());
        let keep = is_media && includes(step, role);
        self.note_gap(arrival, step, is_media && !keep);
        if is_media {
            let (timestamp, in_dropped_frame) = (packet.timestamp, !keep && !role.ends);
            let previous = self.previous.replace(Previous {
                timestamp,
                layer: role.layer,
                step,
                in_dropped_frame,
            });
            // A VP8 receiver waits for a picture id that is missing. VP9's references count on
            // the gaps.
            if !keep && codec == Codec::Vp8 && previous.is_none_or(|it| it.timestamp != timestamp) {
                self.offset.picture = self.offset.picture.wrapping_sub(1);
            }
        }
        if !keep {
            return None;
        }
        self.sequence = self.sequence.wrapping_add(1);
        Some(self.emit(now, rewrite(arrival, self.sequence, self.offset, step)))
    }

    fn emit(&mut self, now: Instant, (packet, numbers): (Packet, Numbers)) -> Packet {
        let is_later = |old: Numbers| numbers.timestamp.wrapping_sub(old.timestamp) as i32 > 0;
        if self.newest.is_none_or(|(old, _)| is_later(old)) {
            self.newest = Some((numbers, now));
        }
        packet
    }

    /// Keeps numbers for the packets that this one has overtaken, unless they can only be of frames
    /// that are left out.
    fn note_gap(&mut self, arrival: &Arrival, step: Step, dropped: bool) {
        let indices = std::mem::replace(&mut self.index, arrival.index) + 1..arrival.index;
        let (missing, timestamp) = (indices.end - indices.start, arrival.packet.timestamp);
        let unfinished = self.previous.filter(|it| it.in_dropped_frame);
        let same_frame = unfinished.is_some_and(|it| {
            dropped && (it.timestamp, it.layer) == (timestamp, arrival.role.layer)
        });
        let known = i64::from(unfinished.is_some()) + i64::from(dropped && !arrival.role.starts);
        if let Some(previous) = self.previous.as_mut().filter(|_| missing > 0) {
            // The dropped frame's missing end explains this gap, so it cannot explain the next.
            previous.in_dropped_frame = false;
        }
        if same_frame || missing <= known {
            return;
        }
        while self.gaps.len() >= MAX_GAPS
            || self.gaps.front().is_some_and(|it| arrival.index - it.indices.end > WINDOW as i64)
        {
            self.gaps.pop_front();
        }
        let (sequence, before) =
            (self.sequence.wrapping_add(1), self.previous.map_or(step, |it| it.step));
        self.gaps.push_back(Gap {
            indices,
            sequence,
            offset: self.offset,
            before,
            after: (step, timestamp),
        });
        self.sequence = self.sequence.wrapping_add(missing as u16);
    }

    fn fill_gap(&mut self, now: Instant, arrival: &Arrival) -> Option<Packet> {
        let gap = self.gaps.iter().rfind(|gap| gap.indices.contains(&arrival.index))?;
        let sequence = gap.sequence.wrapping_add((arrival.index - gap.indices.start) as u16);
        let step = if arrival.packet.timestamp == gap.after.1 { gap.after.0 } else { gap.before };
        Some(match !arrival.packet.payload.is_empty() && includes(step, &arrival.role) {
            true => self.emit(now, rewrite(arrival, sequence, gap.offset, step)),
            false => Packet::new(sequence, self.newest?.0.timestamp, false, Bytes::new()),
        })
    }
}

fn rewrite(arrival: &Arrival, sequence: u16, offset: Numbers, step: Step) -> (Packet, Numbers) {
    let Arrival { role, packet, .. } = arrival;
    let old = role.ids.read(&packet.payload);
    let numbers = Numbers {
        timestamp: packet.timestamp.wrapping_add(offset.timestamp),
        picture: old.0.wrapping_add(offset.picture),
        base: old.1.wrapping_add(offset.base),
        frame: frame_number(packet).wrapping_add(offset.frame),
    };
    let new = (numbers.picture, numbers.base);
    let payload = if role.ids == Default::default() || new == old {
        packet.payload.clone()
    } else {
        let mut payload = packet.payload.to_vec();
        role.ids.write(&mut payload, new);
        payload.into()
    };
    // Without the upper spatial layers, the picture ends earlier.
    let marker = packet.marker || (role.ends && role.layer == step.layer);
    let dependency_descriptor = packet.dependency_descriptor.as_ref().map(|old| match &old[..] {
        [first, _, _, rest @ ..] if offset.frame != 0 => {
            [&[*first], &numbers.frame.to_be_bytes()[..], rest].concat().into()
        }
        _ => old.clone(),
    });
    let packet = Packet::new(sequence, numbers.timestamp, marker, payload);
    (Packet { dependency_descriptor, ..packet }, numbers)
}

/// Zero without a dependency descriptor.
fn frame_number(packet: &Packet) -> u16 {
    match packet.dependency_descriptor.as_deref() {
        Some(&[_, high, low, ..]) => u16::from_be_bytes([high, low]),
        _ => 0,
    }
}
