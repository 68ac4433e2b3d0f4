//! Turns the model's beliefs into a rate and a pace. It remembers nothing.
//!
//! 1. The controllers propose the rate, and the beliefs bound it.
//! 2. Loss that is congestion always lowers it, as far as the flows' minimums.
//! 3. It gives up rate only where that shortens a queue or ends loss.
//! 4. It adds to others' queue only while they do, so that two of us never keep one standing.
//! 5. Encoders are told the rate. The pacer holds media back only where congestion has shown a limit.

use std::time::{Duration, Instant};

use fse_core::unstable::{
    Bounds, DRAIN_TIME, Finding, LinkModel, LongQueue, MEASURING_ERROR, Marks, NEAR, Owner,
    PATIENCE, RATE_WINDOW, Reading, Sign,
};
use fse_core::{Bitrate, DataSize};

use super::envelope::{Demand, Envelope};
use crate::Limit;
use crate::api::config::{DEFAULT_DEADLINE, SHORT_DEADLINE};
use crate::api::mechanism::{Mechanism, Switches};
use crate::engine::feedback::SILENCE;

/// Relative to the link's rate: the least that is sent while draining, so that the picture moves.
const MIN_DRAIN_RATE: f64 = 0.4;
/// The packet by which a TCP flow grows in each round trip, whose rate ours is to match.
const SEGMENT: DataSize = DataSize::bytes(1500);
/// Shorter round trips count as this one, so that they win no more of the link (RFC 9331, A.1.6).
const MIN_RTT: Duration = Duration::from_millis(25);
/// Relative to TCP Prague's steps. An encoder cannot follow larger ones, and reports come too
/// seldom to correct them.
const L4S_GAIN: f64 = 0.2;
/// Relative to the rate: the most that one such step adds. A segment is a large part of a low rate.
const L4S_STEP: f64 = 0.03;
/// Per second squared: how fast an upper bound widens, and how fast if passing it does harm.
const WIDENING: f64 = 0.012;
const CAREFUL_WIDENING: f64 = 0.002;
/// Relative to the estimate: the least that a probe must have tried, and carried, to raise it
/// without having passed.
const CLEAR_GAIN: (f64, f64) = (1.4, 1.15);
/// Relative to a bound that delay has shown: room for the controllers to build their queue.
const OVER_DELAY: f64 = 1.042;
/// In each second: the growth of a sender that has the smaller part of a shared link.
const CATCHING_UP: Bitrate = Bitrate::kbps(48);
/// Relative to a bound that loss has shown: where the rate rests.
const UNDER_LOSS: f64 = 0.97;
/// Relative to the estimate. Flows that write less leave it unused, even if large frames wait.
const UNUSED: f64 = 0.4;
/// Relative to a stream's rate: the least link that carries it and its repairs.
const FITTING: f64 = 1.3;
/// The deadline at which half of a link that keeps fading is left unused.
const HALF_MARGIN: Duration = Duration::from_micros(187_500);
/// The part of any link that is left unused as the deadline falls from a short one to zero.
const HEADROOM: f64 = 0.42;

/// The beliefs and the flows at one moment.
pub(super) struct Policy<'a> {
    pub(super) link: &'a LinkModel,
    pub(super) demand: &'a Demand,
    pub(super) now: Instant,
    pub(super) switches: Switches,
}

impl Policy<'_> {
    /// The estimate after a report, in place of the S_CR that the controllers have `proposed`.
    pub(super) fn rate(&self, proposed: Bitrate) -> (Bitrate, Limit) {
        let (link, Demand { rate, floors, .. }) = (self.link, *self.demand);
        let (rate, reason) = match (link.finding, &link.queue.long, &link.loss.trial) {
            (Some(Finding::Probe(reading)), ..) => (self.after_probe(reading), Limit::Probe),
            (Some(Finding::Queue(found)), ..) => {
                (found.min(self.ceiling().0.max(rate)), Limit::Drain)
            }
            (Some(Finding::Loss(found)), ..) => {
                (found.min(self.ceiling().0.max(rate)), Limit::LossTrial)
            }
            // Bolder than Reno's half, to hold a share beside CUBIC.
            (Some(Finding::Overflow), ..) => (rate * (1.0 / NEAR), Limit::CompetingFlow),
            (_, Some(queue), _) if queue.owner == Owner::Others => {
                (self.compete(queue), Limit::CompetingFlow)
            }
            // Under their minimums, the flows of the lowest priority are suspended.
            (_, Some(queue), _) if self.is_starved(queue) => return (queue.capacity, Limit::Drain),
            (_, Some(queue), _) => (self.drain(queue), Limit::Drain),
            // During a trial the controllers may still cut the rate.
            (.., Some(trial)) => (self.steer(proposed).0.min(trial.rate), Limit::LossTrial),
            // A probe's queue and losses are over by the time that they are reported.
            _ if link.probes.train().is_some() => (rate, Limit::Probe),
            _ => self.steer(proposed),
        };
        if rate < floors { (floors, Limit::Minimums) } else { (rate, reason) }
    }

    /// Follows the controllers or an L4S queue's marks, within the rate's bounds.
    fn steer(&self, proposed: Bitrate) -> (Bitrate, Limit) {
        let (path, demand) = (&self.link.path, self.demand);
        let proven = demand.rate.max(path.delivered() * NEAR);
        if let Some((marks, began_at)) =
            self.link.marks.as_deref().and_then(|it| Some((it, it.began_at?)))
        {
            // An estimate that is not in use may recover from marks, but not grow without end.
            return (self.follow_marks(marks, proposed).min(proven.max(began_at)), Limit::Marks);
        }
        // The FSE would cut an unused estimate right down to what is sent, on a little jitter. With
        // only simulcast, a small cut would drop a whole layer. Draining catches real congestion.
        // But flows that have all they want must still yield on a full link that they fill much of.
        let full = path.queuing_delay() > path.target_delay() + path.jitter()
            && self.link.bounds.upper.is_some_and(|upper| upper.rate < demand.wants.offered * 2.0);
        let unused = (!demand.wants.more && !full) || demand.wants.offered < demand.rate * UNUSED;
        let needless = unused || (demand.wants.layered && !demand.wants.smooth);
        if proposed < demand.rate && needless && self.switches.is_on(Mechanism::IgnoringCuts) {
            return (demand.rate, Limit::Application);
        }
        // With nothing to carry padding, what data wants to send is the probe.
        let far = self.link.bounds.upper.is_none_or(|upper| proven < upper.rate);
        let untested = !demand.can_probe && demand.wants.elastic && far;
        let proposed =
            if untested && !path.calm_for().is_zero() { proven.max(proposed) } else { proposed };
        let proven = if self.switches.is_on(Mechanism::ProvenRate) { proven } else { Bitrate::MAX };
        let bounds =
            [(proposed, Limit::Controllers), (proven, Limit::UnprovenRate), self.ceiling()];
        bounds.into_iter().min_by_key(|&(rate, _)| rate).unwrap_or_default()
    }

    /// The most that the estimate may be: the rate's upper bound, which widens with its age. A steep
    /// rise would overshoot a policer, and make a gradient-based sender back off again and again.
    fn ceiling(&self) -> (Bitrate, Limit) {
        let (link, path, rate) = (self.link, &self.link.path, self.demand.rate);
        let Some(upper) = link.bounds.upper else { return (Bitrate::MAX, Limit::NearCapacity) };
        // Loss costs more where it takes longer to hear of it.
        let cost =
            if upper.sign == Sign::Loss { path.patience().as_secs_f64().powi(2) } else { 1.0 };
        let age = upper.age.as_secs_f64() / cost;
        let widened = |from: f64, speed: f64| upper.rate * (from + speed * age * age);
        let (ours, settled) = (!link.queue.is_mostly_others(), link.finding.is_none());
        let gentle = upper.steady && settled && self.switches.is_on(Mechanism::GentleGrowth);
        let most = match upper.sign {
            Sign::Loss => return (widened(UNDER_LOSS, CAREFUL_WIDENING), Limit::LossCeiling),
            // Senders that all grow by a part of their rate stay unequal, and take the room that a
            // slower one has just given up. So the largest holds, and the others add a fixed amount.
            _ if gentle && link.is_shared() && path.queuing_delay() < path.target_delay() => {
                let growth = if ours { Bitrate::ZERO } else { CATCHING_UP };
                let grown = rate + growth * link.reports.elapsed.min(PATIENCE).as_secs_f64();
                grown.max(widened(1.0, CAREFUL_WIDENING))
            }
            // While there is a queue, the controllers hold the rate themselves.
            _ if upper.age.is_zero() && settled => Bitrate::MAX,
            _ if link.bounds.bucket.is_some() && ours => widened(1.0, CAREFUL_WIDENING),
            _ if gentle => widened(OVER_DELAY, WIDENING),
            _ => Bitrate::MAX,
        };
        (most.max(rate), Limit::NearCapacity)
    }

    fn after_probe(&self, reading: Reading) -> Bitrate {
        let (Reading { tried, carried, .. }, rate) = (reading, self.demand.rate);
        let starting = !self.link.probes.started;
        match reading.has_passed() {
            true => carried.max(rate),
            // The estimate was only a guess, or what a bucket had let through.
            _ if carried > Bitrate::ZERO && carried * 2.0 < rate => {
                carried.max(self.link.path.delivered()).min(rate)
            }
            _ if starting || !self.demand.wants.elastic => {
                rate.max(carried * (1.0 - MEASURING_ERROR))
            }
            // What came through in part may only have pushed other traffic aside.
            _ if tried < rate * CLEAR_GAIN.0 || carried < rate * CLEAR_GAIN.1 => rate,
            _ => rate + (carried - rate) * 0.5,
        }
    }

    /// The link's rate, less what brings the queue under its target in time.
    fn drain(&self, queue: &LongQueue) -> Bitrate {
        // What is already on its way will have changed the queue by the time that a new rate acts.
        let coming =
            self.link.path.queuing_delay().saturating_add(self.demand.in_flight / queue.capacity);
        let unreported =
            self.link.reports.newest_sent.map_or(Duration::ZERO, |sent| self.now - sent);
        let excess = coming.saturating_sub(unreported + queue.target.mul_f64(0.8));
        queue.capacity * (1.0 - excess.div_duration_f64(DRAIN_TIME)).max(MIN_DRAIN_RATE)
    }

    /// Whether our own queue has outlasted a burst and an encoder's lag.
    fn has_lasted(&self, queue: &LongQueue) -> bool {
        queue.owner == Owner::Us && self.now - queue.since > RATE_WINDOW + DRAIN_TIME
    }

    /// Whether it has lasted, or is so long that waiting to be sure of its owner would cost more.
    fn must_drain(&self, queue: &LongQueue) -> bool {
        let theirs = queue.owner == Owner::Others || self.link.queue.is_foreign();
        self.has_lasted(queue) || (self.link.path.queuing_delay() > DRAIN_TIME && !theirs)
    }

    /// Whether the link has shown that it cannot carry the flows' minimums.
    fn is_starved(&self, queue: &LongQueue) -> bool {
        let carried = self.link.path.delivered().max(queue.capacity);
        self.has_lasted(queue) && carried * (1.0 + 2.0 * MEASURING_ERROR) < self.demand.floors
    }

    /// Beside a flow that fills the queue until it overflows, backing off on delay would only hand it
    /// the link. So the rate grows as that flow's does, but only while that flow refills the queue.
    fn compete(&self, queue: &LongQueue) -> Bitrate {
        let (rtt, elapsed) =
            (self.link.path.rtt().max(MIN_RTT), self.link.reports.elapsed.min(PATIENCE));
        let grows = queue.refilling && self.demand.wants.more;
        self.demand.rate + SEGMENT / rtt * (f64::from(grows) * elapsed.div_duration_f64(rtt))
    }

    /// TCP Prague's law (RFC 9331, section 4.3) in smaller steps. It rests at the same rate: two marks
    /// in each round trip.
    fn follow_marks(&self, marks: &Marks, proposed: Bitrate) -> Bitrate {
        let (path, rate) = (&self.link.path, self.demand.rate.max(Bitrate::kbps(1)));
        let (rtt, queue, target) =
            (path.rtt().max(MIN_RTT), path.queuing_delay(), path.target_delay());
        // The rate takes one step in the time that it takes to hear of the last.
        let steps =
            self.link.reports.elapsed.div_duration_f64(rtt + path.feedback_interval()).min(1.0);
        let growth = SEGMENT / rtt / rate;
        let gain = L4S_GAIN.min(L4S_STEP / growth);
        // Growth stops when our own queue reaches half its target, or when every packet is marked.
        let spare = 1.0 - queue.div_duration_f64(target / 2).max(marks.fraction.powi(2)).min(1.0);
        let next = rate * (1.0 + steps * gain * (growth * spare - marks.fraction / 2.0));
        // The queue may be at another hop, which does not mark.
        if queue > target { next.min(proposed) } else { next }
    }

    /// The most that the flows' packets may average while some wait, if that is not the estimate.
    fn room(&self) -> Option<Bitrate> {
        let (link, demand, rate) = (self.link, self.demand, self.demand.rate);
        let bounds = &link.bounds;
        // Marks, or a flow that has kept following its target up, have found the link's rate. Any
        // more for another flow would come out of that one's share.
        let wanting = bounds.satisfied.is_none_or(|at| self.now - at > Bounds::FRESH);
        let marked = link.marks.as_ref().is_some_and(|marks| marks.began_at.is_some());
        let tested = marked || (demand.wants.elastic && wanting);
        let most = match (&link.queue.long, &link.loss.trial, bounds.upper) {
            (Some(queue), ..) if self.may_pass(queue, tested) => self.whole_link(),
            // The minimums must not keep our own queue from draining.
            (Some(queue), ..) if self.must_drain(queue) && self.drain(queue) < demand.floors => {
                return Some(self.drain(queue));
            }
            (Some(queue), ..) => self.room_in(queue),
            (_, Some(trial), _) if trial.heavy => trial.rate,
            (_, None, None) if !tested || !link.probes.started => Bitrate::MAX,
            (_, None, Some(upper)) if upper.sign > Sign::Delay => rate,
            (_, Some(_), Some(upper)) if upper.sign > Sign::Delay => upper.rate,
            _ if tested => rate,
            // The bound is in doubt, so what would be late at that rate is the next probe.
            _ => {
                let needed = demand.wants.offered.max(demand.backlog / (DEFAULT_DEADLINE / 2));
                needed.min(rate.max(link.lower(self.now)) * 2.0)
            }
        };
        let most = if self.switches.is_on(Mechanism::Room) { most } else { rate };
        Some(demand.wants.frames.min(most)).filter(|&room| room > rate)
    }

    /// What the link carries without other traffic.
    fn whole_link(&self) -> Bitrate {
        self.link.bounds.bucket_rate().unwrap_or(self.link.bounds.fastest)
    }

    /// Whether a stream that cannot adapt would only wait twice if it were held back. A new queue
    /// may be others' burst if the stream has fitted so far. In a queue that is others', it must need
    /// under half of the link. The link's rate has been `tested`, or not.
    fn may_pass(&self, queue: &LongQueue, tested: bool) -> bool {
        let foreign = queue.owner == Owner::Unknown && self.link.queue.is_foreign();
        let theirs = queue.owner == Owner::Others || foreign;
        let spare =
            self.whole_link() / self.demand.wants.offered.max(self.demand.backlog / PATIENCE);
        let new = self.now - queue.since < PATIENCE * 2 && !self.demand.wants.elastic;
        (new && spare > FITTING) || (theirs && !tested && spare > 2.0)
    }

    /// The room in any other long queue.
    fn room_in(&self, queue: &LongQueue) -> Bitrate {
        let (rate, offered) = (self.demand.rate, self.demand.wants.offered);
        // A stream that cannot adapt is not held back for what may be only a stall.
        let passing = if self.demand.wants.elastic { queue.capacity } else { queue.credible };
        match queue.owner {
            Owner::Us => rate,
            _ if offered > passing * NEAR && !self.link.queue.is_foreign() => rate,
            Owner::Others if offered >= rate => rate,
            _ => queue.credible,
        }
    }

    /// What holds until the next allocation, given the `reason` for the last estimate.
    pub(super) fn envelope(&self, reason: Limit) -> Envelope {
        let (link, path, on) = (self.link, &self.link.path, |it| self.switches.is_on(it));
        let draining = link.queue.long.filter(|queue| queue.owner != Owner::Others);
        let (testing, dropping) =
            (link.loss.trial.is_some(), link.bounds.upper.filter(|it| it.sign == Sign::Loss));
        let marking = link.marks.as_deref().is_some_and(Marks::has_l4s_queue);
        let dipping = link.base.is_dipping(self.now) && on(Mechanism::Dips);
        // One fade is only a change of capacity. A longer deadline needs less of a margin.
        let certainty = 1.0 - (1.0 - link.fades.count).min(0.0).exp();
        let deadline = self.demand.wants.deadline.unwrap_or(DEFAULT_DEADLINE);
        let fading = certainty / (1.0 + deadline.div_duration_f64(HALF_MARGIN));
        // On a full link each frame takes its whole interval to cross, which a short deadline cannot spare.
        let margin = fading.max(HEADROOM * (1.0 - deadline.div_duration_f64(SHORT_DEADLINE)));
        let own_queue = draining.map_or(Duration::ZERO, |_| path.queuing_delay());
        let buffer = link.bounds.buffer.unwrap_or_default();
        Envelope {
            room: self.room(),
            haste: match testing || dropping.is_some() {
                // A burst would be marked, or would refill the queue.
                _ if marking || draining.is_some() => 0.0,
                // A stream that cannot adapt, and wants more, would use it all the time.
                _ if !self.demand.wants.elastic && self.demand.wants.more => 0.0,
                true if on(Mechanism::SmoothPacing) => {
                    buffer.div_duration_f64(DRAIN_TIME).clamp(MEASURING_ERROR, NEAR - 1.0)
                }
                _ => NEAR - 1.0,
            },
            window: (link.reports.outlook.is_some() && on(Mechanism::Window))
                .then(|| path.report_timeout().saturating_sub(own_queue) + SILENCE),
            probe: link.probes.train(),
            limited_by: match reason {
                Limit::Controllers | Limit::NearCapacity if dipping => Limit::BaseDelay,
                reason => reason,
            },
            proven: link.lower(self.now),
            bounded: link.bounds.upper.is_some(),
            draining_at: draining.map_or(Bitrate::ZERO, |queue| queue.capacity),
            full_at: (link.queue.long)
                .filter(|queue| queue.owner != Owner::Others || !link.queue.is_foreign())
                .map(|queue| queue.capacity),
            measured: draining.is_some_and(|queue| queue.shown.is_some()),
            starved: false,
            dipping,
            margin: if on(Mechanism::Margin) { margin } else { 0.0 },
            congested: link.queue.long.is_some() || testing,
            losing: testing || dropping.is_some_and(|upper| upper.age < Bounds::FRESH),
            own_queue: link.queue.owner() == Some(Owner::Us),
            calm: path.calm_for() > PATIENCE && !testing && dropping.is_none() && !marking,
            starting: !link.probes.started
                && (self.demand.can_probe || link.bounds.upper.is_none()),
        }
    }
}
