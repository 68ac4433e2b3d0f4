//! The flows that share an encoder: whose rate it follows, who gets each frame, and who may have a
//! key frame.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use crate::Flow;
use crate::api::config::DEFAULT_DEADLINE;

/// A newcomer's rate counts after this long.
const SETTLING: Duration = Duration::from_secs(2);
/// How slowly a viewer's highest target is forgotten.
const MEMORY: Duration = Duration::from_secs(3);
/// Relative to the floor: the rate at which a viewer that was under it is followed again.
const REJOIN: f64 = 1.1;
/// A viewer that has been slower than the stream for this long gets no more frames while it has
/// that much to send. The pacer would soon drop them.
const SHORTFALL: Duration = Duration::from_secs(1);
const BACKLOG: Duration = Duration::from_millis(300);
/// The least time between two key frames on request, and between two for one viewer among several.
const KEY_SPACING: Duration = Duration::from_millis(500);
const SHARED_KEY_SPACING: Duration = Duration::from_secs(2);
/// After so many requests in a row, the encoder is taken not to hear them.
const IGNORED_KEYS: u32 = 4;

/// What the viewers that are followed can take.
pub(super) struct Room {
    pub(super) rate: Bitrate,
    /// The next frame's budget, or `None` to skip it. It is the median one, since one viewer's stall
    /// must not stop the others' picture.
    pub(super) budget: Option<DataSize>,
    pub(super) least_budget: DataSize,
}

#[derive(Debug)]
struct Viewer {
    flow: Flow,
    target: Bitrate,
    /// Its highest recent target. A backlog lowers the target far under what its link carries.
    best: Bitrate,
    /// The encoder keeps to its target, down to the floor.
    followed: bool,
    /// For how long it has been there, and been slower than the stream since it settled.
    age: Duration,
    too_slow: Duration,
    /// What it was given while too slow, and has not had the time to send.
    backlog: DataSize,
    /// It has had every frame since a key frame.
    in_step: bool,
    wants_key: bool,
    /// When a key frame was last made for it.
    served: Option<Instant>,
}

impl Viewer {
    fn has_room(&self) -> bool {
        let is_full = self.too_slow > SHORTFALL && self.backlog > self.target * BACKLOG;
        self.target > Bitrate::ZERO && !is_full
    }

    fn needs_key(&self) -> bool {
        (self.wants_key || !self.in_step) && self.has_room()
    }
}

#[derive(Debug, Default)]
pub(super) struct Viewers {
    all: Vec<Viewer>,
    last_key: Option<Instant>,
    /// How many key frames were asked for since the encoder last made one.
    unanswered: u32,
}

/// The middle one, or the higher of the two in the middle.
fn median<T: Ord>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable();
    let middle = values.len() / 2;
    values.into_iter().nth(middle)
}

impl Viewers {
    pub(super) fn add(&mut self, flow: &Flow) {
        self.remove(flow);
        let (target, best, followed, age, too_slow, backlog) = Default::default();
        let (flow, in_step, wants_key, served) = (flow.clone(), false, false, None);
        self.all.push(Viewer {
            flow,
            target,
            best,
            followed,
            age,
            too_slow,
            backlog,
            in_step,
            wants_key,
            served,
        });
    }

    pub(super) fn remove(&mut self, flow: &Flow) {
        self.all.retain(|it| it.flow != *flow);
    }

    pub(super) fn sends_to(&self, flow: &Flow) -> bool {
        self.all.iter().any(|it| it.flow == *flow && it.in_step)
    }

    /// The shortest of their deadlines.
    pub(super) fn deadline(&self) -> Duration {
        let deadlines =
            self.all.iter().map(|it| it.flow.config().deadline.unwrap_or(DEFAULT_DEADLINE));
        deadlines.min().unwrap_or(DEFAULT_DEADLINE)
    }

    /// Reads the flows. `floor` makes the lowest rate to follow of the median viewer's.
    pub(super) fn update(&mut self, elapsed: Duration, floor: impl Fn(Bitrate) -> Bitrate) -> Room {
        self.all.retain(|it| !it.flow.has_ended());
        let keep = (-elapsed.div_duration_f64(MEMORY)).exp();
        for it in &mut self.all {
            (it.target, it.age) = (it.flow.target(), it.age + elapsed);
            it.best = it.target.max(it.best * keep);
            it.wants_key |= it.flow.take_key_frame_request();
        }
        let is_new = self.all.iter().all(|it| it.age < SETTLING);
        let counts = |it: &Viewer| (is_new || it.age >= SETTLING) && it.target > Bitrate::ZERO;
        let best = self.all.iter().filter(|it| counts(it)).map(|it| it.best);
        let floor = floor(median(best).unwrap_or_default());
        for it in &mut self.all {
            it.followed = counts(it) && it.best >= floor * if it.followed { 1.0 } else { REJOIN };
        }

        // The fastest is always followed, so that somebody is.
        let fastest = self.all.iter().map(|it| it.target).max().unwrap_or_default();
        let followed = self.all.iter().filter(|it| it.followed || it.target == fastest);
        let rate = followed.clone().map(|it| it.target.max(floor)).fold(fastest, Bitrate::min);
        let budgets = followed.map(|it| it.flow.frame_budget().limit(DataSize::bytes(u64::MAX)));
        let (budget, least_budget) = (median(budgets.clone()).flatten(), budgets.min().flatten());
        for it in &mut self.all {
            (it.too_slow, it.backlog) = match it.age >= SETTLING && it.target < rate {
                true => (it.too_slow + elapsed, it.backlog - it.target * elapsed),
                false => Default::default(),
            };
        }
        Room { rate, budget, least_budget: least_budget.unwrap_or_default() }
    }

    /// Whether the frame that is about to be encoded should be a key frame. `anyway` is whether it
    /// has to be one.
    pub(super) fn take_key_frame(&mut self, now: Instant, anyway: bool) -> bool {
        let is_past =
            |last: Option<Instant>, spacing| last.is_none_or(|last| now - last >= spacing);
        let may_ask = |it: &Viewer| self.all.len() == 1 || is_past(it.served, SHARED_KEY_SPACING);
        let asked = self.all.iter().any(|it| it.needs_key() && may_ask(it));
        let key = anyway || (asked && is_past(self.last_key, KEY_SPACING));
        if key {
            (self.last_key, self.unanswered) = (Some(now), self.unanswered.saturating_add(1));
            if self.unanswered == IGNORED_KEYS {
                tracing::warn!(
                    "the encoder makes no key frame when the plan asks for one, so a viewer has no picture"
                );
            }
            self.all.iter_mut().filter(|it| it.needs_key()).for_each(|it| it.served = Some(now));
        }
        key
    }

    /// Decides who gets this frame.
    pub(super) fn on_encoded(&mut self, size: DataSize, key: bool) {
        self.unanswered *= u32::from(!key);
        for viewer in &mut self.all {
            viewer.in_step = (viewer.in_step || key) && viewer.has_room();
            if viewer.in_step {
                viewer.wants_key &= !key;
                // The pacer drops what has waited for longer.
                viewer.backlog = viewer.backlog.min(viewer.target * SHORTFALL) + size;
            }
        }
    }
}
