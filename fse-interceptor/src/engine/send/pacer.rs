//! Decides which packet leaves when.
//!
//! Each flow has a token bucket that holds it to its own rate, and the flow that has been ready for
//! longest goes next. One more bucket spaces the packets of all flows. Audio does not wait for
//! that.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use fse_core::unstable::{Progress, Train};
use fse_core::{Bitrate, DataSize, Path};

use super::bucket::TokenBucket;
use super::flow::{FlowSender, Intake};
use super::plan::Plan;
use super::repairs::Circumstances;
use super::streams::Ledger;
use crate::engine::allocate::Grant;
use crate::engine::feedback::History;
use crate::engine::packet::RtpPacket;

/// The finest timer resolution that the stacks offer.
pub(crate) const TIMER_STEP: Duration = Duration::from_millis(1);
/// How much lost time a backlogged pacer may make up for, since timers fire late.
const LATE_TIMER_CREDIT: Duration = Duration::from_millis(3);
/// On a path with room to spare, packets may leave in bursts of this length, which saves most
/// timer wake-ups.
const RELAXED_CREDIT: Duration = Duration::from_millis(20);
/// A probe whose padding packets would be at least this many bytes sends waiting media early
/// instead. A slower probe does not, since full packets could make it last for a second.
const MEDIA_IN_PROBE: usize = 600;
/// Audio can run the shared bucket far into debt, and a probe must not wait for all of that.
const MAX_DEBT_AT_PROBE: Duration = Duration::from_millis(10);

/// The most that may leave at once to make up for unused time. The smallest buffers still take it.
const MAX_BURST: DataSize = DataSize::bytes(16_000);
/// Bytes in a padding packet: well above its headers, and within any MTU.
const PADDING_LEN: std::ops::RangeInclusive<u64> = 160..=1100;

fn padding_len(train: Train) -> usize {
    let len = train.size.as_bytes() / u64::from(Train::PACKETS);
    len.clamp(*PADDING_LEN.start(), *PADDING_LEN.end()) as usize
}

/// Positions of the flows that have packets, by when their buckets let them send.
type Ready = BinaryHeap<Reverse<(Instant, usize)>>;

fn first(heap: &Ready) -> Option<Instant> {
    heap.peek().map(|&Reverse((ready, _))| ready)
}

/// The send stage of one pipeline. The fields that each packet needs come first, to save cache
/// misses.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Pacer<P> {
    /// In the same order as in the allocator.
    pub(crate) flows: Vec<FlowSender<P>>,
    bucket: TokenBucket,
    audio: Ready,
    video: Ready,
    plan: Plan,
    /// The flow that carries padding while a probe is being sent.
    padder: Option<usize>,
    /// Whether video was left waiting at the last release.
    backlogged: bool,
    /// Whether there is a probe, and the plan allows it.
    probing: bool,
    pub(crate) now: Option<Instant>,
    pub(crate) last_sent: Option<Instant>,
    probe: Option<(Train, Progress)>,
    pub(crate) padding: DataSize,
}

impl<P: RtpPacket> Pacer<P> {
    /// Most packets find nothing waiting and both buckets in credit, and are ready to leave without
    /// being queued. Any other is queued or dropped, and the error says what kind it was.
    #[inline]
    pub(crate) fn write(
        &mut self,
        position: usize,
        mut packet: P,
        ledger: &mut Ledger<'_>,
        path: &Path,
    ) -> Result<P, Intake> {
        let (now, before) = (ledger.now, ledger.deliveries.sent());
        let clear = self.is_idle()
            && self.bucket.is_ready(now)
            && !self.is_blocked(ledger.deliveries.in_flight());
        let flow = &mut self.flows[position];
        let intake = flow.admit(now, &packet);
        if !(clear && intake == Intake::New && flow.try_send(&mut packet, ledger)) {
            flow.hold(now, packet, intake, ledger.history, path);
            self.schedule(now, position);
            return Err(intake);
        }
        let size = ledger.since(before);
        flow.charge(now, size);
        self.bucket.set_rate(Some(now), self.plan.pace);
        self.bucket.charge(now, size, self.credit());
        (self.now, self.last_sent) = (Some(now), Some(now));
        Ok(packet)
    }

    /// Handles a NACK. Returns the application's sequence numbers of the packets to retransmit.
    pub(crate) fn on_nack(
        &mut self,
        at: usize,
        lost: &[u16],
        known: Circumstances<'_>,
    ) -> Vec<u16> {
        let sequences = self.flows[at].on_nack(lost, known);
        self.schedule(known.now, at);
        sequences
    }

    /// Has each flow repair what its receiver lacks, if that is `allowed`.
    pub(crate) fn repair_unasked(
        &mut self,
        now: Instant,
        allowed: bool,
        history: &mut History,
        path: &Path,
    ) {
        for position in 0..self.flows.len() {
            self.flows[position].repair_unasked(now, allowed, history, path);
            self.schedule(now, position);
        }
    }

    /// Passes on every packet that is due.
    pub(crate) fn release(
        &mut self,
        ledger: &mut Ledger<'_>,
        mut send: impl FnMut(P, &mut History),
    ) {
        let now = ledger.now;
        self.now = Some(now);
        if self.plan.beat.is_some_and(|beat| self.last_sent.is_none_or(|sent| now - sent >= beat)) {
            let padder = self.choose_padder();
            let beat = self.next_padding(padder, *PADDING_LEN.start() as usize, ledger);
            self.last_sent =
                beat.map(|beat| send(beat, ledger.history)).map(|()| now).or(self.last_sent);
        }
        while !self.is_idle() {
            let train = self.train(now);
            let pace = train.map_or_else(|| self.pace(ledger.deliveries.in_flight()), |it| it.rate);
            self.bucket.set_rate(Some(now), pace);
            self.padder = train.and_then(|_| self.choose_padder());

            let due = |heap: &Ready| first(heap).is_some_and(|ready| ready <= now);
            let in_credit = self.bucket.is_ready(now);
            let early =
                train.is_some_and(|it| self.padder.is_none() || padding_len(it) >= MEDIA_IN_PROBE);
            let next = if due(&self.audio) {
                self.audio.pop()
            } else if in_credit && (early || due(&self.video)) {
                self.video.pop()
            } else if in_credit && train.is_some() {
                None
            } else {
                self.backlogged = !self.video.is_empty();
                return;
            };

            let before = ledger.deliveries.sent();
            let packet = if let Some(Reverse((_, position))) = next {
                let Some(packet) = self.next_packet(position, ledger) else { continue };
                packet
            } else {
                let Some(packet) =
                    train.and_then(|it| self.next_padding(self.padder, padding_len(it), ledger))
                else {
                    return;
                };
                packet
            };
            let size = ledger.since(before);
            self.bucket.charge(now, size, if train.is_some() { TIMER_STEP } else { self.credit() });
            if let Some((train, progress)) = self.probe.as_mut().filter(|_| train.is_some()) {
                progress.on_sent(now, size, train);
            }
            self.last_sent = Some(now);
            send(packet, ledger.history);
        }
        self.backlogged = false;
    }

    /// Passes on all the media that waits, unpaced, except that of flows which may not send.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn release_all(
        &mut self,
        ledger: &mut Ledger<'_>,
        mut send: impl FnMut(P, &mut History),
    ) {
        for flow in &mut self.flows {
            while flow.queued() > DataSize::ZERO && flow.ready(ledger.now).is_some() {
                flow.next_packet(ledger).into_iter().for_each(|it| send(it, ledger.history));
            }
        }
    }

    fn next_packet(&mut self, position: usize, ledger: &mut Ledger<'_>) -> Option<P> {
        let (flow, before) = (&mut self.flows[position], ledger.deliveries.sent());
        let packet = flow.next_packet(ledger);
        flow.charge(ledger.now, ledger.since(before));
        flow.scheduled = false;
        self.schedule(ledger.now, position);
        packet
    }

    fn next_padding(
        &mut self,
        padder: Option<usize>,
        len: usize,
        ledger: &mut Ledger<'_>,
    ) -> Option<P> {
        let before = ledger.deliveries.sent();
        let packet = self.flows[padder?].streams.send_padding(len, ledger)?;
        self.padding += ledger.since(before);
        Some(packet)
    }

    fn choose_padder(&self) -> Option<usize> {
        let rank = |position: usize| Some((self.flows[position].padding_rank()?, position));
        let best = || (0..self.flows.len()).filter_map(rank).min();
        // A simulcast encoding cannot name its padding until it has sent media.
        let present = self.padder.and_then(rank).filter(|&((silent, _), _)| !silent);
        present.or_else(best).map(|(_, position)| position)
    }

    fn schedule(&mut self, now: Instant, position: usize) {
        let flow = &mut self.flows[position];
        if !flow.scheduled
            && let Some(ready) = flow.ready(now)
        {
            flow.scheduled = true;
            let heap = if flow.track().audio { &mut self.audio } else { &mut self.video };
            heap.push(Reverse((ready, position)));
        }
    }

    /// When [`release`](Self::release) next has something to do.
    #[inline]
    pub(crate) fn next_send(&self) -> Option<Instant> {
        if self.is_idle() && self.padder.is_none() { None } else { self.next_due() }
    }

    fn next_due(&self) -> Option<Instant> {
        let now = self.now?;
        let video = match first(&self.video) {
            _ if self.padder.is_some() => Some(now),
            Some(_) if self.train(now).is_some() => Some(now),
            ready => ready,
        };
        let video = video.zip(self.bucket.ready(now)).map(|(flow, all)| flow.max(all));
        video.into_iter().chain(first(&self.audio)).min()
    }

    /// Gives each flow its grant. Call this whenever flows have joined or left too.
    pub(crate) fn apply(&mut self, now: Option<Instant>, grants: impl Iterator<Item = Grant>) {
        (self.now, self.padder) = (now, None);
        self.audio.clear();
        self.video.clear();
        for (position, grant) in grants.enumerate() {
            self.flows[position].apply(now, grant);
            self.flows[position].scheduled = false;
            now.into_iter().for_each(|now| self.schedule(now, position));
        }
    }

    pub(crate) fn set_plan(&mut self, plan: Plan, probe: Option<Train>) {
        self.plan = plan;
        self.set_probe(probe);
        // A probe goes on, even if no media waits.
        self.padder = self.now.and_then(|now| self.train(now)).and_then(|_| self.choose_padder());
        if self.probing && self.progress().size == DataSize::ZERO {
            self.bucket.limit_debt(MAX_DEBT_AT_PROBE);
        }
    }

    /// Sets the probe to send. One that is already being sent keeps its progress.
    pub(crate) fn set_probe(&mut self, train: Option<Train>) {
        if self.probe.map(|(train, _)| train) != train {
            self.probe = train.map(|train| (train, Progress::default()));
        }
        self.probing = self.probe.is_some() && self.plan.may_probe;
    }

    pub(crate) fn progress(&self) -> Progress {
        self.probe.map(|(_, progress)| progress).unwrap_or_default()
    }

    /// The probe that is to be sent now.
    fn train(&self, now: Instant) -> Option<Train> {
        let (train, progress) = self.probe.as_ref().filter(|_| self.probing)?;
        (progress.last.is_none() && now <= train.deadline).then_some(*train)
    }

    fn is_idle(&self) -> bool {
        !self.probing && self.audio.is_empty() && self.video.is_empty()
    }

    /// How much unused time the shared bucket may make up for, outside a probe.
    fn credit(&self) -> Duration {
        let credit = match (self.plan.relaxed, self.backlogged) {
            (true, _) => RELAXED_CREDIT,
            (_, true) => LATE_TIMER_CREDIT,
            _ => TIMER_STEP,
        };
        credit.min(MAX_BURST / self.plan.pace).max(TIMER_STEP)
    }

    pub(crate) fn pace(&self, in_flight: DataSize) -> Bitrate {
        if self.is_blocked(in_flight) { self.plan.blocked_pace } else { self.plan.pace }
    }

    /// Whether the congestion window is full, so that more packets would only lengthen a queue.
    #[inline]
    pub(crate) fn is_blocked(&self, in_flight: DataSize) -> bool {
        let probe = if self.probing { self.progress().size } else { DataSize::ZERO };
        self.plan.silent || self.plan.window.is_some_and(|window| in_flight > window + probe)
    }

    /// Whether the flows have all that they want, and the path has had no queue for a second.
    pub(crate) fn is_relaxed(&self) -> bool {
        self.plan.relaxed
    }

    /// All that waits in the flows' queues, on the wire.
    pub(crate) fn backlog(&self) -> DataSize {
        self.flows.iter().map(FlowSender::queued).sum()
    }
}
