//! The draining phase: the queue is far above its target.
//!
//! While there is a queue, the delivery rate is the link's rate. So the sender goes straight to
//! that, less what empties the queue. If the delay does not yield, it is not ours: either the route
//! has become longer, or another flow fills the queue.

use std::time::{Duration, Instant};

use fse_core::Bitrate;

use super::round::{Round, Streak, before_loss};
use super::tuning::{
    BURST_WINDOW, DEEP_QUEUE, DRAIN_TIME, DRAINED, FIRST_SHARE, FLAT, LINK_LIMITED, MAX_UNPROVEN,
    MIN_DRAIN_RATE, NEAR_FLOORS, PATIENCE, RATE_WINDOW, STARVED_AFTER, YIELDING,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    /// Go on draining at this rate.
    Continue(Bitrate),
    /// The queue is gone, and this is the link's rate.
    Drained(Bitrate),
    /// The delay stays and is flat. This was the rate before it came.
    LongerRoute(Bitrate),
    /// The delay stays and varies, as another flow's queue does. This is a fair rate beside that flow.
    Shared(Bitrate),
}

#[derive(Debug)]
pub(super) struct Drain {
    since: Instant,
    /// The rate and the target delay when it began.
    before: Bitrate,
    target: Duration,
    /// The rate to compete from, should the queue turn out to be another flow's.
    fair_share: Bitrate,
    /// The link's rate as last measured.
    pub(super) capacity: Bitrate,
    /// The link's rate when we last sent more than arrived. Later measurements may only reflect our
    /// lower sending rate.
    proven: Bitrate,
    peak: Duration,
    /// Since when the queue has not yielded, and its longest in that time.
    stuck: (Instant, Duration),
    /// The least and greatest queuing delay since our own packets should have drained.
    range: (Duration, Duration),
    /// The link delivers less than the flows' minimums.
    short: Streak,
    /// The minimums are too high to drain the queue at.
    floor_bound: Streak,
    /// The rate to send at below the flows' minimums, once they have kept the queue from draining.
    pub(super) under_floors: Option<Bitrate>,
}

impl Drain {
    pub(super) fn new(round: &Round<'_>) -> Self {
        let sent = |span| round.window(span).send_rate;
        // An estimate that was not in use is nothing to come back to.
        let used = match round.flows.application_limited {
            true => sent(RATE_WINDOW).max(sent(BURST_WINDOW)) * MAX_UNPROVEN,
            false => Bitrate::MAX,
        };
        let rate = round.flows.rate.min(used);
        Self::from_rate(round, rate, rate * FIRST_SHARE)
    }

    pub(super) fn from_rate(round: &Round<'_>, rate: Bitrate, fair_share: Bitrate) -> Self {
        let queue = round.delays.queue;
        Self {
            since: round.now,
            before: rate,
            target: round.delays.target,
            fair_share,
            capacity: rate,
            proven: rate,
            peak: queue,
            stuck: (round.now, queue),
            range: (queue, queue),
            short: Streak::default(),
            floor_bound: Streak::default(),
            under_floors: None,
        }
    }

    /// Whether the link has shown by `now` that it cannot carry the flows' minimums.
    pub(super) fn is_starved(&self, now: Instant) -> bool {
        self.short.exceeds(now, STARVED_AFTER)
    }

    /// A stall does not show that the link is too slow for the flows' minimums.
    pub(super) fn on_silence_end(&mut self) {
        (self.short, self.floor_bound) = Default::default();
    }

    pub(super) fn step(&mut self, round: &Round<'_>) -> Step {
        let (now, delays) = (round.now, round.delays);
        self.peak = self.peak.max(delays.queue);
        // The target delay rises as the rate falls, and that alone must not pass for a drained queue.
        let target = self.target.max(delays.target.min(self.peak / 4));
        if delays.queue <= target.mul_f64(DRAINED.end) {
            // The last measurement may have spanned a stall, and the link carries at least this.
            let last = round.window(delays.widen(BURST_WINDOW)).delivery_rate;
            return Step::Drained(self.capacity.max(last.min(self.before)));
        }
        let flooding = self.measure(round);
        self.watch_queue(round, flooding);
        // Below the minimums, the delivery rate reflects our sending rate and not the link's.
        let measured = self.under_floors.is_none() || flooding;
        let short = measured && self.capacity < round.flows.floors * NEAR_FLOORS.start;
        self.short.update(now, short);
        if self.is_starved(now) {
            return Step::Continue(self.capacity);
        }
        let rate = self.rate(round, target);
        self.watch_floors(round, rate, short);

        if short || now - self.stuck.0 <= delays.patience() {
            Step::Continue(rate)
        } else if self.range.1 - self.range.0 < FLAT + delays.jitter {
            Step::LongerRoute(self.before)
        } else {
            Step::Shared(round.flows.rate.max(self.fair_share))
        }
    }

    /// Measures the link's rate. Returns whether the packets just reported were sent far faster.
    fn measure(&mut self, round: &Round<'_>) -> bool {
        // The link has been busy for at least as long as the newest packet waited.
        let busy = round.delays.queue + (round.now - self.since);
        let window = round.window(round.delays.widen(busy.clamp(BURST_WINDOW, DRAIN_TIME)));
        self.capacity = before_loss(window.delivery_rate, round.background_loss).min(self.before);
        if window.send_rate > self.capacity * LINK_LIMITED {
            self.proven = self.capacity;
        }
        window.send_rate > self.capacity * MAX_UNPROVEN
    }

    fn watch_queue(&mut self, round: &Round<'_>, flooding: bool) {
        let (queue, (since, longest)) = (round.delays.queue, self.stuck);
        let yields = flooding || queue < longest.mul_f64(YIELDING);
        self.stuck = if yields { (round.now, queue) } else { (since, longest.max(queue)) };
        // Measure the delay's range only in the second half of the wait, when our own packets have
        // drained.
        self.range = match round.now - self.stuck.0 < round.delays.patience() / 2 {
            true => (queue, queue),
            false => (self.range.0.min(queue), self.range.1.max(queue)),
        };
    }

    /// The rate that brings the queue under `target` in time.
    fn rate(&self, round: &Round<'_>, target: Duration) -> Bitrate {
        // What is already on its way will have changed the queue by the time a new rate acts.
        let coming = round.delays.queue.saturating_add(round.flows.in_flight / self.capacity);
        let expected = coming.saturating_sub(round.now - round.newest_sent());
        let excess = expected.saturating_sub(target.mul_f64(DRAINED.start));
        let least = self.capacity.max(self.proven) * MIN_DRAIN_RATE;
        (self.capacity * (1.0 - excess.div_duration_f64(DRAIN_TIME))).max(least)
    }

    /// Goes under the flows' minimums once they have kept a deep queue from draining for a while.
    fn watch_floors(&mut self, round: &Round<'_>, rate: Bitrate, short: bool) {
        let (now, floors, queue) = (round.now, round.flows.floors, round.delays.queue);
        let bound = rate < floors && self.capacity < floors * NEAR_FLOORS.end;
        let deep = || queue > DEEP_QUEUE || round.window(PATIENCE).loss <= round.background_loss;
        self.floor_bound.update(now, bound && deep());
        if self.under_floors.is_some() {
            self.under_floors = Some(rate);
        } else if !short && self.floor_bound.exceeds(now, STARVED_AFTER) {
            // Only now can the queue show whether it yields.
            (self.under_floors, self.stuck) = (Some(rate), (now, queue));
        }
    }
}
