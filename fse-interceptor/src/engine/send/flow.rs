//! One flow's packets, from the application's write until they leave.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, Path};

use super::bucket::TokenBucket;
use super::frames::Frames;
use super::queue::{Queue, Queued};
use super::recovery::Recovery;
use super::repairs::Repairs;
use super::streams::{Ledger, Numbering, Streams};
use super::written::Seen;
use crate::FlowStats;
use crate::engine::allocate::{Backlog, Grant, Load};
use crate::engine::feedback::{Counts, History, Reception, Reports};
use crate::engine::packet::{RtpPacket, Track};

/// A flow is idle after this long without a packet, or two of its frame intervals if that is
/// longer.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// How much unused time a flow may make up for, so that a large frame can follow small ones at
/// once.
const CREDIT: Duration = Duration::from_millis(60);
/// A frame this much larger than any before it is worth a new allocation.
const OUTGROWN: f64 = 1.5;
/// The packet index that stands for FEC. No media packet has it.
const FEC: u64 = 0;

/// What kind of packet the application has written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Intake {
    New,
    /// New, and the flow was idle.
    Waking,
    Repair,
    /// The flow is paused.
    Unwanted,
}

/// The bytes counted for the next [`Load`].
#[derive(Debug, Default)]
struct Counters {
    written: DataSize,
    sent_payload: DataSize,
    sent: DataSize,
    woke: bool,
}

/// One flow's queue, repairs, numbering and token bucket. The fields that each packet needs come
/// first, to save cache misses.
#[repr(C)]
pub(crate) struct FlowSender<P> {
    /// It is in one of the pacer's heaps.
    pub(super) scheduled: bool,
    paused: bool,
    /// Whether the last packet was a repair. While media waits, at most every other packet is one.
    repaired_last: bool,
    bucket: TokenBucket,
    /// `None` while the flow is idle.
    last_active: Option<Instant>,
    /// The index of the packet that was admitted last.
    admitted: u64,
    sent_packets: u64,
    counters: Counters,
    frames: Frames,
    streams: Streams,
    queue: Queue<P>,
    repairs: Repairs<P>,
    grant: Grant,
    recovery: Recovery,
    reports: Reports,
    /// Late or FEC packets that were dropped because the stream had been renumbered.
    unplaced: u64,
    /// Its largest recent frame as of the last allocation.
    planned_frame: DataSize,
}

impl<P: RtpPacket> FlowSender<P> {
    pub(crate) fn new(track: Track, numbering: Numbering, paused: bool) -> Self {
        Self {
            scheduled: false,
            paused,
            repaired_last: false,
            bucket: TokenBucket::default(),
            last_active: None,
            admitted: FEC,
            sent_packets: 0,
            counters: Counters::default(),
            frames: Frames::default(),
            streams: Streams::new(track, numbering),
            queue: Queue::new(),
            repairs: Repairs::new(),
            grant: Grant::default(),
            recovery: Recovery::default(),
            reports: Reports::default(),
            unplaced: 0,
            planned_frame: DataSize::ZERO,
        }
    }

    pub(crate) fn track(&self) -> &Track {
        &self.streams.track
    }

    pub(crate) fn renegotiate(&mut self, track: Track) {
        self.streams.track = track;
    }

    pub(crate) fn numbering(&self) -> Numbering {
        self.streams.numbering()
    }

    pub(crate) fn set_paused(&mut self, now: Option<Instant>, paused: bool) {
        if paused {
            self.queue.flush(false);
            self.repairs.clear();
        } else if self.paused {
            self.last_active = now;
        }
        self.paused = paused;
    }

    /// Counts payload that the application has written. Returns whether the flow was idle.
    #[inline]
    pub(crate) fn count(&mut self, now: Instant, payload: DataSize) -> bool {
        let woke = self.last_active.replace(now).is_none();
        self.counters.written += payload;
        self.counters.woke |= woke;
        woke
    }

    /// Notes a packet that was written. [`try_send`](Self::try_send) or [`hold`](Self::hold) must
    /// follow.
    #[inline]
    pub(super) fn admit(&mut self, now: Instant, packet: &P) -> Intake {
        let mut payload = DataSize::ZERO;
        if packet.ssrc() == self.track().media.ssrc {
            let seen = self.streams.written.note(now, packet.sequence(), packet.timestamp());
            let (Seen::New(index) | Seen::AfterBreak(index)) = seen else { return Intake::Repair };
            if seen != Seen::New(index) {
                self.recovery.broken = true;
            }
            self.streams.numbers.start_at(packet.sequence());
            self.frames.on_packet(now, packet.timestamp(), packet.wire_size());
            (self.admitted, payload) = (index, DataSize::bytes(packet.payload().len() as u64));
        } else if Some(packet.ssrc()) == self.track().fec_ssrc {
            self.admitted = FEC;
        } else {
            return Intake::Repair;
        }
        if self.paused {
            return Intake::Unwanted;
        }
        if self.count(now, payload) { Intake::Waking } else { Intake::New }
    }

    /// Sends the packet that was just admitted, if nothing of this flow's holds it back.
    #[inline]
    pub(super) fn try_send(&mut self, packet: &mut P, ledger: &mut Ledger<'_>) -> bool {
        self.bucket.is_ready(ledger.now)
            && self.repairs.is_empty()
            && self.admitted != FEC
            && self.streams.numbers.is_newest(self.admitted)
            && self.queue.try_bypass(self.frames.timestamp)
            && self.send(packet, self.admitted, ledger)
    }

    /// Queues the packet that was just admitted, or counts it as dropped.
    pub(super) fn hold(
        &mut self,
        now: Instant,
        packet: P,
        intake: Intake,
        history: &mut History,
        path: &Path,
    ) {
        let (frame, index, size) = (self.frames.timestamp, self.admitted, packet.wire_size());
        match intake {
            Intake::New | Intake::Waking => {
                self.queue.push(Queued { size, packet, since: now, frame, index });
            }
            Intake::Unwanted => self.queue.count_drop(frame, index),
            Intake::Repair => {
                history.update_streams();
                let original = self.streams.original_of(&packet, history).filter(|_| !self.paused);
                self.repairs.offer(now, packet, original, history, path);
            }
        }
    }

    pub(crate) fn has_packets(&self) -> bool {
        !self.queue.is_empty() || !self.repairs.is_empty()
    }

    pub(super) fn queued(&self) -> DataSize {
        self.queue.size()
    }

    /// When its token bucket lets it send, if it has anything to send.
    pub(super) fn ready(&self, now: Instant) -> Option<Instant> {
        self.has_packets().then(|| self.bucket.ready(now))?
    }

    #[inline]
    pub(super) fn charge(&mut self, now: Instant, size: DataSize) {
        self.bucket.charge(now, size, CREDIT);
    }

    /// The next packet, numbered and recorded. Repairs go first, but alternate with waiting media.
    pub(super) fn next_packet(&mut self, ledger: &mut Ledger<'_>) -> Option<P> {
        let repair_turn = !std::mem::take(&mut self.repaired_last) || self.queue.is_empty();
        if repair_turn && let Some(repair) = self.next_repair(ledger) {
            return Some(repair);
        }
        let Queued { mut packet, index, .. } = self.queue.pop()?;
        let sent = self.send(&mut packet, index, ledger);
        self.unplaced += u64::from(!sent);
        sent.then_some(packet)
    }

    #[inline]
    fn send(&mut self, packet: &mut P, index: u64, ledger: &mut Ledger<'_>) -> bool {
        let (before, payload) = (ledger.deliveries.sent(), packet.payload().len());
        let (record, payload) = match index {
            FEC => (self.streams.send_fec(packet, ledger), 0),
            _ => {
                (self.streams.send_media(packet, (index, self.queue.last_dropped), ledger), payload)
            }
        };
        record.inspect(|_| self.on_sent(payload, ledger.since(before))).is_some()
    }

    fn next_repair(&mut self, ledger: &mut Ledger<'_>) -> Option<P> {
        let mut repair = self.repairs.pop(ledger.now, ledger.history)?;
        let before = ledger.deliveries.sent();
        let witness = self.streams.send_repair(&mut repair.packet, repair.original, ledger)?;
        self.repairs.on_sent(ledger.now, repair.original, witness, ledger.history);
        self.repaired_last = true;
        // Retransmitted padding does not count as the flow's overhead.
        if !repair.packet.payload().is_empty() {
            self.repairs.sent += 1;
            self.on_sent(0, ledger.since(before));
        }
        Some(repair.packet)
    }

    fn on_sent(&mut self, payload: usize, size: DataSize) {
        self.sent_packets += 1;
        self.counters.sent_payload += DataSize::bytes(payload as u64);
        self.counters.sent += size;
    }

    /// Whether this flow can carry padding. Without RTX, padding takes sequence numbers on the
    /// media stream. That needs a video stream that has begun, and no FEC, which relies on
    /// consecutive numbers.
    fn can_ever_pad(&self) -> bool {
        let track = self.track();
        track.rtx.is_some() || (self.streams.has_sent() && !track.audio && track.fec_ssrc.is_none())
    }

    /// Its rank as the carrier of a probe's padding, lowest first. `None` if it cannot carry any
    /// now.
    pub(super) fn padding_rank(&self) -> Option<(bool, bool)> {
        // If suspension has cut a frame off, the rest of it is not coming.
        let between_frames =
            self.streams.is_between_frames() || (self.grant.suspended && self.queue.is_empty());
        let has_rtx = self.track().rtx.is_some();
        (self.can_ever_pad() && (has_rtx || between_frames))
            .then(|| (!self.streams.has_sent(), !has_rtx))
    }

    pub(super) fn next_padding(&mut self, len: usize, ledger: &mut Ledger<'_>) -> Option<P> {
        self.streams.send_padding(len, ledger)
    }

    /// Returns the application's numbers for the lost packets that can still be repaired, oldest
    /// first. Lost padding is sent again from here, or the receiver would wait for it as for a part
    /// of a frame.
    pub(super) fn on_nack(
        &mut self,
        now: Instant,
        lost: impl Iterator<Item = u16>,
        history: &History,
        path: &Path,
    ) -> Vec<u16> {
        let Some(sent) = history.stream(self.track().media.ssrc) else { return Vec::new() };
        let mut known: Vec<_> =
            lost.filter_map(|number| Some((sent.position(number)?, number))).collect();
        known.sort_unstable();
        known.dedup();
        let mut sequences = Vec::new();
        for (_, number) in known {
            let id = sent.get(number);
            let record = id.and_then(|id| history.get(id));
            // Repairs from before a request for a key frame would only delay that frame.
            if record.is_some_and(|record| Some(record.sent) < self.recovery.asked) {
                continue;
            }
            if let Some(padding) = record.and_then(|record| self.streams.copy_of_padding(record)) {
                self.repairs.offer(now, padding, id, history, path);
            } else if let Some(sequence) = self.streams.to_application(number) {
                self.streams.written.expect_repeats();
                sequences.push(sequence);
            }
        }
        sequences
    }

    pub(crate) fn on_lost(&mut self, now: Instant, sent: Instant) {
        self.recovery.on_lost(now, sent, &self.frames);
    }

    pub(crate) fn on_reception_report(&mut self, highest: u32, loss: f64) -> Option<Reception> {
        let counts = Counts { sent: self.sent_packets, holes: self.streams.numbers.holes };
        self.reports.read(highest, loss, counts)
    }

    /// The send time of the oldest packet whose loss the receiver may have noticed only after
    /// `time`. The history must keep it for a repair.
    pub(crate) fn repairable_from(&self, time: Instant) -> Option<Instant> {
        let from = self.recovery.repairable_from(time, &self.frames);
        from.filter(|_| !self.track().audio && !self.paused)
    }

    /// Gives up repairing the packets sent before `time`, which the history is about to forget. If
    /// one stays lost, the stream needs a key frame.
    pub(crate) fn give_up_repairs(&mut self, time: Instant, history: &History) {
        self.recovery.broken |= self.repairs.give_up(time, history);
    }

    /// Drops what is too old, given the `pace` of all flows together. That is `None` while the path
    /// is still being measured. Returns whether to ask for a key frame now.
    pub(crate) fn tick(&mut self, now: Instant, pace: Option<Bitrate>) -> bool {
        if self.frames.tick(now) {
            // One burst should not keep its memory for the rest of the call.
            self.queue.shrink();
            self.repairs.shrink();
        }
        let (audio, own) = (self.track().audio, self.grant.pace);
        if audio {
            self.queue.expire_audio(now);
        } else {
            let unknown = if own == Bitrate::ZERO { own } else { Bitrate::MAX };
            let pace = pace.map_or(unknown, |pace| pace.min(own));
            self.queue.expire_video(now, pace, self.frames.peak());
        }
        // A suspended flow is silent because it was told to be, so it is not idle.
        let busy = self.grant.suspended || !self.queue.is_empty();
        let idle_after = IDLE_AFTER.max(self.frames.interval() * 2);
        let last_active = self.last_active.map(|last| if busy { now } else { last });
        self.last_active = last_active.filter(|&last| now - last < idle_after);

        let ask = !audio && self.grant.encoding && self.recovery.ask(now, self.queue.dropped);
        if ask {
            let (ssrc, dropped) = (self.track().media.ssrc, self.queue.dropped);
            tracing::debug!(ssrc, dropped, "asking for a key frame");
            self.repairs.clear();
        }
        ask
    }

    pub(crate) fn is_active(&self) -> bool {
        self.last_active.is_some()
    }

    /// Whether its largest frame has grown enough since the last allocation to need a new one.
    pub(crate) fn has_outgrown_plan(&self) -> bool {
        self.frames.peak() > self.planned_frame * OUTGROWN
    }

    pub(crate) fn take_load(&mut self) -> Load {
        let Counters { written, sent_payload, sent, woke } = std::mem::take(&mut self.counters);
        self.planned_frame = self.frames.peak();
        Load {
            written,
            sent_payload,
            sent,
            active: self.is_active(),
            woke,
            queued: self.queue.size(),
            oldest: self.queue.oldest(),
            standing: self.queue.take_standing(),
            largest_frame: self.planned_frame,
            frame_interval: self.frames.interval(),
            can_pad: self.can_ever_pad(),
        }
    }

    pub(super) fn apply(&mut self, now: Option<Instant>, grant: Grant) {
        let resumed = self.grant.suspended && !grant.suspended;
        if grant.backlog == Backlog::Drop {
            self.queue.flush(true);
        }
        if resumed && !self.track().audio && self.recovery.has_new_drops(self.queue.dropped) {
            // What waits refers to dropped frames, and would only delay the key frame.
            self.queue.flush(false);
        }
        self.bucket.set_rate(now, grant.pace);
        self.grant = grant;
    }

    /// Fills in the figures that this stage knows.
    pub(crate) fn describe(&self, now: Option<Instant>, stats: FlowStats) -> FlowStats {
        let waited = now.zip(self.queue.oldest()).map(|(now, oldest)| now - oldest);
        FlowStats {
            queued: self.queue.size(),
            pacer_delay: waited.unwrap_or_default(),
            sent_packets: self.sent_packets,
            sent_repairs: self.repairs.sent,
            dropped_packets: self.queue.dropped + self.unplaced,
            dropped_repairs: self.repairs.dropped,
            ..stats
        }
    }
}
