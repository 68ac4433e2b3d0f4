//! One flow's packets, from the application's write until they leave.

mod loss;

use std::time::{Duration, Instant};

use bytes::Bytes;
use fse_core::{Bitrate, DataSize, Path};

use super::bucket::TokenBucket;
use super::drops::{Cause, Dropped};
use super::frames::Frames;
use super::mender::Mender;
use super::playout::playout_delay;
use super::queue::{FEC, Queue, Queued};
use super::recovery::{Recovery, Request};
use super::repairs::Circumstances;
use super::streams::{Ledger, Numbering, Streams};
use super::written::Seen;
use crate::engine::allocate::{Carrier, Grant, Load, Pending};
use crate::engine::feedback::{History, Reports, Unread};
use crate::engine::packet::{RtpPacket, Track};
use crate::{FlowStats, FrameBudget};

/// How much unused time a flow may make up for, so that a large frame can follow small ones at
/// once.
const CREDIT: Duration = Duration::from_millis(60);
/// A frame this much larger than any before it is worth a new allocation.
const OUTGROWN: f64 = 1.5;
/// If a flow leaves no room for its protection, that gives way to media which has waited this long.
const YIELD_AFTER: Duration = Duration::from_millis(50);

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

/// One flow's queue, repairs, numbering and token bucket. The fields that each packet needs come
/// first, to save cache misses.
#[derive(Default)]
#[repr(C)]
pub(crate) struct FlowSender<P> {
    /// It is in one of the pacer's heaps.
    pub(super) scheduled: bool,
    paused: bool,
    /// The playout-delay extension that its media carries.
    playout: Option<Box<Bytes>>,
    bucket: TokenBucket,
    /// `None` while the flow is idle.
    last_active: Option<Instant>,
    /// The index of the packet that was admitted last.
    admitted: u64,
    sent_packets: u64,
    /// What has been counted for the next load. Its `cut` is a sum over so many frame `budgets`.
    counters: Load,
    budgets: u32,
    frames: Frames,
    pub(super) streams: Streams,
    queue: Queue<P>,
    mender: Mender<P>,
    grant: Grant,
    recovery: Recovery,
    reports: Reports,
    unread: Unread,
    /// Late packets whose numbers had been given away, and FEC for packets that never left.
    unplaced: u64,
    /// Its largest recent frame as of the last allocation.
    planned_frame: DataSize,
    /// Its track has ended or the application is flushing. No fresher media will follow, so nothing
    /// that waits is dropped to make way for it.
    pub(crate) keeps_stale: bool,
}

impl<P: RtpPacket> FlowSender<P> {
    pub(crate) fn new(track: Track, numbering: Numbering) -> Self {
        let mut sender = Self { streams: Streams::new(track, numbering), ..Self::default() };
        track.fec.iter().for_each(|_| sender.mender.protector.expect_fec());
        sender
    }

    /// Takes over from the last track with this SSRC. What still waits there leaves first.
    pub(crate) fn take_over(&mut self, old: Self) {
        (self.streams.written, self.queue) =
            (old.streams.written.successor(), old.queue.successor());
        (self.last_active, self.playout) = (old.last_active, old.playout);
    }

    pub(crate) fn track(&self) -> &Track {
        &self.streams.track
    }

    /// Its clock by its newest frame, once its source has restarted its sequence numbers.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn clock_since_restart(&self) -> Option<crate::CaptureClock> {
        let (timestamp, rate) = (self.frames.timestamp, self.track().clock_rate);
        let captured = self.frames.began.filter(|_| self.streams.written.has_restarted)?;
        Some(crate::CaptureClock { timestamp, captured, rate })
    }

    pub(crate) fn renegotiate(&mut self, track: Track) {
        self.streams.renegotiate(track);
    }

    pub(crate) fn numbering(&self) -> Numbering {
        self.streams.numbering()
    }

    /// Sets the first sequence number on the wire, unless it has been set.
    #[cfg(feature = "webrtc-017")]
    pub(crate) fn start_at(&mut self, number: u16) {
        self.streams.numbers.start_at(number);
    }

    pub(crate) fn set_paused(&mut self, now: Option<Instant>, paused: bool) {
        if paused {
            self.abandon(Cause::Paused);
        } else if self.paused {
            self.last_active = now;
        }
        self.paused = paused;
    }

    /// Drops all that waits.
    pub(crate) fn abandon(&mut self, cause: Cause) {
        self.queue.flush(false, cause);
        self.mender.clear();
    }

    pub(crate) fn take_dropped(&mut self) -> Dropped {
        self.queue.take_dropped()
    }

    /// Counts payload that the application has written. Returns whether the flow was idle.
    #[inline]
    pub(crate) fn count(&mut self, now: Instant, payload: DataSize) -> bool {
        let woke = self.last_active.replace(now).is_none();
        self.counters.written += payload;
        self.counters.woke |= woke;
        woke
    }

    /// Gives a packet the flow's playout delay, unless its writer has given it one.
    #[inline]
    pub(crate) fn add_playout_delay(&self, packet: &mut P) {
        if let Some(delay) = &self.playout
            && let Some(id) = self.track().playout.filter(|&id| packet.extension(id).is_none())
        {
            packet.set_extension(id, Bytes::clone(delay));
        }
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
            // A packet that fills a gap is an earlier frame's, and begins no new one.
            if index == self.streams.written.highest {
                self.frames.on_packet(now, packet.timestamp(), packet.wire_size());
            }
            (self.admitted, payload) = (index, DataSize::bytes(packet.payload().len() as u64));
        } else if self.track().fec.is_some_and(|fec| fec.ssrc == packet.ssrc()) {
            self.admitted = FEC;
        } else {
            return Intake::Repair;
        }
        if self.paused {
            return Intake::Unwanted;
        }
        if self.grant.slow && self.queue.is_empty() {
            // Others have had the time that it left unused.
            self.bucket.charge(now, DataSize::ZERO, Duration::ZERO);
        }
        if self.count(now, payload) { Intake::Waking } else { Intake::New }
    }

    /// Sends the packet that was just admitted, if nothing of this flow's holds it back.
    #[inline]
    pub(super) fn try_send(&mut self, packet: &mut P, ledger: &mut Ledger<'_>) -> bool {
        self.bucket.is_ready(ledger.now)
            && !self.mender.keeps_packets()
            && !self.mender.has_packets()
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
        let (index, size) = (self.admitted, packet.wire_size());
        let frame = if index == FEC { self.frames.timestamp } else { packet.timestamp() };
        match intake {
            Intake::New | Intake::Waking => {
                self.queue.push(Queued { size, packet, since: now, frame, index });
            }
            Intake::Unwanted => self.queue.count_drop(frame, index, Cause::Paused),
            Intake::Repair => {
                history.update_streams();
                let original = self.streams.original_of(&packet, history).filter(|_| !self.paused);
                let known = Circumstances { now, history, path };
                match original.filter(|_| self.streams.rtx().is_none()) {
                    // Without RTX a repair reuses its original's SRTP nonce. So our own copy leaves
                    // in place of the application's, whose bytes may differ.
                    Some(id) => self.mender.repair(id, &self.streams, known),
                    None => self.mender.offer(packet, original, known),
                }
            }
        }
    }

    pub(crate) fn has_packets(&self) -> bool {
        !self.queue.is_empty() || self.mender.has_packets()
    }

    pub(crate) fn queued(&self) -> DataSize {
        self.queue.size
    }

    /// When its token bucket lets it send, if it has anything to send.
    pub(crate) fn ready(&self, now: Instant) -> Option<Instant> {
        self.has_packets().then(|| self.bucket.ready(now))?
    }

    #[inline]
    pub(super) fn charge(&mut self, now: Instant, size: DataSize) {
        self.bucket.charge(now, size, CREDIT);
    }

    /// The next packet, numbered and recorded: a repair, or else protection, or else media.
    pub(super) fn next_packet(&mut self, ledger: &mut Ledger<'_>) -> Option<P> {
        let waited = self.queue.oldest().map(|oldest| ledger.now - oldest);
        let Self { mender, streams, counters, .. } = self;
        if mender.plan.yields && waited > Some(YIELD_AFTER) {
            counters.sent += mender.protector.skip(ledger.history);
        }
        let mending = mender.next_repair(waited.is_some(), streams, ledger).or_else(|| {
            let packet = mender.protector.next(&mender.kept, streams, ledger)?;
            let size = packet.wire_size();
            Some((packet, size))
        });
        if let Some((packet, size)) = mending {
            self.sent_packets += u64::from(size > DataSize::ZERO);
            self.counters.sent += size;
            return Some(packet);
        }
        let Queued { mut packet, index, .. } = self.queue.pop()?;
        if index == FEC {
            ledger.history.update_streams();
            let covers = mender.protector.on_fec(packet.payload(), streams, ledger.history);
            self.unplaced += u64::from(!covers);
            return None;
        }
        let sent = self.send(&mut packet, index, ledger);
        self.unplaced += u64::from(!sent);
        sent.then_some(packet)
    }

    #[inline]
    fn send(&mut self, packet: &mut P, index: u64, ledger: &mut Ledger<'_>) -> bool {
        let (before, rtx) = (ledger.deliveries.sent(), self.streams.rtx());
        let Some(id) = self.streams.send_media(packet, (index, self.queue.last_dropped), ledger)
        else {
            return false;
        };
        if rtx != self.streams.rtx() {
            // They may be the application's bytes, which must not leave under their originals' nonces.
            self.mender.repairs.clear();
        }
        let keep = self.streams.needs_copies() || (self.frames.are_rare() && !self.track().audio);
        self.mender.on_media(id, packet, keep, ledger);
        self.sent_packets += 1;
        self.counters.sent_packets += 1;
        self.counters.sent_payload += DataSize::bytes(packet.payload().len() as u64);
        self.counters.sent += ledger.since(before);
        true
    }

    /// Whether this flow can carry padding. Without RTX, padding takes sequence numbers on the
    /// media stream. That needs a video stream that has begun.
    fn can_ever_pad(&self) -> bool {
        self.streams.rtx().is_some() || (self.streams.has_sent() && !self.track().audio)
    }

    /// Its rank as the carrier of a probe's padding, lowest first. `None` if it cannot carry any
    /// now.
    pub(super) fn padding_rank(&self) -> Option<(bool, bool)> {
        // If suspension has cut a frame off, the rest of it is not coming.
        let between_frames =
            self.streams.is_between_frames() || (self.grant.suspended && self.queue.is_empty());
        let has_rtx = self.streams.rtx().is_some();
        (self.can_ever_pad() && (has_rtx || between_frames))
            .then(|| (!self.streams.has_sent(), !has_rtx))
    }

    fn drop_stale(&mut self, now: Instant, pace: Option<Bitrate>) {
        if self.track().audio {
            return self.queue.expire_audio(now);
        }
        let own = self.grant.pace;
        let unknown = if own == Bitrate::ZERO { own } else { Bitrate::MAX };
        let pace = pace.map_or(unknown, |pace| pace.min(own));
        self.queue.expire_video(now, pace, self.frames.peak(), self.grant.deadline);
    }

    /// Drops what is too old, given the `pace` of all flows together. That is `None` while the path
    /// is still being measured. Returns whom to ask for a key frame now.
    pub(crate) fn tick(
        &mut self,
        now: Instant,
        pace: Option<Bitrate>,
        history: &History,
    ) -> Request {
        self.mender.tick(now, history);
        if self.frames.tick(now) {
            // One burst should not keep its memory for the rest of the call.
            self.queue.shrink();
            self.mender.repairs.shrink();
        }
        if !self.keeps_stale {
            self.drop_stale(now, pace);
        }
        // A suspended flow is silent because it was told to be, so it is not idle.
        let busy = self.grant.suspended || !self.queue.is_empty();
        let last_active = self.last_active.map(|last| if busy { now } else { last });
        self.last_active = last_active.filter(|&last| now - last < self.frames.idle_after());

        if self.track().audio {
            return Request::default();
        }
        let (ssrc, dropped) = (self.track().media.ssrc, self.queue.dropped);
        let request = self.recovery.ask(now, dropped, self.grant.encoding);
        if request.handles && request.pli {
            tracing::debug!(ssrc, dropped, "asking for a key frame");
            self.mender.repairs.clear();
        }
        request
    }

    /// Whether its handles must be asked for a key frame at once.
    pub(crate) fn take_renewed_request(&mut self) -> bool {
        std::mem::take(&mut self.recovery.renew)
    }

    /// What its next frame's budget depends on. `None` until its frame rate is known.
    pub(crate) fn pending(&self, now: Instant, in_flight: DataSize) -> Option<Pending> {
        let (last_frame, interval) = self.frames.cadence()?;
        Some(Pending { now, last_frame, interval, queued: self.queue.size, in_flight })
    }

    /// Notes what the application has been told of its next frame.
    pub(crate) fn on_budget(&mut self, budget: FrameBudget, target: Bitrate) {
        let mean = target * self.frames.cadence().map_or(Duration::ZERO, |(_, interval)| interval);
        self.frames.skipped |= budget == FrameBudget::Skip;
        self.budgets = self.budgets.saturating_add(1);
        if budget.limit(mean) < Some(mean) {
            self.counters.cut += 1.0 - budget.limit(mean).map_or(0.0, |size| size / mean);
        }
    }

    pub(crate) fn is_active(&self) -> bool {
        self.last_active.is_some()
    }

    /// Whether its largest frame has grown enough since the last allocation to need a new one.
    pub(crate) fn has_outgrown_plan(&self) -> bool {
        self.frames.peak() > self.planned_frame * OUTGROWN
    }

    pub(crate) fn take_load(&mut self) -> Load {
        self.planned_frame = self.frames.peak();
        Load {
            track: self.streams.names.as_ref().map(|names| names.track()),
            active: self.is_active(),
            cut: self.counters.cut / f64::from(std::mem::take(&mut self.budgets).max(1)),
            queued: self.queue.size,
            oldest: self.queue.oldest(),
            standing: self.queue.take_standing(),
            largest_frame: self.planned_frame,
            frame_interval: self.frames.interval(),
            has_rtx: self.streams.rtx().is_some(),
            can_pad: self.can_ever_pad(),
            carrier: match self.streams.rtx() {
                _ if self.mender.protector.follows_application => Carrier::None,
                _ if self.streams.own_fec().is_some() => Carrier::Fec,
                Some(_) => Carrier::Rtx,
                None => Carrier::None,
            },
            ..std::mem::take(&mut self.counters)
        }
    }

    pub(super) fn apply(&mut self, now: Option<Instant>, grant: Grant) {
        let resumed = self.grant.suspended && !grant.suspended && !self.keeps_stale;
        if grant.drops_backlog && !self.keeps_stale {
            self.queue.flush(true, Cause::LowerLayer);
            self.recovery.broken = true;
        }
        if resumed && !self.track().audio && self.recovery.has_new_drops(self.queue.dropped) {
            // What waits refers to dropped frames, and would only delay the key frame.
            self.recovery.renew |= self.recovery.held && !self.queue.is_empty();
            self.queue.flush(false, Cause::Suspended);
        }
        if let Some(now) =
            now.filter(|_| self.recovery.held && grant.encoding && !self.grant.encoding)
        {
            self.recovery.settle(now, self.queue.dropped);
            self.mender.repairs.clear();
        }
        if grant.deadline != self.grant.deadline && !self.track().audio {
            self.playout = playout_delay(grant.deadline, self.playout.is_some()).map(Box::new);
        }
        self.bucket.set_rate(now, grant.pace);
        (self.grant, self.mender.plan, self.mender.deadline) =
            (grant, grant.protection, grant.deadline);
    }

    /// Fills in the figures that this stage knows.
    pub(crate) fn describe(&self, now: Option<Instant>, stats: FlowStats) -> FlowStats {
        let waited = now.zip(self.queue.oldest()).map(|(now, oldest)| now - oldest);
        FlowStats {
            queued: self.queue.size,
            pacer_delay: waited.unwrap_or_default(),
            sent_packets: self.sent_packets,
            sent_repairs: self.mender.repairs.sent,
            repair: self.mender.repairs.sent_size,
            protection: self.mender.protector.sent,
            dropped_packets: self.queue.dropped + self.unplaced,
            dropped_frames: self.queue.dropped_frames,
            dropped_repairs: self.mender.repairs.dropped,
            ..stats
        }
    }
}
