//! Decides which packet leaves when.
//!
//! Each flow's clock holds it to its share, and the flow whose clock is furthest behind goes
//! next. The lane's clock spaces the packets of all flows. Audio does not wait for it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use super::{Clock, Lane};
use crate::engine::RtpPacket;
use crate::engine::flow::{Flow, Intake, Ledger};
use crate::engine::governor::{DIP, Train};
use crate::engine::history::History;
use crate::engine::liveness::Condition;

/// Stacks cannot time more finely.
pub(in crate::engine) const TIMER_STEP: Duration = Duration::from_millis(1);
/// Lets frames leave a little faster than they come, so that the queue here clears between them.
const PACING_FACTOR: f64 = 1.25;
/// Where even that small burst would be dropped.
const SHALLOW_PACING_FACTOR: f64 = 1.05;
/// Sending a longer frame faster than the estimate would only move it into the network.
const LONG_BACKLOG: Duration = Duration::from_millis(150);
/// A probe whose padding would be at least this long sends waiting media early instead.
const MEDIA_IN_PROBE: usize = 600;
const MAX_DEBT_AT_PROBE: Duration = Duration::from_millis(10);
/// Makes up for timers that fire late. After a pause it would only make a burst.
const LANE_CREDIT: Duration = Duration::from_millis(3);
/// On a path with room to spare, packets may leave in bursts of this length, which saves most
/// timer wake-ups. It is the GCC draft's burst_time.
const RELAXED_CREDIT: Duration = Duration::from_millis(5);
const RELAXED_AFTER: Duration = Duration::from_secs(1);
/// Lets a large frame borrow from the small ones before it.
const FLOW_CREDIT: Duration = Duration::from_millis(60);
/// Sent even when too much is in flight: feedback cannot resume unless something arrives.
const TRICKLE: Bitrate = Bitrate::kbps(48);

/// Positions of the flows that have packets, by when their clocks let them send.
type Ready = BinaryHeap<Reverse<(Instant, usize)>>;

/// The outcome of an allocation, on the wire.
#[derive(Clone, Copy, Debug)]
pub(super) struct Load {
    /// What the path is thought to carry.
    pub(super) room: Bitrate,
    /// The sums of the flows' shares, of their minimums, and of the audio flows' shares.
    pub(super) shares: Bitrate,
    pub(super) floors: Bitrate,
    pub(super) audio: Bitrate,
    /// The sums of what the flows may average, of their largest frames, and of their queues.
    pub(super) used: Bitrate,
    pub(super) frames: DataSize,
    pub(super) backlog: DataSize,
}

/// What holds from one allocation to the next, so that a packet need not ask the governor.
#[derive(Clone, Copy, Debug, Default)]
struct Plan {
    pace: Bitrate,
    /// The most that may be in flight, if there is a limit, and the pace beyond it.
    window: Option<DataSize>,
    blocked_pace: Bitrate,
    silent: bool,
    /// A probe is under way.
    probing: bool,
    relaxed: bool,
}

#[derive(Debug, Default)]
pub(super) struct Pacer {
    clock: Clock,
    audio: Ready,
    video: Ready,
    plan: Plan,
    /// The flow that carries padding while a probe is being sent.
    padder: Option<usize>,
    /// Whether video was left waiting at the last release.
    backlogged: bool,
}

impl Pacer {
    fn is_idle(&self) -> bool {
        !self.plan.probing && self.audio.is_empty() && self.video.is_empty()
    }

    /// How much unused time the lane's clock may make up for, outside a probe.
    fn credit(&self) -> Duration {
        match (self.plan.relaxed, self.backlogged) {
            (true, _) => RELAXED_CREDIT,
            (_, true) => LANE_CREDIT,
            _ => TIMER_STEP,
        }
    }

    pub(super) fn schedule<P: RtpPacket>(
        &mut self,
        now: Instant,
        position: usize,
        flow: &mut Flow<P>,
    ) {
        if !flow.scheduled
            && flow.has_packets()
            && let Some(ready) = flow.clock.ready(now)
        {
            flow.scheduled = true;
            let heap = if flow.track.audio { &mut self.audio } else { &mut self.video };
            heap.push(Reverse((ready, position)));
        }
    }

    /// Call whenever the flows' positions or rates have changed.
    pub(super) fn reset<P: RtpPacket>(&mut self, now: Option<Instant>, flows: &mut [Flow<P>]) {
        self.padder = None;
        self.audio.clear();
        self.video.clear();
        for (position, flow) in flows.iter_mut().enumerate() {
            flow.scheduled = false;
            if let Some(now) = now {
                self.schedule(now, position, flow);
            }
        }
    }
}

fn first(heap: &Ready) -> Option<Instant> {
    heap.peek().map(|&Reverse((ready, _))| ready)
}

/// RTX is the safer carrier: padding there leaves the media's numbers alone.
fn padder<P: RtpPacket>(flows: &[Flow<P>], last: Option<usize>) -> Option<usize> {
    let able = |&position: &usize| flows[position].can_pad();
    let rank =
        |&position: &usize| (!flows[position].has_sent(), flows[position].track.rtx.is_none());
    last.filter(able).or_else(|| (0..flows.len()).filter(able).min_by_key(rank))
}

impl<P: RtpPacket> Lane<P> {
    /// Most packets find nothing waiting and both clocks in credit, and are ready to leave without
    /// being queued. Any other must go to [`hold`](Self::hold).
    #[inline]
    pub(in crate::engine) fn try_send(
        &mut self,
        now: Instant,
        position: usize,
        packet: &mut P,
        history: &mut History,
    ) -> Result<(), Intake> {
        let clear = self.pacer.is_idle() && self.pacer.clock.is_ready(now) && !self.is_blocked();
        let flow = &mut self.flows[position];
        let intake = flow.admit(now, packet);
        let before = self.sent_total;
        let mut ledger = Ledger { now, history, lane: self.id, lane_total: &mut self.sent_total };
        if !(clear && intake == Intake::New && flow.try_send(packet, &mut ledger)) {
            return Err(intake);
        }
        let (pacer, size) = (&mut self.pacer, self.sent_total - before);
        flow.clock.charge(now, size, FLOW_CREDIT);
        pacer.clock.set_rate(Some(now), pacer.plan.pace);
        pacer.clock.charge(now, size, pacer.credit());
        (self.now, self.last_sent) = (Some(now), Some(now));
        Ok(())
    }

    pub(in crate::engine) fn hold(
        &mut self,
        now: Instant,
        position: usize,
        packet: P,
        intake: Intake,
        history: &mut History,
    ) {
        let flow = &mut self.flows[position];
        flow.hold(now, packet, intake, history, &self.path);
        self.pacer.schedule(now, position, flow);
        self.reshuffled |= intake == Intake::Waking;
    }

    /// Returns the application's numbers for the packets that it should repeat.
    pub(in crate::engine) fn on_nack(
        &mut self,
        now: Instant,
        position: usize,
        lost: impl Iterator<Item = u16>,
        history: &History,
    ) -> Vec<u16> {
        let flow = &mut self.flows[position];
        let sequences = flow.on_nack(now, lost, history, &self.path);
        self.pacer.schedule(now, position, flow);
        sequences
    }

    /// Passes on every packet that is due.
    pub(in crate::engine) fn release(
        &mut self,
        now: Instant,
        history: &mut History,
        mut send: impl FnMut(P, &mut History),
    ) {
        self.now = Some(now);
        loop {
            if self.pacer.is_idle() {
                self.pacer.backlogged = false;
                return;
            }
            let probe = self.probe(now);
            self.pacer
                .clock
                .set_rate(Some(now), probe.map_or_else(|| self.pace(), |probe| probe.rate));
            let pacer = &mut self.pacer;
            pacer.padder = probe.and_then(|_| padder(&self.flows, pacer.padder));

            let due = |ready: Option<Instant>| ready.is_some_and(|ready| ready <= now);
            let lane_due = pacer.clock.is_ready(now);
            // A few full packets would make a slow probe last for a second.
            let hurry =
                probe.is_some_and(|it| pacer.padder.is_none() || it.padding_len >= MEDIA_IN_PROBE);
            let next = if due(first(&pacer.audio)) {
                pacer.audio.pop()
            } else if lane_due && (hurry || due(first(&pacer.video))) {
                pacer.video.pop()
            } else if lane_due && probe.is_some() {
                None
            } else {
                pacer.backlogged = !pacer.video.is_empty();
                return;
            };

            let before = self.sent_total;
            let mut ledger =
                Ledger { now, history, lane: self.id, lane_total: &mut self.sent_total };
            let packet = match (next, probe.zip(pacer.padder)) {
                (Some(Reverse((_, position))), _) => {
                    let flow = &mut self.flows[position];
                    let packet = flow.next_packet(&mut ledger);
                    flow.clock.charge(now, self.sent_total - before, FLOW_CREDIT);
                    flow.scheduled = false;
                    pacer.schedule(now, position, flow);
                    let Some(packet) = packet else { continue };
                    packet
                }
                (None, Some((probe, padder))) => {
                    let Some(packet) =
                        self.flows[padder].next_padding(probe.padding_len, &mut ledger)
                    else {
                        return;
                    };
                    self.padding += self.sent_total - before;
                    packet
                }
                (None, None) => return,
            };
            let size = self.sent_total - before;
            let credit = if probe.is_some() { TIMER_STEP } else { pacer.credit() };
            pacer.clock.charge(now, size, credit);
            if probe.is_some() {
                self.governor.probe.on_sent(now, size);
            }
            self.last_sent = Some(now);
            send(packet, history);
        }
    }

    /// When [`release`](Self::release) next has something to do.
    #[inline]
    pub(in crate::engine) fn next_send(&self) -> Option<Instant> {
        if self.pacer.is_idle() && self.pacer.padder.is_none() { None } else { self.next_due() }
    }

    fn next_due(&self) -> Option<Instant> {
        let (now, pacer) = (self.now?, &self.pacer);
        let video = match first(&pacer.video) {
            _ if pacer.padder.is_some() => Some(now),
            Some(_) if self.probe(now).is_some() => Some(now),
            ready => ready,
        };
        let video = video.zip(pacer.clock.ready(now)).map(|(flow, lane)| flow.max(lane));
        video.into_iter().chain(first(&pacer.audio)).min()
    }

    pub(super) fn may_probe(&self) -> bool {
        matches!(self.condition, Condition::Waiting | Condition::Live | Condition::Silent)
    }

    pub(super) fn plan_pacing(&mut self, load: Load) {
        let (live, shallow) = (self.condition == Condition::Live, self.governor.is_shallow());
        let factor = match shallow {
            _ if load.backlog.min(load.frames) > load.room * LONG_BACKLOG => 1.0,
            true => SHALLOW_PACING_FACTOR,
            false => PACING_FACTOR,
        };
        // A queue must drain even if that leaves video less than its minimum. It then waits here,
        // where audio can pass it.
        let draining =
            self.governor.under_floors().filter(|_| live).map(|rate| rate.max(load.audio));
        let pace = match draining {
            Some(rate) if rate < load.floors => rate,
            _ if self.dipping => load.room * DIP,
            // Flows that borrow would otherwise refill the queue from their backlog.
            _ if self.governor.draining_at() > Bitrate::ZERO => load.room,
            _ => load.room.max((load.shares * factor).min(self.max_rate)),
        };
        // An estimate far above what is sent would let a fall in capacity go unchecked for long.
        let needed = |window: DataSize| window.min(window * (load.used / load.room) + load.frames);
        let governed = live && self.assisted;
        let probing = self.governor.probe.is_active() && self.may_probe();
        if probing && self.governor.probe.in_flight() == DataSize::ZERO {
            // Audio does not wait for this clock, and may have run it far into debt.
            self.pacer.clock.limit_debt(MAX_DEBT_AT_PROBE);
        }
        self.pacer.plan = Plan {
            pace,
            window: self.governor.window().filter(|_| governed).map(needed),
            blocked_pace: load.floors.max(TRICKLE).min(if live { pace } else { Bitrate::MAX }),
            silent: self.condition == Condition::Silent,
            probing,
            relaxed: governed
                && !shallow
                && self.path.calm_for() > RELAXED_AFTER
                && self.is_application_limited(),
        };
    }

    /// Whether the flows have all that they want, and have long left the link without a queue.
    pub(in crate::engine) fn is_relaxed(&self) -> bool {
        self.pacer.plan.relaxed
    }

    /// The probe that is to be sent now.
    fn probe(&self, now: Instant) -> Option<Train> {
        self.pacer.plan.probing.then(|| self.governor.probe.sending(now))?
    }

    pub(super) fn pace(&self) -> Bitrate {
        if self.is_blocked() { self.pacer.plan.blocked_pace } else { self.pacer.plan.pace }
    }

    /// Whether so much is unanswered that more would only lengthen a queue.
    #[inline]
    pub(super) fn is_blocked(&self) -> bool {
        let plan = &self.pacer.plan;
        let probe = if plan.probing { self.governor.probe.in_flight() } else { DataSize::ZERO };
        plan.silent || plan.window.is_some_and(|window| self.in_flight() > window + probe)
    }

    pub(super) fn in_flight(&self) -> DataSize {
        self.sent_total - self.answered_total
    }
}
