//! When to probe and how fast, and what a probe's result means for the estimate.

use std::time::{Duration, Instant};

use fse_core::Bitrate;

use super::decision::Need;
use super::probe::{Probe, Purpose, Reading};
use super::tuning::{
    CLIMB, FALLEN, FIRST_CLIMB, FIRST_GAIN, FRESH, FURTHER_GAIN, GAIN, IN_FULL, LAYER_PAUSE,
    LONG_FRAME, MIN_RAISE, PATIENCE, POLICED_LOSS, PROBE_PAUSE, RESUME_STEP, SMALL_GAIN,
    TRUSTED_RISE,
};

/// How much room the link seems to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    None,
    Little,
    Much,
}

/// What earlier probes have shown.
#[derive(Debug, Default)]
pub(super) struct Prober {
    /// The last probe came through at about its rate, so the next follows at once.
    climbing: bool,
    /// The first run of probes has ended.
    started: bool,
    /// Of the last probe: the estimate before it, what the link carried of it, and when it ended.
    estimate: Bitrate,
    carried: Bitrate,
    ended: Option<Instant>,
    /// What the link carried of the last probe that it could not carry in full.
    limit: Option<Bitrate>,
    pause: Duration,
}

impl Prober {
    pub(super) fn has_started(&self) -> bool {
        self.started
    }

    /// Lets the next probe come soon, because the link seems to have changed.
    pub(super) fn forget_failures(&mut self) {
        self.pause = PROBE_PAUSE.start;
    }

    /// What the last probe carried, unless that is too long ago.
    pub(super) fn shown(&self, now: Instant) -> Bitrate {
        self.ended.filter(|&ended| now - ended < FRESH).map_or(Bitrate::ZERO, |_| self.carried)
    }

    /// The rate of a probe to send now, if one is due.
    pub(super) fn plan(
        &mut self,
        now: Instant,
        need: &Need,
        room: Room,
    ) -> Option<(Bitrate, Purpose)> {
        let &Need { rate, waiting, to_resume, .. } = need;
        let (climbing, wanted) = (std::mem::take(&mut self.climbing), self.wanted(need));
        if !need.unproven && wanted <= rate * if waiting { 1.0 } else { MIN_RAISE } {
            self.started |= self.ended.is_some();
            return None;
        }
        if rate < self.estimate * FALLEN {
            self.forget_failures();
        }
        let pause = match to_resume {
            Some(_) => self.pause.min(PATIENCE),
            None if waiting => self.pause.min(LAYER_PAUSE),
            None => self.pause,
        };
        let gain = match (self.ended, room) {
            (None, _) => FIRST_GAIN,
            _ if climbing => FURTHER_GAIN,
            (Some(ended), _) if now - ended < pause => return None,
            (_, Room::Much) => GAIN,
            (_, Room::Little) => SMALL_GAIN,
            (_, Room::None) => return None,
        };
        let to_resume = (to_resume.unwrap_or_default() * SMALL_GAIN).min(RESUME_STEP);
        let tried = (rate * gain).max(to_resume).min(wanted.max(rate));
        Some((tried, Purpose { climbing, waiting, cautious: tried <= rate * SMALL_GAIN }))
    }

    /// How far the estimate is worth raising. For the sake of large frames alone, a probe goes past
    /// the link's known limit only if a waiting frame can fill it, since padding would be wasted.
    fn wanted(&self, need: &Need) -> Bitrate {
        let most = match self.limit.filter(|_| need.backlog < need.rate * LONG_FRAME) {
            Some(limit) if need.rate < limit * FALLEN => limit,
            Some(_) => need.rate,
            None => Bitrate::MAX,
        };
        need.wanted.max(need.wanted_for_frames.min(most))
    }

    /// A probe has ended without a result.
    pub(super) fn on_abandoned(&mut self, now: Instant) {
        self.end(now, Bitrate::ZERO, false);
    }

    /// The estimate to use in place of `rate`, if the probe has shown a better one.
    pub(super) fn conclude(
        &mut self,
        now: Instant,
        probe: &Probe,
        reading: Reading,
        rate: Bitrate,
    ) -> Option<Bitrate> {
        let (carried, loss) = match reading {
            Reading::Complete { carried, loss } => (carried, loss),
            Reading::Collapsed(carried) => {
                // The start rate was only a guess. Any later estimate is left to draining.
                let is_first = self.ended.is_none();
                self.limit = Some(carried);
                self.end(now, carried, false);
                return is_first.then_some(carried);
            }
        };
        let (part, Purpose { climbing, waiting, cautious }) =
            (carried / probe.train.rate, probe.purpose);
        let in_full = part >= IN_FULL;
        self.limit = match in_full {
            true => self.limit.filter(|&limit| limit * MIN_RAISE > carried),
            false => Some(carried),
        };
        if climbing && loss > POLICED_LOSS && (Bitrate::bps(1)..rate).contains(&carried) {
            self.end(now, carried, false);
            return Some(carried);
        }
        let found = match in_full {
            true => carried,
            _ if !self.started || waiting => carried * IN_FULL,
            _ if cautious => rate,
            _ => rate + (carried - rate) * TRUSTED_RISE,
        };
        let raised = found > rate * if waiting || in_full { 1.0 } else { MIN_RAISE };
        self.climbing = raised && part > if self.started { CLIMB } else { FIRST_CLIMB };
        self.estimate = rate;
        self.end(now, carried, raised);
        raised.then_some(found)
    }

    fn end(&mut self, now: Instant, carried: Bitrate, raised: bool) {
        let pause = if raised { Duration::ZERO } else { self.pause * 2 };
        self.pause = pause.clamp(PROBE_PAUSE.start, PROBE_PAUSE.end);
        self.started |= !self.climbing;
        (self.carried, self.ended) = (carried, Some(now));
    }
}
