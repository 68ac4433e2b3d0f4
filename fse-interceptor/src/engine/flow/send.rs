//! A flow's packets, from the application's write to their numbers on the wire.

use std::time::Instant;

use fse_core::{DataSize, Path};

use super::Flow;
use super::queue::Queued;
use super::renumber::Renumbering;
use super::written::{Seen, Written};
use crate::engine::RtpPacket;
use crate::engine::history::{Fate, History, Record, RecordId};
use crate::engine::packet::TRANSPORT_OVERHEAD;

/// Where a payload holds a media sequence number: the original's in RTX (RFC 4588, section 4), and
/// the first protected one in FlexFEC draft 03.
const RTX_NUMBER_AT: usize = 0;
const FEC_NUMBER_AT: usize = 16;
const PADDING_DIGEST: u16 = 0;

#[derive(Debug, Default)]
pub(super) struct Streams {
    written: Written,
    pub(super) numbers: Renumbering,
    /// Probes share the RTX stream with repairs, so all of it is numbered here.
    next_rtx: u16,
    next_fec: Option<u16>,
    /// The index of the packet that was admitted last, or zero for FEC.
    admitted: u64,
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
    fn record(&mut self, packet: &impl RtpPacket, numbered: bool, digest: u16) -> RecordId {
        let size = packet.wire_size();
        *self.lane_total += size;
        self.history.push(Record {
            sent: self.now,
            lane_total: *self.lane_total,
            lane: self.lane,
            size: u16::try_from(size.as_bytes()).unwrap_or(u16::MAX),
            ssrc: packet.ssrc(),
            sequence: packet.sequence(),
            timestamp: packet.timestamp(),
            digest,
            number: self.history.next_number(),
            numbered,
            fate: Fate::Unreported,
            repeated: false,
            ecn: false,
        })
    }
}

impl<P: RtpPacket> Flow<P> {
    /// Notes a packet that was written. It must then be sent or passed to [`hold`](Self::hold).
    #[inline]
    pub(in crate::engine) fn admit(&mut self, now: Instant, packet: &P) -> Intake {
        self.streams.admitted = 0;
        if packet.ssrc() == self.track.media.ssrc {
            match self.streams.written.note(now, packet.sequence(), packet.timestamp()) {
                Seen::New(index) => self.streams.admitted = index,
                Seen::AfterBreak(index) => {
                    (self.streams.admitted, self.lost_for_good) = (index, true)
                }
                Seen::Repeat => return Intake::Repair,
            }
            self.streams.numbers.start_at(packet.sequence());
            self.frames.on_packet(now, packet.timestamp(), packet.wire_size());
        } else if Some(packet.ssrc()) != self.track.fec_ssrc {
            return Intake::Repair;
        }
        if self.paused {
            return Intake::Unwanted;
        }
        let woke = self.wake(now);
        if self.streams.admitted > 0 {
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
        let (frame, index) = (self.frames.timestamp, self.streams.admitted);
        match intake {
            Intake::New | Intake::Waking => self.queue.push(Queued {
                size: packet.wire_size(),
                packet,
                since: now,
                frame,
                index,
            }),
            Intake::Unwanted => self.queue.count_drop(frame, index),
            Intake::Repair => {
                history.update_streams();
                let original = self.original_of(&packet, history).filter(|_| !self.paused);
                self.repairs.offer(now, packet, original, history, path);
            }
        }
    }

    /// Without RTX a repeat takes its original's SRTP nonce, so it must not be a look-alike from a
    /// forwarder or a restarted source.
    #[inline]
    fn digest(&self, packet: &P) -> u16 {
        let digest = self.track.rtx.is_none().then(|| packet.digest(self.track.extension));
        digest.unwrap_or_default().max(PADDING_DIGEST + 1)
    }

    fn original_of(&self, repair: &P, history: &History) -> Option<RecordId> {
        let sequence = match repair.ssrc() == self.track.media.ssrc {
            true => repair.sequence(),
            false => repair.payload_number(RTX_NUMBER_AT)?,
        };
        let number = self.streams.numbers.find(self.streams.written.index_of(sequence)?)?;
        let id = history.stream(self.track.media.ssrc)?.get(number)?;
        let original = history.get(id)?;
        let same =
            original.timestamp == repair.timestamp() && original.digest == self.digest(repair);
        same.then_some(id)
    }

    /// Sends the packet that was just admitted, if nothing of this flow's holds it back.
    #[inline]
    pub(in crate::engine) fn try_send(&mut self, packet: &mut P, ledger: &mut Ledger<'_>) -> bool {
        let index = self.streams.admitted;
        self.clock.is_ready(ledger.now)
            && self.repairs.is_empty()
            && self.streams.numbers.is_newest(index)
            && index > 0
            && self.queue.try_bypass(self.frames.timestamp)
            && self.send(packet, index, ledger)
    }

    pub(in crate::engine) fn has_packets(&self) -> bool {
        !self.queue.is_empty() || !self.repairs.is_empty()
    }

    /// The next packet, numbered and recorded. Repairs go first, but take at most every other turn.
    pub(in crate::engine) fn next_packet(&mut self, ledger: &mut Ledger<'_>) -> Option<P> {
        let repair_turn = !std::mem::take(&mut self.streams.repaired_last) || self.queue.is_empty();
        let before = *ledger.lane_total;
        if repair_turn && let Some(repair) = self.next_repair(ledger) {
            if !repair.payload().is_empty() {
                self.repairs.sent += 1;
                self.on_sent(0, *ledger.lane_total - before);
            }
            return Some(repair);
        }
        let Queued { mut packet, index, .. } = self.queue.pop()?;
        let sent = self.send(&mut packet, index, ledger);
        self.unplaced += u64::from(!sent);
        sent.then_some(packet)
    }

    /// Numbers and records a packet that is not a repair. Returns false if the stream's numbers
    /// have no place for it.
    #[inline]
    fn send(&mut self, packet: &mut P, index: u64, ledger: &mut Ledger<'_>) -> bool {
        let is_media = index > 0;
        let placed = if is_media { self.place(packet, index) } else { self.place_fec(packet) };
        if placed.is_some() {
            let before = *ledger.lane_total;
            let digest = self.digest(packet);
            self.number(packet, digest, ledger);
            let payload = if is_media { packet.payload().len() } else { 0 };
            self.on_sent(payload, *ledger.lane_total - before);
        }
        placed.is_some()
    }

    #[inline]
    fn place(&mut self, packet: &mut P, index: u64) -> Option<()> {
        let streams = &mut self.streams;
        let mid_frame = !self.track.audio && streams.newest_sent.is_some_and(|(_, ended)| !ended);
        if streams.numbers.is_newest(index) {
            streams.newest_sent = Some((packet.timestamp(), packet.marker()));
        }
        packet.set_sequence(streams.numbers.assign(index, self.queue.last_dropped, mid_frame)?);
        Some(())
    }

    /// FEC names the packets that it protects by the first one's number and their distances.
    fn place_fec(&mut self, packet: &mut P) -> Option<()> {
        if let Some(first) = packet.payload_number(FEC_NUMBER_AT) {
            let index = self.streams.written.index_of(first)?;
            packet.set_payload_number(FEC_NUMBER_AT, self.streams.numbers.find_unbroken(index)?);
        }
        packet.set_sequence(self.streams.take_fec_sequence(packet.sequence()));
        Some(())
    }

    fn on_sent(&mut self, payload: usize, size: DataSize) {
        self.sent += 1;
        self.usage.on_sent(DataSize::bytes(payload as u64), size);
    }

    fn next_repair(&mut self, ledger: &mut Ledger<'_>) -> Option<P> {
        let repair = self.repairs.pop(ledger.now, ledger.history)?;
        let mut packet = repair.packet;
        let number = ledger.history.get(repair.original)?.sequence;
        if packet.ssrc() == self.track.media.ssrc {
            packet.set_sequence(number);
            if let Some(rtx) = self.track.rtx {
                packet.wrap(rtx);
            }
        } else {
            packet.set_payload_number(RTX_NUMBER_AT, number);
        }
        let witness = if self.track.rtx.is_some() {
            packet.set_sequence(self.streams.take_rtx_sequence());
            self.number(&mut packet, 1, ledger)
        } else {
            // SRTP uses the original's nonce again, which is safe only for the very same bytes.
            // A receiver that has the original discards the copy unseen, and that is no loss.
            let original = ledger.history.get_mut(repair.original)?;
            original.repeated = true;
            if let Some(extension) = self.track.extension.filter(|_| original.numbered) {
                packet.set_transport_number(extension, original.number);
            }
            let copy = ledger.record(&packet, false, 1);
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
            None => (self.track.media, self.streams.numbers.take_for_padding()?),
        };
        let mut packet = P::padding(stream, timestamp, len);
        packet.set_sequence(sequence);
        self.number(&mut packet, PADDING_DIGEST, ledger);
        Some(packet)
    }

    #[inline]
    fn number(&mut self, packet: &mut P, digest: u16, ledger: &mut Ledger<'_>) -> RecordId {
        let number = ledger.history.next_number();
        let numbered = self
            .track
            .extension
            .is_some_and(|extension| packet.set_transport_number(extension, number));
        ledger.record(packet, numbered, digest)
    }

    /// Returns the application's numbers for the lost packets that can still be repaired. Lost
    /// padding is sent again from here, or the receiver would wait for it as for a part of a frame.
    ///
    /// A stack's responder keeps packets for much longer than the history does.
    pub(in crate::engine) fn on_nack(
        &mut self,
        now: Instant,
        lost: impl Iterator<Item = u16>,
        history: &History,
        path: &Path,
    ) -> Vec<u16> {
        let Some(sent) = history.stream(self.track.media.ssrc) else { return Vec::new() };
        let mut known: Vec<_> =
            lost.filter_map(|number| Some((sent.position(number)?, number))).collect();
        known.sort_unstable();
        known.dedup();
        let mut sequences = Vec::new();
        for (_, number) in known {
            let id = sent.get(number);
            let record = id.and_then(|id| history.get(id));
            // Repairs from before a break in the stream would only delay its key frame.
            if record.is_some_and(|record| Some(record.sent) < self.key_frame_asked.1) {
                continue;
            }
            if let Some(padding) = record.filter(|record| record.digest == PADDING_DIGEST) {
                let len = usize::from(padding.size) - TRANSPORT_OVERHEAD;
                let packet = P::padding(self.track.media, padding.timestamp, len);
                self.repairs.offer(now, packet, id, history, path);
            } else if let Some(index) = self.streams.numbers.index_of(number)
                && self.streams.written.index_of(index as u16) == Some(index)
            {
                self.streams.written.expect_repeats();
                sequences.push(index as u16);
            }
        }
        sequences
    }
}

/// What must outlive a flow: SRTP forbids using a stream's numbers again, should its SSRC return.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Numbering {
    media: Option<u16>,
    rtx: u16,
    fec: Option<u16>,
}

impl<P> Flow<P> {
    pub(in crate::engine) fn numbering(&self) -> Numbering {
        let streams = &self.streams;
        Numbering { media: streams.numbers.next(), rtx: streams.next_rtx, fec: streams.next_fec }
    }

    pub(in crate::engine) fn resume_numbering(&mut self, numbering: Numbering) {
        (self.streams.next_rtx, self.streams.next_fec) = (numbering.rtx, numbering.fec);
        numbering.media.into_iter().for_each(|next| self.streams.numbers.start_at(next));
    }
}

impl Streams {
    fn take_rtx_sequence(&mut self) -> u16 {
        self.next_rtx = self.next_rtx.wrapping_add(1);
        self.next_rtx
    }

    fn take_fec_sequence(&mut self, written: u16) -> u16 {
        let number = self.next_fec.unwrap_or(written);
        self.next_fec = Some(number.wrapping_add(1));
        number
    }
}
