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
use fse_interceptor::{CaptureClock, Step};

use crate::clock::shifted;
use crate::codec::Renumbering;
use crate::order::WINDOW;
use crate::role::MAX_LAYERS;
use crate::selection::includes;
use crate::{Arrival, Codec, Packet};

const MAX_GAPS: usize = 128;
/// In seconds: how far the sender reports may put a switch from where the packets' arrival does.
const MAX_CORRECTION: f64 = 2.0;

/// The numbers of a frame, or what is added to them.
#[derive(Clone, Copy, Debug, Default)]
struct Numbers {
    timestamp: u32,
    picture: u16,
    base: u8,
    /// The dependency descriptor's frame number, and its first template id that is not in use.
    frame: u16,
    templates: usize,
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
    /// Whether the present stream has spatial layers.
    is_svc: bool,
    /// The capture times of the outgoing timestamps.
    pub(crate) clock: Option<CaptureClock>,
}

impl Splice {
    /// Makes `first`, of any stream, follow the newest packet.
    pub(crate) fn switch(&mut self, now: Instant, codec: Codec, is_svc: bool, first: &Arrival) {
        (self.index, self.previous, self.is_svc) = (first.index - 1, None, is_svc);
        self.gaps.clear();
        let Some((newest, at)) = self.newest else {
            self.sequence = first.packet.sequence_number.wrapping_sub(1);
            return;
        };
        let rate = f64::from(codec.clock_rate());
        let ticks = (now.saturating_duration_since(at).as_secs_f64() * rate).round() as i64;
        // The layers' frames take different times to get here, so their capture times are better.
        let correction = self.clock.zip(first.clock).and_then(|(ours, theirs)| {
            let since_report = first.packet.timestamp.wrapping_sub(theirs.timestamp) as i32;
            let exact =
                ours.timestamp_at(shifted(theirs.captured, f64::from(since_report) / rate)?);
            let correction = exact.wrapping_sub(newest.timestamp).wrapping_sub(ticks as u32) as i32;
            (f64::from(correction).abs() < MAX_CORRECTION * rate).then_some(correction)
        });
        let ticks = (ticks + i64::from(correction.unwrap_or(0))).max(1) as u32;
        let described = first.described.as_ref();
        let (picture, base) = first.role.ids.read(&first.packet.payload);
        self.offset = Numbers {
            timestamp: newest.timestamp.wrapping_add(ticks).wrapping_sub(first.packet.timestamp),
            picture: newest.picture.wrapping_add(1).wrapping_sub(picture),
            base: newest.base.wrapping_add(1).wrapping_sub(base),
            // The newest picture may have had a frame in each spatial layer.
            frame: newest
                .frame
                .wrapping_add(MAX_LAYERS as u16)
                .wrapping_sub(described.map_or(0, |it| it.frame_number)),
            templates: newest
                .templates
                .wrapping_sub(described.map_or(0, |it| it.template_ids().start))
                % 64,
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

    /// An empty packet that follows the newest one. `arrival` gives a new stream its first numbers.
    pub(crate) fn pad(&mut self, now: Instant, arrival: &Arrival) -> Packet {
        let Packet { sequence_number, timestamp, .. } = arrival.packet;
        if self.newest.is_none() {
            (self.sequence, self.clock) = (sequence_number, arrival.clock);
        }
        let (newest, _) =
            *self.newest.get_or_insert((Numbers { timestamp, ..Numbers::default() }, now));
        self.sequence = self.sequence.wrapping_add(1);
        Packet::new(self.sequence, newest.timestamp, true, Bytes::new())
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
        let shift = |it: CaptureClock| CaptureClock {
            timestamp: it.timestamp.wrapping_add(self.offset.timestamp),
            ..it
        };
        self.clock = arrival.clock.map(shift).or(self.clock);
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
        Some(self.emit(now, self.rewrite(arrival, self.sequence, self.offset, step)))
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
            true => self.emit(now, self.rewrite(arrival, sequence, gap.offset, step)),
            false => Packet::new(sequence, self.newest?.0.timestamp, false, Bytes::new()),
        })
    }

    fn rewrite(
        &self,
        arrival: &Arrival,
        sequence: u16,
        offset: Numbers,
        step: Step,
    ) -> (Packet, Numbers) {
        let Arrival { role, packet: old, described, .. } = arrival;
        let ids = role.ids.read(&old.payload);
        // A source without descriptors leaves their numbers where the last one left them.
        let last = self.newest.map(|(numbers, _)| numbers).unwrap_or_default();
        let numbers = Numbers {
            timestamp: old.timestamp.wrapping_add(offset.timestamp),
            picture: ids.0.wrapping_add(offset.picture),
            base: ids.1.wrapping_add(offset.base),
            frame: described
                .as_ref()
                .map_or(last.frame, |it| it.frame_number.wrapping_add(offset.frame)),
            templates: described
                .as_ref()
                .map_or(last.templates, |it| it.template_ids().end + offset.templates),
        };
        // Without the upper spatial layers, the picture ends earlier.
        let marker = old.marker || (role.ends && role.layer == step.layer);
        let mut packet = Packet::new(sequence, numbers.timestamp, marker, old.payload.clone());
        if role.ids != Default::default() && (numbers.picture, numbers.base) != ids {
            let mut payload = old.payload.to_vec();
            role.ids.write(&mut payload, (numbers.picture, numbers.base));
            packet.untouched = Some(std::mem::replace(&mut packet.payload, payload.into()));
        }
        let (frame_number, templates, is_svc) = (numbers.frame, offset.templates, self.is_svc);
        let descriptor = described.as_ref().zip(old.dependency_descriptor.as_ref());
        packet.dependency_descriptor = descriptor.map(|(it, old)| {
            it.rewrite(old, Renumbering { frame_number, templates, step, is_svc })
        });
        packet.extensions = old.extensions;
        (packet, numbers)
    }
}
