//! One flow's answer to loss: it learns what is missing from NACKs, transport feedback and
//! silence, and sends repairs and protection.

use std::time::{Duration, Instant};

use fse_core::{DataSize, Path};

use super::kept::Kept;
use super::protector::Protector;
use super::repairs::{Circumstances, Repairs};
use super::streams::{Ledger, Streams};
use crate::engine::allocate::Protection;
use crate::engine::feedback::{Fate, History, RecordId};
use crate::engine::packet::RtpPacket;

/// So many repairs in a row may go before waiting media. Beyond that they alternate with it, so that
/// a receiver that NACKs everything cannot stop the media.
const MAX_REPAIRS_FIRST: u8 = 32;

/// The fields that each packet needs come first, to save cache misses.
#[derive(Default)]
#[repr(C)]
pub(super) struct Mender<P> {
    pub(super) plan: Protection,
    /// How far the repairs sent are ahead of the media sent.
    repairs_ahead: u8,
    /// Transport feedback has shown the loss of a repair.
    pub(super) repair_lost: bool,
    pub(super) deadline: Duration,
    pub(super) protector: Protector,
    pub(super) repairs: Repairs<P>,
    pub(super) kept: Kept<P>,
    /// The sequence numbers on the wire that the latest report calls lost.
    pub(super) missing: Vec<u16>,
}

impl<P: RtpPacket> Mender<P> {
    /// Whether it needs a copy of each media packet. On a clean path it does not.
    #[inline]
    pub(super) fn keeps_packets(&self) -> bool {
        self.plan.lossy || self.protector.expects_fec()
    }

    #[inline]
    pub(super) fn has_packets(&self) -> bool {
        !self.repairs.is_empty() || self.protector.cover.is_due()
    }

    /// Notes a media packet that has left. `keep` keeps it even on a clean path.
    #[inline]
    pub(super) fn on_media(&mut self, id: RecordId, packet: &P, keep: bool, ledger: &Ledger<'_>) {
        self.repairs_ahead = self.repairs_ahead.saturating_sub(1);
        if keep || self.keeps_packets() {
            self.kept.push(id, packet.clone(), ledger.history);
            self.protector.on_media(ledger.now, id, self.plan.scheme);
            self.repairs.wake_copies(ledger.now);
        }
    }

    /// Queues a packet as the repair of the one with this `id`, or counts it as dropped.
    pub(super) fn offer(&mut self, packet: P, id: Option<RecordId>, known: Circumstances<'_>) {
        self.repairs.offer(packet, id, &known, self.plan, self.deadline);
    }

    /// Repairs a packet if it has a copy.
    ///
    /// Padding on the media stream is repaired too, or the receiver would wait for it as for a part
    /// of a frame.
    pub(super) fn repair(&mut self, id: RecordId, streams: &Streams, known: Circumstances<'_>) {
        let padding = || streams.copy_of_padding(known.history.get(id)?);
        if let Some(packet) = self.kept.get(id, known.history).cloned().or_else(padding) {
            self.offer(packet, Some(id), known);
        }
    }

    /// The packets that the receiver lacks, whether or not it has asked for them.
    ///
    /// Nothing shows the loss of the last packet before a pause, so that one counts as lost once
    /// its report is overdue. That needs RTX: a plain copy would spoil the report when it comes.
    pub(super) fn take_unasked(
        &mut self,
        now: Instant,
        streams: &Streams,
        history: &mut History,
        path: &Path,
    ) -> Vec<RecordId> {
        let mut lost = Vec::new();
        if std::mem::take(&mut self.repair_lost) {
            lost = self.repairs.failed(history);
        }
        if !self.missing.is_empty() {
            history.update_streams();
            let missing = std::mem::take(&mut self.missing).into_iter();
            let ssrc = streams.track.media.ssrc;
            lost.extend(missing.filter_map(|number| history.stream(ssrc)?.get(number)));
        }
        let is_overdue = |&id: &RecordId| {
            let due = path.report_due();
            history.get(id).is_some_and(|it| it.fate == Fate::Unreported && now - it.sent > due)
        };
        lost.extend(self.kept.newest().filter(|id| streams.rtx().is_some() && is_overdue(id)));
        lost.retain(|&id| self.repairs.wants(id, &Circumstances { now, history, path }));
        lost
    }

    /// Sends the next repair, unless it must give way to media that is `waiting`. Returns it with
    /// its size, which is zero for padding: that is not the flow's overhead.
    pub(super) fn next_repair(
        &mut self,
        waiting: bool,
        streams: &mut Streams,
        ledger: &mut Ledger<'_>,
    ) -> Option<(P, DataSize)> {
        if waiting && self.repairs_ahead >= MAX_REPAIRS_FIRST {
            return None;
        }
        let mut repair = self.repairs.pop(ledger.now, ledger.history)?;
        let is_padding = repair.packet.payload().is_empty();
        let witness = streams.send_repair(&mut repair.packet, repair.original, ledger)?;
        self.repairs.on_sent(ledger.now, repair.original, witness, ledger.history);
        self.repairs_ahead = (self.repairs_ahead + 1).min(MAX_REPAIRS_FIRST);
        let size = if is_padding { DataSize::ZERO } else { repair.packet.wire_size() };
        self.repairs.sent += u64::from(!is_padding);
        self.repairs.sent_size += size;
        Some((repair.packet, size))
    }

    pub(super) fn tick(&mut self, now: Instant, history: &History) {
        self.kept.expire(history);
        self.protector.cover.flush(now, self.deadline);
        self.repairs.wake_copies(now);
    }

    /// Drops all that waits.
    pub(super) fn clear(&mut self) {
        self.repairs.clear();
        self.protector.cover = Default::default();
    }
}
