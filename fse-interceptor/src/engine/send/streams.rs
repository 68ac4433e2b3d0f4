//! A track's media, RTX and FEC streams: gives each packet its numbers on the wire, and records it.

use std::time::Instant;

use fse_core::DataSize;

use super::names::Names;
use super::renumber::Renumbering;
use super::written::Written;
use crate::api::traffic_class::TrafficClass;
use crate::engine::feedback::{Deliveries, Fate, History, Record, RecordId};
use crate::engine::packet::{RtpPacket, Stream, TRANSPORT_OVERHEAD, Track};

/// Where departures are recorded for the feedback stage.
pub(crate) struct Ledger<'a> {
    pub(crate) now: Instant,
    pub(crate) history: &'a mut History,
    pub(crate) pipeline: u32,
    pub(crate) deliveries: &'a mut Deliveries,
}

impl Ledger<'_> {
    #[inline]
    fn record(&mut self, packet: &impl RtpPacket, numbered: bool, is_padding: bool) -> RecordId {
        let size = packet.wire_size();
        self.history.push(Record {
            sent: self.now,
            total_sent: self.deliveries.on_sent(size),
            pipeline: self.pipeline,
            size: u16::try_from(size.as_bytes()).unwrap_or(u16::MAX),
            ssrc: packet.ssrc(),
            sequence: packet.sequence(),
            timestamp: packet.timestamp(),
            is_padding,
            number: self.history.next_number(),
            numbered,
            fate: Fate::Unreported,
            repeated: false,
            class: TrafficClass::default(),
        })
    }

    /// How much has been recorded since the total was `before`.
    #[inline]
    pub(super) fn since(&self, before: DataSize) -> DataSize {
        self.deliveries.sent() - before
    }
}

/// Where a flow's sequence numbers stand: the next for media, and the last for RTX and FEC.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Numbering {
    pub(super) media: Option<u16>,
    pub(super) rtx: u16,
    pub(super) fec: u16,
}

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Streams {
    pub(super) track: Track,
    /// The timestamp of the newest media packet sent, and whether it ended its frame.
    newest_sent: Option<(u32, bool)>,
    pub(super) written: Written,
    pub(super) numbers: Renumbering,
    /// Probes share the RTX stream with repairs, so all of it is numbered here.
    last_rtx: u16,
    last_fec: u16,
    /// The order in the history of the first media packet since the track was negotiated.
    first: Option<u64>,
    /// Set once video has left with a payload type other than the negotiated one: the latest type,
    /// and since when.
    retyped: Option<Box<(u8, Instant)>>,
    /// Set for an encoding of a simulcast track.
    pub(super) names: Option<Box<Names>>,
}

impl Streams {
    pub(super) fn new(track: Track, numbering: Numbering) -> Self {
        let mut numbers = Renumbering::default();
        numbering.media.into_iter().for_each(|next| numbers.start_at(next));
        Self { track, numbers, last_rtx: numbering.rtx, last_fec: numbering.fec, ..Self::default() }
    }

    pub(super) fn numbering(&self) -> Numbering {
        Numbering { media: self.numbers.next, rtx: self.last_rtx, fec: self.last_fec }
    }

    pub(super) fn renegotiate(&mut self, track: Track) {
        if track != self.track {
            (self.track, self.first, self.retyped) = (track, None, None);
        }
    }

    /// The media stream, with the payload type of its last packet.
    fn media(&self) -> Stream {
        let media = self.track.media;
        self.retyped.as_ref().map_or(media, |it| Stream { payload_type: it.0, ..media })
    }

    /// The stream for repairs and padding. A receiver gives each RTX packet the negotiated media
    /// type, and the stacks tell the RTX type of no other, so a track that has sent another
    /// type goes without until it is renegotiated.
    pub(super) fn rtx(&self) -> Option<Stream> {
        self.track.rtx.filter(|_| self.retyped.is_none())
    }

    /// Whether only the engine's own copies can answer a NACK.
    #[inline]
    pub(super) fn needs_copies(&self) -> bool {
        self.track.needs_copies || self.rtx() != self.track.rtx
    }

    pub(super) fn has_sent(&self) -> bool {
        self.newest_sent.is_some()
    }

    pub(super) fn is_between_frames(&self) -> bool {
        self.newest_sent.is_some_and(|(_, ended)| ended)
    }

    /// Sends a media packet for the first time. `dropped` is the highest index that was dropped.
    /// Returns `None` for a late packet whose number has been given to another.
    #[inline]
    pub(super) fn send_media(
        &mut self,
        packet: &mut impl RtpPacket,
        (index, dropped): (u64, u64),
        ledger: &mut Ledger<'_>,
    ) -> Option<RecordId> {
        let mid_frame = !self.track.audio && self.newest_sent.is_some_and(|(_, ended)| !ended);
        if self.numbers.is_newest(index) {
            self.newest_sent = Some((packet.timestamp(), packet.marker()));
        }
        packet.set_sequence(self.numbers.assign(index, dropped, mid_frame)?);
        if packet.payload_type() != self.media().payload_type && !self.track.audio {
            self.retyped = Some(Box::new((packet.payload_type(), ledger.now)));
        }
        let id = self.record(packet, false, ledger);
        if self.first.is_none() {
            self.first = Some(ledger.history.order(id));
            self.names = Names::read(packet, self.track.names).map(Box::new).or(self.names.take());
        }
        Some(id)
    }

    /// Sends a FEC packet. It gets no transport number: a receiver whose decoder takes it before
    /// the feedback is made, as the stack's does, would report it lost.
    pub(super) fn send_fec(&mut self, packet: &mut impl RtpPacket, ledger: &mut Ledger<'_>) {
        self.last_fec = self.last_fec.wrapping_add(1);
        packet.set_sequence(self.last_fec);
        ledger.record(packet, false, false);
    }

    /// Sends a packet again, on the RTX stream if there is one. Without one, it must be the
    /// engine's own copy. Returns the record whose fate will tell whether the repair arrived.
    pub(super) fn send_repair(
        &mut self,
        packet: &mut impl RtpPacket,
        original: RecordId,
        ledger: &mut Ledger<'_>,
    ) -> Option<RecordId> {
        let number = ledger.history.get(original)?.sequence;
        if packet.ssrc() == self.track.media.ssrc {
            packet.set_sequence(number);
            if let Some(rtx) = self.rtx() {
                packet.wrap(rtx);
            }
        } else {
            packet.set_original_sequence(number);
        }
        if packet.ssrc() != self.track.media.ssrc {
            packet.set_sequence(self.take_rtx_sequence());
            self.name(packet);
            return Some(self.record(packet, false, ledger));
        }
        // SRTP uses the original's nonce again, which is safe only for the very same bytes, so the
        // copy keeps the original's transport number too. A renegotiation may have changed them.
        self.first.filter(|&first| ledger.history.order(original) >= first)?;
        ledger.history.update_streams();
        let record = ledger.history.get_mut(original)?;
        record.repeated = true;
        if let Some(extension) = self.track.extension.filter(|_| record.numbered) {
            packet.set_transport_number(extension, record.number);
        }
        let copy = ledger.record(packet, false, false);
        ledger.history.get_mut(copy)?.repeated = true;
        Some(original)
    }

    pub(super) fn send_padding<P: RtpPacket>(
        &mut self,
        len: usize,
        ledger: &mut Ledger<'_>,
    ) -> Option<P> {
        let timestamp = self.newest_sent.map_or(0, |(timestamp, _)| timestamp);
        let (stream, sequence) = match self.rtx() {
            Some(rtx) => (rtx, self.take_rtx_sequence()),
            None => (self.media(), self.numbers.take_for_padding()?),
        };
        let mut packet = P::padding(stream, timestamp, len);
        packet.set_sequence(sequence);
        self.name(&mut packet);
        self.record(&mut packet, true, ledger);
        Some(packet)
    }

    /// The same packet once more, if this is the record of padding.
    pub(super) fn copy_of_padding<P: RtpPacket>(&self, record: &Record) -> Option<P> {
        let len = usize::from(record.size).checked_sub(TRANSPORT_OVERHEAD)?;
        // Padding from before the type changed would leave with other bytes under its old nonce.
        let is_same =
            record.is_padding && self.retyped.as_ref().is_none_or(|it| record.sent > it.1);
        let mut copy = is_same.then(|| P::padding(self.media(), record.timestamp, len))?;
        self.name(&mut copy);
        Some(copy)
    }

    fn name(&self, packet: &mut impl RtpPacket) {
        if let Some(names) = &self.names {
            names.write(packet, self.track.names, packet.ssrc() != self.track.media.ssrc);
        }
    }

    /// The stream for our own FEC. A receiver could not place one beside a simulcast encoding.
    pub(super) fn own_fec(&self) -> Option<Stream> {
        self.track.fec.filter(|_| self.names.is_none())
    }

    /// The record of the packet that the application has written again, as it was or as RTX.
    pub(super) fn original_of(
        &self,
        repair: &impl RtpPacket,
        history: &History,
    ) -> Option<RecordId> {
        let sequence = match repair.ssrc() == self.track.media.ssrc {
            true => repair.sequence(),
            false => repair.original_sequence()?,
        };
        let id = self.record_of(sequence, history)?;
        (history.get(id)?.timestamp == repair.timestamp()).then_some(id)
    }

    /// The record of the packet with this sequence number of the application's.
    pub(super) fn record_of(&self, sequence: u16, history: &History) -> Option<RecordId> {
        let number = self.numbers.find(self.written.index_of(sequence)?)?;
        history.stream(self.track.media.ssrc)?.get(number)
    }

    /// The application's sequence number for a number on the wire, unless its source has restarted.
    pub(super) fn to_application(&self, number: u16) -> Option<u16> {
        let index = self.numbers.index_of(number)?;
        (self.written.index_of(index as u16) == Some(index)).then_some(index as u16)
    }

    /// Gives the packet its transport number, and records it.
    #[inline]
    fn record(
        &self,
        packet: &mut impl RtpPacket,
        is_padding: bool,
        ledger: &mut Ledger<'_>,
    ) -> RecordId {
        let (number, extension) = (ledger.history.next_number(), self.track.extension);
        let numbered = extension.is_some_and(|id| packet.set_transport_number(id, number));
        ledger.record(packet, numbered, is_padding)
    }

    fn take_rtx_sequence(&mut self) -> u16 {
        self.last_rtx = self.last_rtx.wrapping_add(1);
        self.last_rtx
    }
}
