//! The steps that a layered flow may choose from, and the one that it is on. Rates count payload.

use std::time::{Duration, Instant};

use fse_core::Bitrate;
use fse_core::unstable::NEAR;

use super::chooser::Offer;
use super::rung::{Rung, SAMPLE};
use crate::api::layers::Counts;
use crate::{FlowConfig, Layers, Step};

/// The least that a step is taken to cost. It is all that is known before the first sample.
const LEAST_RATE: Bitrate = Bitrate::kbps(10);
/// After a move, the packets may still be the old layer's while a key frame is on its way.
const SETTLING: Duration = Duration::from_secs(2);
/// Under this time between frames, half of them still move smoothly.
const SMOOTH: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct Ladder {
    layers: Layers,
    rungs: Vec<Rung>,
    sampled: Option<Instant>,
    /// Whether the application counts the publisher's packets.
    counting: bool,
    /// What the publisher sends and the application allows, from the lowest up.
    pub(super) offers: Vec<Offer>,
    /// `None` while the link has no room for it.
    pub(super) current: Option<Step>,
    /// When that last changed. `None` while it has sent nothing, and so has nothing to lose.
    pub(super) moved: Option<Instant>,
    /// It sends only its layer's base frames, while it waits to see whether the link comes back.
    pub(super) bridging: bool,
    /// The fraction of packets that the path loses at random.
    pub(super) loss: f64,
    /// The mean time between the publisher's frames.
    frame_interval: Duration,
}

impl Ladder {
    pub(super) fn new(layers: Layers, config: &FlowConfig) -> Self {
        let mut ladder = Self {
            rungs: (0..layers.len()).map(|layer| Rung::new(layers.declared(layer))).collect(),
            counting: layers.declared(0).is_none(),
            layers,
            sampled: None,
            offers: Vec::new(),
            current: None,
            moved: None,
            bridging: false,
            loss: 0.0,
            frame_interval: SMOOTH,
        };
        ladder.list_offers(config);
        ladder.reset();
        ladder
    }

    /// Offers the lowest step to a flow that sends nothing, so that it can start.
    pub(super) fn reset(&mut self) {
        (self.current, self.moved) = (self.offers.first().map(|it| it.step), None);
    }

    /// Updates the layers' measured rates. `offered` is what the application has lately written to
    /// the flow, with this `interval` between its frames.
    pub(super) fn sample(
        &mut self,
        now: Instant,
        offered: Bitrate,
        interval: Duration,
        config: &FlowConfig,
    ) {
        let elapsed = self.sampled.map(|sampled| now - sampled);
        if elapsed.is_some_and(|elapsed| elapsed < SAMPLE) {
            return;
        }
        self.sampled = Some(now);
        let has_sent = |(layer, rung): (usize, &Rung)| rung.counted != self.layers.counted(layer);
        let (arriving, settled) =
            (self.rungs.iter().enumerate().any(has_sent), self.is_settled(now));
        self.counting |= arriving;
        if let Some(step) = self.step(false).filter(|_| settled && !interval.is_zero()) {
            // Each temporal layer doubles the frames.
            let whole =
                interval / (1 << self.rungs[step.layer].top().saturating_sub(step.temporal));
            self.frame_interval =
                (self.frame_interval * 7 + whole.min(self.frame_interval * 2)) / 8;
        }
        for (layer, rung) in self.rungs.iter_mut().enumerate() {
            let forwarded = self.current == Some(Step::whole(layer)) && offered > Bitrate::ZERO;
            match elapsed {
                None => rung.counted = self.layers.counted(layer),
                Some(it) if self.counting => rung.count(self.layers.counted(layer), it, arriving),
                Some(elapsed) if settled && forwarded => _ = rung.update(offered, elapsed),
                Some(_) => {}
            }
        }
        self.list_offers(config);
    }

    pub(super) fn counted_at(&self, now: Instant) -> Option<Vec<Counts>> {
        (self.sampled == Some(now)).then(|| self.rungs.iter().map(|it| it.counted).collect())
    }

    pub(super) fn is_unmeasured(&self) -> bool {
        self.rungs.len() > 1 && !self.rungs.iter().any(Rung::is_sent)
    }

    pub(super) fn is_settled(&self, now: Instant) -> bool {
        self.moved.is_none_or(|at| now - at > SETTLING)
    }

    pub(super) fn list_offers(&mut self, config: &FlowConfig) {
        let highest = config.highest_step.unwrap_or(Step::whole(usize::MAX));
        let ceiling = config.ceiling().unwrap_or(Bitrate::MAX);
        let first = self.rungs.iter().position(Rung::is_sent).unwrap_or(0);
        // A quarter of the frames look worse than all of a smaller picture's. So do half of a slow
        // camera's, and half under loss: frames that are far apart leave no time for a repair.
        let may_halve = self.loss == 0.0 && self.frame_interval < SMOOTH;
        self.offers.clear();
        for (layer, rung) in self.rungs.iter().enumerate() {
            let (top, declared) = (rung.top(), self.layers.declared(layer));
            let is_current = self.current.is_some_and(|it| it.layer == layer);
            let least = if may_halve { usize::from(top >= 2) } else { top };
            let least = if layer > first { least.min(highest.temporal) } else { 0 };
            for temporal in least..=top.min(highest.temporal) {
                // Nothing is switched off for a rate that is in doubt.
                let doubt = if layer == first && rung.is_provisional() { 0.5 } else { 1.0 };
                let rate = (rung.rate(temporal) * doubt).max(LEAST_RATE);
                let is_lowest = (layer, temporal) == (first, 0);
                // A maximum at a layer's declared rate allows it, even if it measures a little more.
                // The lowest may measure anything: the viewer would be left without a picture.
                let is_held = declared.is_some() || is_current;
                let counts = match is_lowest {
                    true => declared.unwrap_or_default(),
                    false if is_held => declared.unwrap_or_default().max(rate * (1.0 / NEAR)),
                    false => rate,
                };
                let allowed = layer == first || (layer <= highest.layer && rung.is_sent());
                // A step is of no use if a better one costs less. Fewer frames are better only
                // if they save a change of layer.
                let is_better = is_current
                    || temporal == top.min(highest.temporal)
                    || self.offers.last().is_none_or(|it| it.rate <= rate);
                if allowed && is_better && rate.min(counts) <= ceiling {
                    let height = layer as f64 + (temporal + 1) as f64 / (top + 1) as f64;
                    let temporal = if temporal == top { highest.temporal } else { temporal };
                    self.offers.retain(|it| it.rate <= rate);
                    self.offers.push(Offer { step: Step { layer, temporal }, rate, height });
                }
            }
        }
    }

    /// The step to forward. While frames are to be `skipped`, that is its layer's base frames.
    pub(super) fn step(&self, skipped: bool) -> Option<Step> {
        let is_cut = |step: Step| (self.bridging || skipped) && self.rungs[step.layer].top() > 0;
        self.current.map(|step| if is_cut(step) { Step { temporal: 0, ..step } } else { step })
    }

    pub(super) fn rate(&self) -> Bitrate {
        self.step(false).map_or(Bitrate::ZERO, |step| self.rungs[step.layer].rate(step.temporal))
    }
}
