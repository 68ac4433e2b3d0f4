//! What to do about a queue far above its target.
//!
//! While there is a queue, the delivery rate is the link's rate. So the sender goes straight to
//! it, less what drains the queue. If the delay does not yield, it is not ours: either the route
//! is longer, or a loss-based flow fills the queue and we have to compete on its terms.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, Outcome, PacketFeedback, Path};

use super::decision::Situation;
use super::tuning::{BURST_WINDOW, MAX_UNPROVEN, RATE_WINDOW};

/// A queue above twice the target and this is an overload at once.
const MARGIN: Duration = Duration::from_millis(8);
/// A queue above this many targets is one if it lasts.
const HIGH: f64 = 1.4;
const HIGH_PATIENCE: Duration = Duration::from_millis(1500);
const DRAIN_TIME: Duration = Duration::from_millis(250);
const MAX_DRAIN: f64 = 0.6;
/// A delay that changes by less than this, and the jitter, is no queue.
const FLAT: Duration = Duration::from_millis(4);
const MIN_SPAN: Duration = Duration::from_millis(40);
const MAX_SPAN: Duration = Duration::from_millis(250);
/// How long delivery must stay under the floors before flows are suspended.
const STARVED_AFTER: Duration = Duration::from_millis(700);
/// On a link under this multiple of the floors, they leave too little to drain a queue with.
const NEAR_FLOORS: f64 = 1.3;
const DEEP_QUEUE: Duration = Duration::from_millis(400);
/// How long a queue must withstand draining, and how long it must be gone to end a contest.
const PATIENCE: Duration = Duration::from_secs(1);
/// NADA's QTH. A shorter queue that does not yield is another delay-based sender's, and ignoring
/// delay would crowd that sender out.
const CONTEST_QUEUE: Duration = Duration::from_millis(50);
/// Somewhat bolder than Reno, to hold a share beside CUBIC with a rate that encoders can follow.
const CONTEST_BACKOFF: f64 = 0.8;
const CONTEST_STEP: DataSize = DataSize::bytes(1200);
/// A queue that grows faster than this, per second, is being filled by us.
const CONTEST_MAX_GROWTH: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) enum Verdict {
    /// The controllers are in charge.
    Clear,
    Overruled(Bitrate),
    /// The overload has ended, and the controllers go on from this rate.
    Over(Bitrate),
    /// Likewise, and the delay that is left is the new base.
    LongerRoute(Bitrate),
}

#[derive(Debug)]
pub(super) enum Overload {
    Clear { high_since: Option<Instant> },
    Draining(Drain),
    Contested(Contest),
}

impl Default for Overload {
    fn default() -> Self {
        Self::Clear { high_since: None }
    }
}

impl Overload {
    pub(super) fn is_active(&self) -> bool {
        !matches!(self, Self::Clear { .. })
    }

    pub(super) fn is_contested(&self) -> bool {
        matches!(self, Self::Contested(_))
    }

    pub(super) fn is_starved(&self) -> bool {
        matches!(self, Self::Draining(drain) if drain.starved)
    }

    /// The rate at which the queue drains, if the flows' floors have kept it from doing so.
    pub(super) fn under_floors(&self) -> Option<Bitrate> {
        match self {
            Self::Draining(drain) => drain.under_floors,
            _ => None,
        }
    }

    /// The link's rate while the queue drains, or else zero.
    pub(super) fn capacity(&self) -> Bitrate {
        match self {
            Self::Draining(drain) => drain.capacity,
            _ => Bitrate::ZERO,
        }
    }

    pub(super) fn on_feedback(
        &mut self,
        now: Instant,
        packets: &[PacketFeedback],
        path: &Path,
        situation: &Situation,
        background_loss: f64,
    ) -> Verdict {
        let (queue, target) = (path.queuing_delay(), path.target_delay());
        let overloaded = queue > target * 2 + MARGIN;
        match self {
            Self::Clear { high_since } => {
                *high_since = (queue > target.mul_f64(HIGH)).then(|| high_since.unwrap_or(now));
                let lasting = high_since
                    .is_some_and(|since| now - since > HIGH_PATIENCE.max(path.response_time() * 3));
                if !overloaded && !lasting {
                    return Verdict::Clear;
                }
                tracing::debug!(?queue, "draining");
                // An estimate that was not in use is nothing to come back to.
                let sent = |span| path.window(span).send_rate;
                let used = match situation.application_limited {
                    true => sent(RATE_WINDOW).max(sent(BURST_WINDOW)) * MAX_UNPROVEN,
                    false => Bitrate::MAX,
                };
                *self = Self::Draining(Drain::new(now, path, situation.rate.min(used)));
            }
            Self::Contested(contest) => {
                match contest.step(now, packets, path, situation, overloaded) {
                    Some(verdict) => {
                        if matches!(verdict, Verdict::Over(_)) {
                            *self = Self::default();
                        }
                        return verdict;
                    }
                    None => {
                        let drain = Drain::new(now, path, situation.rate);
                        *self = Self::Draining(Drain {
                            contest_rate: situation.rate * CONTEST_BACKOFF,
                            ..drain
                        });
                    }
                }
            }
            Self::Draining(_) => {}
        }
        let Self::Draining(drain) = self else { return Verdict::Clear };
        let verdict = drain.step(now, packets, path, situation, background_loss);
        if !matches!(verdict, Verdict::Overruled(_)) {
            *self = Self::default();
        } else if drain.has_failed(now, path) {
            let (before, contest_rate, flat) =
                (drain.before, drain.contest_rate, drain.is_flat(path));
            if flat {
                *self = Self::default();
                return Verdict::LongerRoute(before);
            }
            if queue < CONTEST_QUEUE {
                *self = Self::default();
                return Verdict::Over(situation.rate.max(contest_rate));
            }
            tracing::debug!(?queue, "another flow fills the queue: competing");
            *self = Self::Contested(Contest::new(now, queue));
            return Verdict::Overruled(situation.rate.max(contest_rate));
        }
        verdict
    }
}

#[derive(Debug)]
pub(super) struct Drain {
    since: Instant,
    /// The rate and the target delay when it began.
    before: Bitrate,
    target: Duration,
    /// Where to start if it comes to a contest.
    contest_rate: Bitrate,
    capacity: Bitrate,
    /// The capacity when we last sent more than arrived. What arrives beyond that time may just
    /// be what another flow has left us.
    proven: Bitrate,
    peak: Duration,
    /// Since when the queue has not yielded, and its most in that time.
    stuck: (Instant, Duration),
    /// Its least and most of late.
    range: (Duration, Duration),
    short_since: Option<Instant>,
    starved: bool,
    /// Since when the flows' floors have been too high to drain the queue at.
    floor_bound: Option<Instant>,
    /// The rate to send at, once that has lasted.
    under_floors: Option<Bitrate>,
}

impl Drain {
    fn new(now: Instant, path: &Path, rate: Bitrate) -> Self {
        let queue = path.queuing_delay();
        Self {
            since: now,
            before: rate,
            target: path.target_delay(),
            contest_rate: rate * 0.5,
            capacity: rate,
            proven: rate,
            peak: queue,
            stuck: (now, queue),
            range: (queue, queue),
            short_since: None,
            starved: false,
            floor_bound: None,
            under_floors: None,
        }
    }

    fn step(
        &mut self,
        now: Instant,
        packets: &[PacketFeedback],
        path: &Path,
        situation: &Situation,
        background_loss: f64,
    ) -> Verdict {
        let queue = path.queuing_delay();
        self.peak = self.peak.max(queue);
        // The target rises as the rate falls, and that alone must not pass for a drained queue.
        let target = self.target.max(path.target_delay().min(self.peak / 4));
        if queue <= target.mul_f64(1.25) {
            return Verdict::Over(self.capacity);
        }
        // The link has been busy for at least as long as the newest packet waited.
        let span = (queue + (now - self.since)).clamp(MIN_SPAN, MAX_SPAN) + path.jitter() * 6;
        let window = path.window(span);
        self.capacity = (window.delivery_rate * (1.0 / (1.0 - background_loss))).min(self.before);

        if window.send_rate > self.capacity * 1.05 {
            self.proven = self.capacity;
        }
        let flooding = window.send_rate > self.capacity * 1.25;
        let (since, most) = self.stuck;
        self.stuck = if flooding || queue < most.mul_f64(0.8) {
            (now, queue)
        } else {
            (since, most.max(queue))
        };
        // Our own part of the queue is gone by half-time.
        let settling = now - self.stuck.0 < patience(path) / 2;
        self.range = if settling {
            (queue, queue)
        } else {
            (self.range.0.min(queue), self.range.1.max(queue))
        };

        // While we hold back, what arrives is no measure of the link.
        let short =
            self.capacity < situation.floors * 0.9 && (self.under_floors.is_none() || flooding);
        self.short_since = short.then(|| self.short_since.unwrap_or(now));
        self.starved = self.short_since.is_some_and(|since| now - since > STARVED_AFTER);
        if self.starved {
            return Verdict::Overruled(self.capacity);
        }
        // What is already on its way will have changed the queue by the time a new rate acts.
        let unseen = packets.last().map_or(Duration::ZERO, |packet| now - packet.sent);
        let expected = (queue + situation.in_flight / self.capacity).saturating_sub(unseen);
        let drain = expected.saturating_sub(target.mul_f64(0.75)).div_duration_f64(DRAIN_TIME);
        let rate =
            (self.capacity * (1.0 - drain)).max(self.capacity.max(self.proven) * (1.0 - MAX_DRAIN));
        // Another flow's burst passes by itself. A queue that stays may be fed by our floors.
        let bound = rate < situation.floors && self.capacity < situation.floors * NEAR_FLOORS;
        // Audio can live with a short queue that overflows, and that is mostly TCP's.
        let deep = queue > DEEP_QUEUE || path.window(PATIENCE).loss <= background_loss;
        self.floor_bound = (bound && deep).then(|| self.floor_bound.unwrap_or(now));
        let lasting = !short && self.floor_bound.is_some_and(|since| now - since > STARVED_AFTER);
        if lasting && self.under_floors.is_none() {
            self.stuck = (now, queue);
        }
        self.under_floors = (lasting || self.under_floors.is_some()).then_some(rate);
        Verdict::Overruled(rate)
    }

    fn has_failed(&self, now: Instant, path: &Path) -> bool {
        self.short_since.is_none() && now - self.stuck.0 > patience(path)
    }

    fn is_flat(&self, path: &Path) -> bool {
        let (least, most) = self.range;
        most - least < FLAT + path.jitter()
    }
}

fn patience(path: &Path) -> Duration {
    PATIENCE.max(path.response_time() * 3)
}

#[derive(Debug)]
pub(super) struct Contest {
    last_step: Instant,
    last_cut: Instant,
    last_overloaded: Instant,
    /// The queue about a second ago.
    checkpoint: (Instant, Duration),
}

impl Contest {
    fn new(now: Instant, queue: Duration) -> Self {
        Self { last_step: now, last_cut: now, last_overloaded: now, checkpoint: (now, queue) }
    }

    /// `None` if the queue looks like our own after all.
    fn step(
        &mut self,
        now: Instant,
        packets: &[PacketFeedback],
        path: &Path,
        situation: &Situation,
        overloaded: bool,
    ) -> Option<Verdict> {
        let elapsed = now - std::mem::replace(&mut self.last_step, now);
        if overloaded {
            self.last_overloaded = now;
        }
        if now - self.checkpoint.0 >= PATIENCE {
            let (since, earlier) =
                std::mem::replace(&mut self.checkpoint, (now, path.queuing_delay()));
            // A short queue that is growing is the other flow, starting again after a loss.
            if self.last_overloaded < since && path.queuing_delay() < earlier + FLAT {
                return Some(Verdict::Over(situation.rate));
            }
            if path.queuing_delay() > earlier + CONTEST_MAX_GROWTH {
                return None;
            }
        }
        let congested = |packet: &PacketFeedback| {
            matches!(packet.outcome, Outcome::Lost | Outcome::Marked(_))
                && packet.sent > self.last_cut
        };
        let rate = if packets.iter().any(congested) {
            self.last_cut = now;
            situation.rate * CONTEST_BACKOFF
        } else if situation.application_limited {
            situation.rate
        } else {
            let rtt = path.rtt().max(Duration::from_millis(10));
            situation.rate + CONTEST_STEP / rtt * elapsed.min(PATIENCE).div_duration_f64(rtt)
        };
        Some(Verdict::Overruled(rate))
    }
}
