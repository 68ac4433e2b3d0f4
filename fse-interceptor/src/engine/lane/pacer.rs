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
use crate::engine::flow::{Flow, Ledger};
use crate::engine::governor::DIP;
use crate::engine::history::History;
use crate::engine::liveness::Condition;

/// Stacks cannot time more finely.
pub(in crate::engine) const TIMER_STEP: Duration = Duration::from_millis(1);
/// Lets frames leave a little faster than they come, so that the queue here clears between them.
const PACING_FACTOR: f64 = 1.25;
/// Where even that small burst would be dropped.
const SHALLOW_PACING_FACTOR: f64 = 1.05;
/// Makes up for timers that fire late. After a pause it would only make a burst.
const LANE_CREDIT: Duration = Duration::from_millis(3);
/// Lets a large frame borrow from the small ones before it.
const FLOW_CREDIT: Duration = Duration::from_millis(60);
/// Sent even when too much is in flight: feedback cannot resume unless something arrives.
const TRICKLE: Bitrate = Bitrate::kbps(48);

/// Positions of the flows that have packets, by when their clocks let them send.
type Ready = BinaryHeap<Reverse<(Instant, usize)>>;

#[derive(Debug, Default)]
pub(super) struct Pacer {
    clock: Clock,
    audio: Ready,
    video: Ready,
    /// The rate that the flows may send at, and the sum of their floors.
    rate: Bitrate,
    floors: Bitrate,
    /// The flow that carries padding while a probe is being sent.
    padder: Option<usize>,
    /// Whether video was left waiting at the last release.
    backlogged: bool,
}

impl Pacer {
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
    pub(super) fn reset<P: RtpPacket>(
        &mut self,
        now: Option<Instant>,
        flows: &mut [Flow<P>],
        rate: Bitrate,
        floors: Bitrate,
    ) {
        (self.rate, self.floors, self.padder) = (rate, floors, None);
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

impl<P: RtpPacket> Lane<P> {
    /// Passes on every packet that is due.
    pub(in crate::engine) fn release(
        &mut self,
        now: Instant,
        history: &mut History,
        mut send: impl FnMut(P, &mut History),
    ) {
        self.now = Some(now);
        loop {
            let probe = self.governor.probe.sending(now).filter(|_| self.may_probe());
            self.pacer
                .clock
                .set_rate(Some(now), probe.map_or_else(|| self.pace(), |probe| probe.rate));
            let pacer = &mut self.pacer;
            // RTX is the safer carrier: padding there leaves the media's numbers alone.
            pacer.padder = probe
                .and(pacer.padder)
                .filter(|&position| self.flows[position].can_pad())
                .or_else(|| {
                    let able = self
                        .flows
                        .iter()
                        .enumerate()
                        .filter(|(_, flow)| probe.is_some() && flow.can_pad());
                    probe
                        .and_then(|_| {
                            able.min_by_key(|(_, flow)| {
                                (!flow.has_sent(), flow.track.rtx.is_none())
                            })
                        })
                        .map(|(position, _)| position)
                });

            let due = |ready: Option<Instant>| ready.is_some_and(|ready| ready <= now);
            let lane_due = due(pacer.clock.ready(now));
            let next = if due(first(&pacer.audio)) {
                pacer.audio.pop()
            } else if lane_due && (probe.is_some() || due(first(&pacer.video))) {
                pacer.video.pop()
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
            let credit = if pacer.backlogged && probe.is_none() { LANE_CREDIT } else { TIMER_STEP };
            pacer.clock.charge(now, size, credit);
            if probe.is_some() {
                self.governor.probe.on_sent(now, size);
            }
            self.last_sent = Some(now);
            send(packet, history);
        }
    }

    /// When [`release`](Self::release) next has something to do.
    pub(in crate::engine) fn next_send(&self) -> Option<Instant> {
        let (now, pacer) = (self.now?, &self.pacer);
        let video = match first(&pacer.video) {
            _ if pacer.padder.is_some() => Some(now),
            Some(_) if self.may_probe() && self.governor.probe.sending(now).is_some() => Some(now),
            ready => ready,
        };
        let video = video.zip(pacer.clock.ready(now)).map(|(flow, lane)| flow.max(lane));
        video.into_iter().chain(first(&pacer.audio)).min()
    }

    pub(super) fn may_probe(&self) -> bool {
        matches!(self.condition, Condition::Waiting | Condition::Live | Condition::Silent)
    }

    fn pace(&self) -> Bitrate {
        if self.is_blocked() {
            return self.pacer.floors.max(TRICKLE);
        }
        let factor = match self.governor.is_shallow() {
            _ if self.dipping => DIP,
            // Flows that borrow would otherwise refill the queue from their backlog.
            _ if self.governor.draining_at() > Bitrate::ZERO => 1.0,
            true => SHALLOW_PACING_FACTOR,
            false => PACING_FACTOR,
        };
        self.pacer.rate * factor
    }

    /// Whether so much is unanswered that more would only lengthen a queue.
    pub(super) fn is_blocked(&self) -> bool {
        match self.condition {
            Condition::Live => self.assisted && self.in_flight() > self.governor.window(),
            Condition::Silent => true,
            _ => false,
        }
    }

    pub(super) fn in_flight(&self) -> DataSize {
        self.sent_total - self.answered_total
    }
}
