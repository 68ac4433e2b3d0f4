//! A queue that is far over its target, and whose it is.
//!
//! A long queue has no known owner at first, and the sender drains it. It is ours if it lasts and
//! closes our [gaps](super::gaps). It is other flows' if it does not yield.

use std::time::{Duration, Instant};

use super::base::FLAT;
use super::gaps::Gaps;
use super::sample::{BURST_WINDOW, DRAIN_TIME, MEASURING_ERROR, NEAR, PATIENCE, Sample, Streak};
use super::trial::HEAVY_LOSS;
use crate::path::RATE_WINDOW;
use crate::{Bitrate, Path};

/// A queue is long from twice the target delay and this. The margin is for high rates, whose target
/// is tiny.
const MARGIN: Duration = Duration::from_millis(8);
/// In target delays. A long queue has gone under this, and one that stays over it becomes long.
const DRAINED: f64 = 1.35;
/// NADA's QTH. A shorter queue may be jitter, or another delay-based sender's.
pub const DEEP: Duration = Duration::from_millis(50);
/// The part of our gaps that stays when others fill most of the link.
const KEPT_BY_OTHERS: f64 = 0.6;

/// Who fills a long queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// It is too early to say.
    Unknown,
    /// We send more than the link carries.
    Us,
    /// Flows that do not back off on delay, such as TCP.
    Others,
}

/// A queue that is far over its target.
#[derive(Clone, Copy, Debug)]
pub struct LongQueue {
    /// Who fills it.
    pub owner: Owner,
    /// When it was found.
    pub since: Instant,
    /// The estimate before it came.
    pub before: Bitrate,
    /// As much of that as the link may still carry.
    pub credible: Bitrate,
    /// The rate that the link now carries for us.
    pub capacity: Bitrate,
    /// The queuing delay to drain it to.
    pub target: Duration,
    /// It has overflowed and fallen, and is growing again for longer than a delay-based sender
    /// would allow: a flow that follows loss fills it.
    pub refilling: bool,
    /// Since when it has been over its target.
    pub(super) high_since: Instant,
    /// The link's rate, if we alone have kept it busy.
    pub shown: Option<Bitrate>,
    /// The most that has arrived while it lasted.
    highest: Bitrate,
    /// The flows had all that they wanted when it came.
    limited: bool,
    /// The means over the last second of its length, and of the part of our gaps that it keeps.
    mean: Duration,
    kept: f64,
    /// It has overflowed, and it has fallen since.
    overflowed: bool,
    fallen: bool,
    /// Since when it has not yielded, and its longest in that time.
    stuck: (Instant, Duration),
    /// For how long it has looked like ours, has been short, and has been long.
    ours: Streak,
    short: Streak,
    long: Streak,
    /// Its least since it was last long.
    trough: Duration,
}

/// What is known of the bottleneck's queue, beyond its length.
#[derive(Debug, Default)]
pub struct Queue {
    /// Set while it is far over its target.
    pub long: Option<LongQueue>,
    /// The part of the link that others have lately used while it was full.
    pub(super) others: f64,
    gaps: Gaps,
    high: Streak,
}

#[doc(hidden)]
impl Path {
    /// A queuing delay over this is a long queue.
    pub fn long_queue(&self) -> Duration {
        let full = self
            .learned
            .buffer
            .map(|buffer| buffer.div_f64(NEAR).max(self.target_delay().mul_f64(DRAINED)));
        (self.target_delay() * 2 + MARGIN).min(full.unwrap_or(Duration::MAX))
    }
}

impl Queue {
    /// Who fills it, if it is long.
    pub fn owner(&self) -> Option<Owner> {
        self.long.map(|queue| queue.owner)
    }

    /// Whether our packets have lately passed without waiting for each other.
    pub fn is_foreign(&self) -> bool {
        self.gaps.kept() > KEPT_BY_OTHERS
    }

    /// Whether others have lately had most of the link.
    pub fn is_mostly_others(&self) -> bool {
        self.others > 0.5
    }

    /// Whether it is long, and a lower rate may shorten it.
    pub(super) fn may_be_ours(&self) -> bool {
        self.owner().is_some_and(|owner| owner != Owner::Others) && !self.is_foreign()
    }

    /// Returns how much delay to put down to the route or to others. It is limited, in case the
    /// queue is ours after all.
    pub(super) fn measure_gaps(&mut self, sample: &Sample<'_>) -> Duration {
        self.gaps.update(sample);
        if sample.is_full() {
            self.others = sample.smooth(self.others, self.gaps.kept(), PATIENCE * 2);
        } else if sample.path.calm_for() > PATIENCE {
            self.others *= sample.kept(PATIENCE * 2);
        }
        if self.is_foreign() { DEEP * 2 } else { Duration::ZERO }
    }

    /// Returns the rate to go on at, if a long queue has gone or has turned out to be others'. So
    /// much delay is `explained`, and starts no long queue. `best` is the most that we have had.
    pub(super) fn update(
        &mut self,
        sample: &Sample<'_>,
        explained: Duration,
        best: Bitrate,
    ) -> Option<Bitrate> {
        let (now, path, foreign) = (sample.now, sample.path, self.is_foreign());
        let delay = path.queuing_delay();
        let unexplained = delay.saturating_sub(explained);
        let high = unexplained > path.target_delay().mul_f64(DRAINED) && self.long.is_none();
        let high_for = self.high.update(now, high);
        let lasting = high_for > path.patience() * 2;
        if self.long.is_none() && !lasting && unexplained <= path.long_queue() {
            return None;
        }
        let queue = self.long.get_or_insert_with(|| LongQueue {
            high_since: now - high_for,
            ..LongQueue::new(sample, best)
        });
        queue.watch(sample, self.gaps.kept());

        if queue.owner == Owner::Others {
            // A short queue that is growing is the other flow, starting again after a loss.
            let growing = foreign && delay > queue.trough + FLAT + path.jitter();
            if queue.short.update(now, delay <= path.long_queue()) > PATIENCE && !growing {
                self.long = None;
            } else if sample.is_flooded(RATE_WINDOW) && !foreign {
                *queue = LongQueue::new(sample, best);
            }
            return None;
        }
        if delay <= queue.target.mul_f64(DRAINED) {
            return self.long.take().map(|queue| queue.last_capacity(sample, foreign));
        }
        queue.measure(sample, foreign);
        if sample.newest_sent() <= queue.stuck.0 + PATIENCE {
            return None;
        }
        (queue.owner, queue.shown) = (Owner::Others, None);
        // Half of what we had is a fair share beside one other flow.
        let share = sample.sending.estimate.max(queue.credible * 0.5);
        self.long.take_if(|_| delay < DEEP);
        Some(share)
    }
}

impl LongQueue {
    fn new(sample: &Sample<'_>, best: Bitrate) -> Self {
        let (path, limited) = (sample.path, sample.sending.limited);
        // A large frame, or a stream that cannot adapt, may have been leaving above the estimate.
        let before = sample.sending.estimate.max(path.window(DRAIN_TIME).delivery_rate);
        let delay = path.queuing_delay();
        Self {
            owner: Owner::Unknown,
            since: sample.now,
            before,
            // A newcomer's probes may only have pushed other traffic aside.
            credible: if limited { before } else { before.min(best) },
            capacity: before,
            target: path.target_delay(),
            refilling: false,
            high_since: sample.now,
            shown: None,
            highest: Bitrate::ZERO,
            limited,
            mean: delay,
            kept: KEPT_BY_OTHERS / 2.0,
            overflowed: false,
            fallen: false,
            stuck: (sample.now, delay),
            ours: Streak::default(),
            short: Streak::default(),
            long: Streak::default(),
            trough: delay,
        }
    }

    /// Whether it has left our gaps open for the last second.
    fn looks_foreign(&self) -> bool {
        self.kept > KEPT_BY_OTHERS
    }

    /// Follows its length and our gaps.
    fn watch(&mut self, sample: &Sample<'_>, gaps_kept: f64) {
        let (path, old) = (sample.path, sample.kept(PATIENCE));
        let (delay, window) = (path.queuing_delay(), path.window(RATE_WINDOW));
        let lasted = self.long.update(sample.now, delay > path.long_queue());
        self.trough = if lasted.is_zero() { self.trough.min(delay) } else { delay };
        self.overflowed |= window.loss > sample.background_loss || window.marked > 0.0;
        self.fallen |= self.overflowed && delay < self.mean.mul_f64(1.0 - MEASURING_ERROR);
        self.refilling = self.fallen && delay >= self.mean && lasted > PATIENCE * 2;
        self.mean = self.mean.mul_f64(old) + delay.mul_f64(1.0 - old);
        self.kept = sample.smooth(self.kept, gaps_kept, PATIENCE);
        // The target delay rises as the rate falls, and that alone must not pass for a drained queue.
        self.target = self.target.max(path.target_delay().min(self.mean / 2));
    }

    /// The most that the link carries for us among others' packets. Once the queue has outlasted
    /// our first cut, that is less than before, or several of us would build it again.
    fn among_others(&self, sample: &Sample<'_>) -> Bitrate {
        self.credible * if sample.newest_sent() > self.since { 1.0 / NEAR } else { 1.0 }
    }

    fn measure(&mut self, sample: &Sample<'_>, foreign: bool) {
        let (now, delay) = (sample.now, sample.path.queuing_delay());
        // The link has been busy for at least as long as the newest packet waited.
        let busy = (delay + (now - self.since)).clamp(BURST_WINDOW, DRAIN_TIME);
        let carried = sample.carried(busy).min(self.before);
        let theirs = self.looks_foreign();
        let losing = sample.window(busy).loss > 2.0 * HEAVY_LOSS;
        let flooded = sample.is_flooded(busy) && (losing || !theirs);
        let own = !theirs
            && (!foreign || (sample.is_flooded(RATE_WINDOW) && now - self.since > DRAIN_TIME));
        self.highest = self.highest.max(carried);
        // Among others' packets, ours arrive as fast as we send them, whatever the link could carry.
        self.capacity = match own || flooded {
            true => carried,
            false if self.limited => self.among_others(sample),
            false => self.capacity.max(carried).min(self.among_others(sample)),
        };
        let measured = own && !sample.path.traffic.has_just_stalled();
        self.shown = measured.then_some(carried).or(self.shown).filter(|_| !theirs);

        let overflowing = own && flooded && losing;
        let ours = self.ours.update(now, own && delay > DEEP) > DRAIN_TIME || overflowing;
        let found = ours && self.owner != Owner::Us;
        if found {
            (self.owner, self.credible) = (Owner::Us, self.credible.min(self.highest));
        } else if theirs {
            self.owner = Owner::Unknown;
        }
        // A stream that cannot adapt is held back only once the queue is ours, so only then can
        // the queue yield.
        let (since, longest) = self.stuck;
        let yields = found || flooded || delay.mul_f64(NEAR) < longest;
        self.stuck = if yields { (now, delay) } else { (since, longest.max(delay)) };
    }

    /// What the link carries for us, now that the queue has gone.
    fn last_capacity(&self, sample: &Sample<'_>, foreign: bool) -> Bitrate {
        // A stall leaves no measure of the link's rate.
        let stalled = self.shown.is_none() && !foreign && !self.looks_foreign();
        let most = if foreign { self.among_others(sample) } else { self.before };
        let last = if stalled { self.before * (1.0 / NEAR) } else { Bitrate::ZERO };
        self.capacity.max(last).max(sample.carried(BURST_WINDOW).min(most))
    }
}
