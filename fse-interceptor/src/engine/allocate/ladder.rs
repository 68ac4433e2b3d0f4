//! Chooses which of a flow's layers to forward, and how many of its temporal layers. Rates count
//! payload.

use std::time::{Duration, Instant};

use fse_core::Bitrate;

use super::rung::{Rung, SAMPLE};
use crate::api::bounds::MAX_LAYERS;
use crate::api::layers::Counts;
use crate::{FlowConfig, Layers, Step};

/// What a layer that was not declared is taken to cost until it has been measured.
const FIRST_GUESS: Bitrate = Bitrate::kbps(30);
/// After a switch, the packets may still be the old layer's while a key frame is on its way.
const SETTLING: Duration = Duration::from_secs(2);
/// Moving up takes a budget of this multiple of the layer's rate, and more after each failed move.
const MARGIN: f64 = 1.1;
const MARGIN_PER_FAILURE: f64 = 0.15;
/// More still for a higher layer at a lower frame rate, whose key frame is as large as at the full one.
const PARTIAL_CLIMB_MARGIN: f64 = 0.4;
/// For how long a switch of layers keeps other flows from climbing. Key frames that share the link
/// each take longer, and their pictures stand still meanwhile.
const SWITCH_TIME: Duration = Duration::from_millis(500);
/// Base frames alone are large and far apart, so they bridge a fade only with this much budget.
const BRIDGE_MARGIN: f64 = 1.3;
/// A flow keeps its layer while its budget is this fraction of the layer's rate, unless a backlog
/// builds up.
const TOLERANCE: f64 = 0.87;
/// The least time from a move down to a move up, and more for each failure.
const HOLD: Duration = Duration::from_secs(1);
const MAX_FAILURES: u32 = 3;
/// A move up has failed if it is undone within this time, unless the budget has fallen under this
/// part of the layer's rate. No margin would have prevented that.
const TRIAL: Duration = Duration::from_secs(10);
const FADE: f64 = 0.5;
const FORGIVEN_AFTER: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Ladder {
    layers: Layers,
    rungs: Vec<Rung>,
    sampled: Option<Instant>,
    /// Whether the application counts the publisher's packets.
    counting: bool,
    /// What the application allows.
    highest: Option<Step>,
    ceiling: Bitrate,
    /// The rates of the lowest step and of the fastest one that its maximum allows, if it allows
    /// any. A measured rate never rules out the lowest: the viewer would be left without a picture.
    /// Kept between samples, since each allocation asks for it many times.
    pub(super) span: Option<(Bitrate, Bitrate)>,
    pub(super) current: Option<Step>,
    /// The last move, and whether it was up.
    moved: Option<(Instant, bool)>,
    /// The last move to another layer.
    switched: Option<Instant>,
    failures: u32,
}

/// What a move to a higher layer depends on, besides the budget.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Climb {
    /// The fraction of the budget that the link has lately delivered.
    pub(crate) proven: f64,
    /// No other flow's key frame is on its way.
    pub(crate) allowed: bool,
}

impl Ladder {
    pub(super) fn new(layers: Layers, config: &FlowConfig) -> Self {
        let rung = |layer| {
            layers.declared(layer).map_or(Rung::unknown(FIRST_GUESS, layer > 0), Rung::declared)
        };
        let mut ladder = Self {
            rungs: (0..layers.len()).map(rung).collect(),
            counting: layers.declared(0).is_none(),
            layers,
            highest: None,
            ceiling: Bitrate::MAX,
            span: None,
            sampled: None,
            current: Some(Step::whole(0)),
            moved: None,
            switched: None,
            failures: 0,
        };
        ladder.reconfigure(config);
        ladder
    }

    /// Updates the layers' measured rates. `offered` is what the application has lately written to
    /// the flow.
    pub(super) fn sample(&mut self, now: Instant, offered: Bitrate) {
        let elapsed = self.sampled.map(|sampled| now - sampled);
        if elapsed.is_some_and(|elapsed| elapsed < SAMPLE) {
            return;
        }
        self.sampled = Some(now);
        let mut counts = [Counts::default(); MAX_LAYERS];
        (0..self.rungs.len()).for_each(|layer| counts[layer] = self.layers.counted(layer));
        let arriving = self.rungs.iter().zip(counts).any(|(rung, counts)| rung.counted != counts);
        self.counting |= arriving;
        let settled = self.is_settled(now);
        for (layer, rung) in self.rungs.iter_mut().enumerate() {
            let sent = rung.count(counts[layer], elapsed);
            let Some(elapsed) = elapsed.filter(|_| !sent) else { continue };
            if !self.counting {
                if settled && self.current == Some(Step::whole(layer)) && offered > Bitrate::ZERO {
                    rung.update(offered, elapsed);
                }
            } else if arriving {
                rung.on_silence(elapsed);
            }
        }
        self.span = self.find_span();
    }

    pub(super) fn counted_at(&self, now: Instant) -> Option<Vec<Counts>> {
        (self.sampled == Some(now)).then(|| self.rungs.iter().map(|it| it.counted).collect())
    }

    pub(super) fn is_settled(&self, now: Instant) -> bool {
        self.moved.is_none_or(|(at, _)| now - at > SETTLING)
    }

    /// The steps that the publisher sends and the application allows, from the lowest up.
    fn available(&self) -> impl DoubleEndedIterator<Item = (Step, Bitrate)> {
        let highest = self.highest.unwrap_or(Step::whole(usize::MAX));
        // A layer that has just begun to send may have no rate yet, when the last one has stopped.
        let first = self.rungs.iter().position(|rung| !rung.is_stopped()).unwrap_or(0);
        let rungs = self.rungs.iter().enumerate();
        let allowed = rungs.filter(move |&(layer, rung)| {
            layer == first || (layer <= highest.layer && !rung.is_stopped())
        });
        allowed.flat_map(move |(layer, rung)| {
            let top = rung.top();
            (0..=top.min(highest.temporal)).map(move |temporal| {
                let step = Step {
                    layer,
                    temporal: if temporal == top { highest.temporal } else { temporal },
                };
                (step, rung.rate(temporal))
            })
        })
    }

    /// The budget that takes it past a quarter of its lowest layer's frames, if that is a step. It
    /// has a little to spare for rounding.
    pub(super) fn budget_for_motion(&self) -> Option<Bitrate> {
        let mut steps = self.available();
        let ((lowest, _), (_, next)) = (steps.next()?, steps.next()?);
        (self.rungs[lowest.layer].top() >= 2).then(|| next * self.margin() * 1.01)
    }

    fn margin(&self) -> f64 {
        MARGIN + MARGIN_PER_FAILURE * f64::from(self.failures)
    }

    pub(super) fn rate(&self, step: Option<Step>) -> Bitrate {
        step.map_or(Bitrate::ZERO, |step| self.rungs[step.layer].rate(step.temporal))
    }

    /// Whether the flow's maximum allows a step. A maximum equal to its layer's declared rate
    /// does, even if the layer measures a little more.
    fn is_within(&self, step: Step) -> bool {
        let (rate, declared) = (self.rate(Some(step)), self.layers.declared(step.layer));
        rate.min(declared.map_or(rate, |declared| declared.max(rate * TOLERANCE))) <= self.ceiling
    }

    fn find_span(&self) -> Option<(Bitrate, Bitrate)> {
        let (first, lowest) = self.available().next()?;
        let allowed = self.available().filter(|&(step, _)| self.is_within(step));
        (lowest.min(self.layers.declared(first.layer).unwrap_or_default()) <= self.ceiling)
            .then(|| (lowest, allowed.map(|(_, rate)| rate).fold(lowest, Bitrate::max)))
    }

    /// The best step for the budget. The FSE has already decided whether the lowest one fits.
    pub(super) fn best(
        &self,
        now: Instant,
        budget: Bitrate,
        climb: Climb,
        late: bool,
    ) -> Option<Step> {
        if budget == Bitrate::ZERO || self.span.is_none() {
            return None;
        }
        let held = self.moved.is_some_and(|(at, up)| !up && now - at < HOLD * (1 + self.failures));
        let fits = |&(step, rate): &(Step, Bitrate)| match Some(step).cmp(&self.current) {
            std::cmp::Ordering::Greater => {
                let climbs = self.current.is_some_and(|current| current.layer < step.layer);
                let is_partial = climbs && step.temporal < self.rungs[step.layer].top();
                let margin = self.margin() + if is_partial { PARTIAL_CLIMB_MARGIN } else { 0.0 };
                !held
                    && (climb.allowed || !climbs)
                    && rate * margin <= budget * climb.proven
                    && self.is_within(step)
            }
            std::cmp::Ordering::Equal if !late || !self.is_settled(now) => {
                rate * TOLERANCE <= budget.min(self.ceiling)
            }
            _ => rate <= budget && self.is_within(step),
        };
        let mut steps = self.available().filter(|&(step, _)| self.keeps_motion(now, step, budget));
        steps.rfind(fits).or(self.available().next()).map(|(step, _)| step)
    }

    /// A quarter of the frames look worse than all of a smaller picture's. So the base of three
    /// temporal layers only bridges a fade, for which it needs no key frame.
    fn keeps_motion(&self, now: Instant, step: Step, budget: Bitrate) -> bool {
        let is_quarter = step.temporal == 0
            && self.rungs[step.layer].top() >= 2
            && self.highest.is_none_or(|highest| highest.temporal > 0);
        let bridges = self.current.is_some_and(|current| {
            current.layer == step.layer && (current > step || !self.is_settled(now))
        });
        !is_quarter || (bridges && self.rate(Some(step)) * BRIDGE_MARGIN <= budget)
    }

    /// Whether the key frame of a new layer may still be on its way.
    pub(super) fn is_switching(&self, now: Instant) -> bool {
        self.switched.is_some_and(|at| now - at < SWITCH_TIME)
    }

    pub(super) fn move_to(&mut self, now: Instant, step: Option<Step>, budget: Bitrate) {
        if self.moved.is_some_and(|(at, _)| now - at > FORGIVEN_AFTER) {
            self.failures = 0;
        }
        if step == self.current {
            return;
        }
        let up = step > self.current;
        let is_fade = budget < self.rate(self.current) * FADE;
        if !up && !is_fade && self.moved.is_some_and(|(at, was_up)| was_up && now - at < TRIAL) {
            self.failures = (self.failures + 1).min(MAX_FAILURES);
        }
        if step.map(|it| it.layer) != self.current.map(|it| it.layer) {
            self.switched = Some(now);
        }
        tracing::debug!(from = ?self.current, to = ?step, "a flow's layer changes");
        (self.current, self.moved) = (step, Some((now, up)));
    }

    /// Takes new limits, and forgets the failed moves. A move down that follows is no failure either.
    pub(super) fn reconfigure(&mut self, config: &FlowConfig) {
        (self.highest, self.ceiling) =
            (config.highest_step, config.ceiling().unwrap_or(Bitrate::MAX));
        self.span = self.find_span();
        self.failures = 0;
        self.moved = self.moved.map(|(at, _)| (at.checked_sub(TRIAL).unwrap_or(at), true));
    }
}
