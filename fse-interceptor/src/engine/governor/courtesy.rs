//! Gives back what a timid sender has given up.
//!
//! A gradient-based sender such as Chromium's cuts its rate whenever the queue begins to fill,
//! while we rest on that queue. So each time the link fills, our part of it is a little larger.
//! When that has happened twice running, we step back and wait for the other to take the room.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, Path};

/// How long the queue must be gone for its return to count as a new filling.
const EMPTY_FOR: Duration = Duration::from_millis(300);
/// Of the target delay.
const FULL: f64 = 0.8;
/// A controller that cuts to this part in one report, as GCC does, gives way by itself.
const OWN_CUT: f64 = 0.965;
const OWN_CUT_MEMORY: Duration = Duration::from_secs(15);
/// A smaller gain is noise, which grows with jitter. A larger one is a change of capacity.
const MIN_GAIN: f64 = 1.01;
const MIN_GAIN_PER_JITTER_SECOND: f64 = 4.0;
const MAX_GAIN: f64 = 1.3;
const LOST_GROUND: f64 = 0.97;

/// After how many gains to step back, to what part of the rate, and for how long at most.
struct Step {
    gains: u32,
    part: f64,
    wait: Duration,
}

/// Cheap if nobody is there.
const FIRST_STEP: Step = Step { gains: 2, part: 0.9, wait: Duration::from_secs(12) };
const FURTHER_STEP: Step = Step { gains: 1, part: 0.8, wait: Duration::from_secs(18) };

#[derive(Debug, Default)]
pub(super) struct Courtesy {
    /// Our rate when the link last filled, and at the last report.
    filled_at: Bitrate,
    last: Bitrate,
    gains: u32,
    /// A queue that goes before this time goes because of us.
    own_until: Option<Instant>,
    /// And one that comes before this time comes because of us.
    disturbed_until: Option<Instant>,
    left_by_other: bool,
    /// Once the queue has gone: whether another sender gave way.
    emptied: Option<bool>,
    /// Somebody took the room that we last left.
    taken: bool,
    waiting: Option<(Instant, Bitrate)>,
}

impl Courtesy {
    pub(super) fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    /// A probe or a loss trial is under way.
    pub(super) fn disturb(&mut self, now: Instant, path: &Path) {
        self.disturbed_until = Some(now + path.response_time() * 2);
    }

    /// The most that the rate may be. `draining` is whether we are emptying the queue on purpose.
    pub(super) fn limit(
        &mut self,
        now: Instant,
        path: &Path,
        rate: Bitrate,
        draining: bool,
    ) -> Bitrate {
        let cut = std::mem::replace(&mut self.last, rate) * OWN_CUT > rate;
        if draining {
            self.own_until = self.own_until.max(Some(now + path.response_time()));
        } else if cut && !self.is_waiting() {
            self.own_until = Some(now + OWN_CUT_MEMORY);
        }
        if path.calm_for().is_zero() {
            self.left_by_other = self.own_until.is_none_or(|until| now > until);
        } else if path.calm_for() > EMPTY_FOR {
            self.emptied.get_or_insert(self.left_by_other && rate > self.filled_at * LOST_GROUND);
        }
        if path.queuing_delay() > path.target_delay().mul_f64(FULL)
            && self.disturbed_until.is_none_or(|until| now > until)
            && let Some(gave_way) = self.emptied.take()
        {
            self.on_full(now, path, rate, gave_way);
        }
        if self.waiting.is_some_and(|(until, _)| now >= until) {
            *self = Self::default();
        }
        self.waiting.map_or(Bitrate::MAX, |(_, rate)| rate)
    }

    fn on_full(&mut self, now: Instant, path: &Path, mut rate: Bitrate, gave_way: bool) {
        let gain = rate / self.filled_at;
        if !(LOST_GROUND..MAX_GAIN).contains(&gain) {
            self.gains = 0;
        } else if gain > MIN_GAIN + MIN_GAIN_PER_JITTER_SECOND * path.jitter().as_secs_f64() {
            self.gains += u32::from(gave_way || self.taken);
        }
        self.taken |= self.waiting.take().is_some();
        let step = if self.taken { FURTHER_STEP } else { FIRST_STEP };
        if self.gains >= step.gains {
            rate = rate * step.part;
            tracing::debug!(%rate, "another sender keeps giving way: stepping back");
            (self.gains, self.waiting) = (0, Some((now + step.wait, rate)));
        }
        self.filled_at = rate;
    }
}
