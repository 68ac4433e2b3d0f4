//! A flow's packets, from the application's write to their numbers on the wire.

use std::time::Instant;

use fse_core::{DataSize, Path};

use super::Flow;
use super::queue::Queued;
use super::sequence::{Shifts, Written};
use crate::engine::RtpPacket;
use crate::engine::history::{Fate, History, Record, RecordId};

#[derive(Debug, Default)]
pub(super) struct Streams {
    written: Written,
    shifts: Shifts,
    /// Probes share the RTX stream with repairs, so all of it is numbered here.
    next_rtx: u16,
    newest_written: u32,
    /// The timestamp of the newest media packet sent, and whether it ended its frame.
    newest_sent: Option<(u32, bool)>,
    repaired_last: bool,
}

/// What a packet that was written is to its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Intake {
    New,
    /// New, and the flow was idle.
    Waking,
    Repair,
    /// The flow is paused.
    Unwanted,
}

/// Where a departure is recorded.
pub(in crate::engine) struct Ledger<'a> {
    pub(in crate::engine) now: Instant,
    pub(in crate::engine) history: &'a mut History,
    pub(in crate::engine) lane: u32,
    pub(in crate::engine) lane_total: &'a mut DataSize,
}

impl Ledger<'_> {
    #[inline]
    fn record(&mut self, packet: &impl RtpPacket, numbered: bool) -> RecordId {
        let size = packet.wire_size();
        *self.lane_total += size;
        self.history.push(Record {
            sent: self.now,
            lane_total: *self.lane_total,
            lane: self.lane,
            size: u16::try_from(size.as_bytes()).unwrap_or(u16::MAX),
            ssrc: packet.ssrc(),
            sequence: packet.sequence(),
            number: self.history.next_number(),
            numbered,
            fate: Fate::Unreported,
            repeated: false,
            ecn: false,
        })
    }
}

impl<P: RtpPacket> Flow<P> {
    /// Notes a packet that was written. [`hold`](Self::hold) or [`send`](Self::send) must follow.
    #[inline]
    pub(in crate::engine) fn admit(&mut self, now: Instant, packet: &P) -> Intake {
        let is_media = packet.ssrc() == self.track.media.ssrc;
        let is_fec = Some(packet.ssrc()) == self.track.fec_ssrc;
        if is_media && self.streams.written.restarts_at(packet.sequence(), packet.timestamp()) {
            self.streams.shifts.restart();
        }
        if !is_fec && (!is_media || self.streams.written.is_repeat(packet.sequence())) {
            return Intake::Repair;
        }
        if self.paused {
            return Intake::Unwanted;
        }
        let woke = self.wake(now);
        if is_media {
            self.streams.newest_written = packet.timestamp();
            self.usage.on_offered(DataSize::bytes(packet.payload().len() as u64));
        }
        if woke { Intake::Waking } else { Intake::New }
    }

    /// Queues the packet, or counts it as dropped.
    pub(in crate::engine) fn hold(
        &mut self,
        now: Instant,
        packet: P,
        intake: Intake,
        history: &mut History,
        path: &Path,
    ) {
        match intake {
            Intake::New | Intake::Waking => self.queue.push(Queued {
                size: packet.wire_size(),
                packet,
                since: now,
                frame: self.streams.newest_written,
            }),
            Intake::Unwanted => self.queue.dropped += 1,
            Intake::Repair => {
                let sequence = match packet.ssrc() == self.track.media.ssrc {
                    true => Some(packet.sequence()),
                    false => packet.payload().first_chunk().copied().map(u16::from_be_bytes),
                };
                history.update_streams();
                let original = sequence.filter(|_| !self.paused).and_then(|sequence| {
                    history
                        .stream(self.track.media.ssrc)?
                        .get(self.streams.shifts.to_wire(sequence))
                });
                self.repairs.offer(now, packet, original, history, path);
            }
        }
    }

    /// Whether a new packet could leave at once, as far as this flow is concerned. If so, it must.
    pub(in crate::engine) fn try_bypass_queue(&mut self, now: Instant) -> bool {
        self.clock.is_ready(now)
            && self.repairs.is_empty()
            && self.queue.try_bypass(self.streams.newest_written)
    }

    pub(in crate::engine) fn has_packets(&self) -> bool {
        !self.queue.is_empty() || !self.repairs.is_empty()
    }

    /// The next packet, numbered and recorded. Repairs go first, but take at most every other turn.
    pub(in crate::engine) fn next_packet(&mut self, ledger: &mut Ledger<'_>) -> Option<P> {
        let repair_turn = !std::mem::take(&mut self.streams.repaired_last) || self.queue.is_empty();
        let before = *ledger.lane_total;
        if repair_turn && let Some(repair) = self.next_repair(ledger) {
            self.on_sent(0, *ledger.lane_total - before);
            return Some(repair);
        }
        let mut packet = self.queue.pop()?;
        self.send(&mut packet, ledger);
        Some(packet)
    }

    /// Numbers and records a packet that is not a repair.
    #[inline]
    pub(in crate::engine) fn send(&mut self, packet: &mut P, ledger: &mut Ledger<'_>) {
        let (before, mut payload) = (*ledger.lane_total, 0);
        if packet.ssrc() == self.track.media.ssrc {
            if self.streams.shifts.on_sent(packet.sequence()) {
                self.streams.newest_sent = Some((packet.timestamp(), packet.marker()));
            }
            packet.set_sequence(self.streams.shifts.to_wire(packet.sequence()));
            payload = packet.payload().len();
        }
        self.number(packet, ledger);
        self.on_sent(payload, *ledger.lane_total - before);
    }

    fn on_sent(&mut self, payload: usize, size: DataSize) {
        self.sent += 1;
        self.usage.on_sent(DataSize::bytes(payload as u64), size);
    }

    fn next_repair(&mut self, ledger: &mut Ledger<'_>) -> Option<P> {
        let repair = self.repairs.pop(ledger.now, ledger.history)?;
        let mut packet = repair.packet;
        if packet.ssrc() == self.track.media.ssrc {
            packet.set_sequence(self.streams.shifts.to_wire(packet.sequence()));
            if let Some(rtx) = self.track.rtx {
                packet.wrap(rtx);
            }
        }
        let witness = if self.track.rtx.is_some() {
            packet.set_sequence(self.streams.take_rtx_sequence());
            self.number(&mut packet, ledger)
        } else {
            // SRTP uses the original's nonce again, which is safe only for the very same bytes.
            // A receiver that has the original discards the copy unseen, and that is no loss.
            let original = ledger.history.get_mut(repair.original)?;
            original.repeated = true;
            if let Some(extension) = self.track.extension.filter(|_| original.numbered) {
                packet.set_transport_number(extension, original.number);
            }
            let copy = ledger.record(&packet, false);
            ledger.history.get_mut(copy)?.repeated = true;
            repair.original
        };
        self.repairs.on_sent(ledger.now, repair.original, witness, ledger.history);
        self.streams.repaired_last = true;
        Some(packet)
    }

    pub(in crate::engine) fn has_sent(&self) -> bool {
        self.streams.newest_sent.is_some()
    }

    /// Without RTX, padding needs a video stream that has begun, and no FEC, which protects the
    /// application's sequence numbers.
    pub(in crate::engine) fn can_ever_pad(&self) -> bool {
        self.track.rtx.is_some()
            || (self.has_sent() && !self.track.audio && self.track.fec_ssrc.is_none())
    }

    /// On the media stream, padding goes only between frames. The rest of a frame that
    /// suspension has cut off is not coming.
    pub(in crate::engine) fn can_pad(&self) -> bool {
        let between_frames = self.streams.newest_sent.is_some_and(|(_, ended)| ended)
            || (self.suspended && self.queue.is_empty());
        self.can_ever_pad() && (self.track.rtx.is_some() || between_frames)
    }

    pub(in crate::engine) fn next_padding(
        &mut self,
        len: usize,
        ledger: &mut Ledger<'_>,
    ) -> Option<P> {
        let timestamp = self.streams.newest_sent.map_or(0, |(timestamp, _)| timestamp);
        let (stream, sequence) = match self.track.rtx {
            Some(rtx) => (rtx, self.streams.take_rtx_sequence()),
            None => (self.track.media, self.streams.shifts.insert_padding()?),
        };
        let mut packet = P::padding(stream, timestamp, len);
        packet.set_sequence(sequence);
        self.number(&mut packet, ledger);
        Some(packet)
    }

    #[inline]
    fn number(&mut self, packet: &mut P, ledger: &mut Ledger<'_>) -> RecordId {
        let number = ledger.history.next_number();
        let numbered = self
            .track
            .extension
            .is_some_and(|extension| packet.set_transport_number(extension, number));
        ledger.record(packet, numbered)
    }

    /// A stack's responder keeps packets for much longer. A repeat of one that is forgotten here
    /// could pass for new media, and leave under a number that SRTP has used.
    pub(in crate::engine) fn translate_nack(
        &self,
        lost: impl Iterator<Item = u16>,
        history: &History,
    ) -> Vec<u16> {
        let sent = history.stream(self.track.media.ssrc);
        let mut known: Vec<_> =
            lost.filter_map(|wire| Some((sent?.position(wire)?, wire))).collect();
        known.sort_unstable();
        known.dedup();
        known.into_iter().filter_map(|(_, wire)| self.streams.shifts.to_application(wire)).collect()
    }
}

/// What must outlive a flow: SRTP forbids using a stream's numbers again, should its SSRC return.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Numbering {
    next_rtx: u16,
    offset: u16,
}

impl<P> Flow<P> {
    pub(in crate::engine) fn numbering(&self) -> Numbering {
        Numbering { next_rtx: self.streams.next_rtx, offset: self.streams.shifts.offset() }
    }

    pub(in crate::engine) fn resume_numbering(&mut self, numbering: Numbering) {
        (self.streams.next_rtx, self.streams.shifts) =
            (numbering.next_rtx, Shifts::starting_at(numbering.offset));
    }
}

impl Streams {
    fn take_rtx_sequence(&mut self) -> u16 {
        self.next_rtx = self.next_rtx.wrapping_add(1);
        self.next_rtx
    }
}
