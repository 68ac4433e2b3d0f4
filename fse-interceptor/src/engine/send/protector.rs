//! Protection: FlexFEC parity packets, or repeats on the RTX stream where there is no FEC.
//!
//! Parity must cover the packets as they left, with their final numbers and header extensions. So
//! FEC that the application or the stack has computed only says which packets to cover.

use std::time::Instant;

use fse_core::DataSize;

use super::cover::Cover;
use super::flexfec::{self, MAX_COVERED};
use super::kept::Kept;
use super::streams::{Ledger, Streams};
use crate::engine::allocate::Scheme;
use crate::engine::feedback::{History, RecordId};
use crate::engine::packet::RtpPacket;

#[derive(Debug, Default)]
pub(super) struct Protector {
    pub(super) cover: Cover,
    /// For how many more media packets FEC from the application may come.
    expected: u8,
    /// The application has written FEC lately, which takes the place of ours.
    pub(super) follows_application: bool,
    /// All that it has sent, on the wire.
    pub(super) sent: DataSize,
}

impl Protector {
    /// Call when FEC has been negotiated. The application may write some for the first packets.
    pub(super) fn expect_fec(&mut self) {
        self.expected = MAX_COVERED;
    }

    /// Whether packets must be kept for FEC that the application may write.
    #[inline]
    pub(super) fn expects_fec(&self) -> bool {
        self.expected > 0
    }

    pub(super) fn on_media(&mut self, now: Instant, id: RecordId, scheme: Scheme) {
        self.expected = self.expected.saturating_sub(1);
        self.follows_application &= self.expects_fec();
        self.cover.add(now, id, scheme);
    }

    /// Takes the payload of a FEC packet that the application wrote. Returns whether any
    /// protection is now due.
    pub(super) fn on_fec(&mut self, payload: &[u8], streams: &Streams, history: &History) -> bool {
        (self.expected, self.follows_application) = (MAX_COVERED, true);
        let covered = flexfec::read(payload).map(|(covered, _)| covered).unwrap_or_default();
        let sent = covered.into_iter().filter_map(|sequence| streams.record_of(sequence, history));
        self.cover.push(sent.collect());
        self.cover.is_due()
    }

    /// Leaves out the packets that are due. Returns about how large they would have been.
    pub(super) fn skip(&mut self, history: &History) -> DataSize {
        let size = |&id: &RecordId| Some(DataSize::bytes(history.get(id)?.size.into()));
        let largest = |covered: Vec<RecordId>| covered.iter().filter_map(size).max();
        std::iter::from_fn(|| self.cover.pop()).filter_map(largest).sum()
    }

    /// Sends the next packet that is due.
    pub(super) fn next<P: RtpPacket>(
        &mut self,
        kept: &Kept<P>,
        streams: &mut Streams,
        ledger: &mut Ledger<'_>,
    ) -> Option<P> {
        let mut covered = self.cover.pop()?;
        covered.retain(|&id| kept.get(id, ledger.history).is_some());
        let first = kept.get(*covered.first()?, ledger.history)?;
        let fec = if self.follows_application { streams.track.fec } else { streams.own_fec() };
        let packet = if let Some(stream) = fec {
            // Chromium zeroes some header extensions before it recovers a packet. That is harmless
            // only if they are in the same places in all the packets of one parity packet. The
            // binding has put them first, with the transport number as the last of them.
            let last = streams.track.extension;
            let differs = |id: &mut RecordId| {
                kept.get(*id, ledger.history).is_some_and(|other| !first.has_layout_of(other, last))
            };
            self.cover.push(covered.extract_if(.., differs).collect());
            let media = || covered.iter().filter_map(|&id| kept.get(id, ledger.history));
            let numbers: Vec<_> = media().map(P::sequence).collect();
            let mut parity = P::parity(stream, media().cloned().collect())?;
            parity.set_payload(flexfec::rename(parity.payload(), &numbers)?);
            streams.send_fec(&mut parity, ledger);
            parity
        } else {
            self.cover.push(covered.split_off(1));
            let mut repeat = streams.rtx().map(|_| first.clone())?;
            streams.send_repair(&mut repeat, covered[0], ledger)?;
            repeat
        };
        self.sent += packet.wire_size();
        Some(packet)
    }
}
