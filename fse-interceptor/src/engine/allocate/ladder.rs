//! A flow's simulcast layers: what each costs, and which one to forward. Rates count payload.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use crate::Layers;

const SAMPLE: Duration = Duration::from_millis(500);
/// The time constant for a layer's rate: long enough that a key frame moves it by less than
/// [`MARGIN`].
const MEMORY: Duration = Duration::from_secs(3);
/// A layer that sends nothing for this long, while another does, has been stopped.
const STOPPED_AFTER: Duration = Duration::from_secs(1);
/// After a switch, the packets may still be the old layer's while a key frame is on its way.
const SETTLING: Duration = Duration::from_secs(2);
/// Moving up takes a budget of this multiple of the layer's rate, and more after each failed move.
const MARGIN: f64 = 1.1;
const MARGIN_PER_FAILURE: f64 = 0.15;
/// A flow keeps its layer while its budget is this fraction of the layer's rate, unless a backlog
/// builds up.
const TOLERANCE: f64 = 0.87;
/// The least time from a move down to a move up, and more for each failure.
const HOLD: Duration = Duration::from_secs(1);
const MAX_FAILURES: u32 = 3;
/// A move up has failed if it is undone within this time.
const TRIAL: Duration = Duration::from_secs(10);
const FORGIVEN_AFTER: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
struct Rung {
    rate: Bitrate,
    counted: u64,
    /// For how long other layers have sent while this one has not.
    silent_for: Duration,
    /// The time since the last sample in which it sent, and the gap between the last two such
    /// samples.
    since_sent: Duration,
    last_gap: Duration,
    /// Its usual gap between samples with packets, ignoring stops. It is long at a low frame rate.
    usual_gap: Duration,
}

impl Rung {
    fn update(&mut self, measured: Bitrate, span: Duration) {
        let keep = (-span.div_duration_f64(MEMORY.max(span * 3))).exp();
        self.rate = self.rate * keep + measured * (1.0 - keep);
    }

    fn on_sent(&mut self, size: DataSize) {
        let gap = std::mem::take(&mut self.since_sent);
        // A much longer gap than the last was a stop, and must not lower the layer's measured rate.
        if gap <= (std::mem::replace(&mut self.last_gap, gap) + SAMPLE) * 2 {
            self.usual_gap = gap;
            self.update(size / gap, gap);
        }
        self.silent_for = Duration::ZERO;
    }
}

#[derive(Debug)]
pub(super) struct Ladder {
    layers: Layers,
    rungs: Vec<Rung>,
    sampled: Option<Instant>,
    /// Whether the application counts the publisher's packets.
    counting: bool,
    current: Option<usize>,
    /// The last move, and whether it was up.
    moved: Option<(Instant, bool)>,
    failures: u32,
}

/// What a flow may spend on its layer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Budget {
    pub(super) rate: Bitrate,
    /// The fraction of `rate` that the link has lately delivered, as media or as a probe.
    pub(super) proven: f64,
    pub(super) ceiling: Bitrate,
    pub(super) backlogged: bool,
}

impl Ladder {
    pub(super) fn new(layers: Layers) -> Self {
        let rung = |layer| Rung { rate: layers.declared(layer), ..Rung::default() };
        Self {
            rungs: (0..layers.len()).map(rung).collect(),
            layers,
            sampled: None,
            counting: false,
            current: Some(0),
            moved: None,
            failures: 0,
        }
    }

    /// Updates the layers' measured rates. `offered` is what the application has lately written to
    /// the flow.
    pub(super) fn sample(&mut self, now: Instant, offered: Bitrate) {
        let elapsed = self.sampled.map(|sampled| now - sampled);
        if elapsed.is_some_and(|elapsed| elapsed < SAMPLE) {
            return;
        }
        self.sampled = Some(now);
        let mut rungs = self.rungs.iter().enumerate();
        let arriving = rungs.any(|(layer, rung)| rung.counted != self.layers.counted(layer));
        self.counting |= arriving;
        let settled = self.is_settled(now);
        for (layer, rung) in self.rungs.iter_mut().enumerate() {
            let before = std::mem::replace(&mut rung.counted, self.layers.counted(layer));
            let Some(elapsed) = elapsed else { continue };
            rung.since_sent += elapsed;
            if rung.counted != before {
                rung.on_sent(DataSize::bytes(rung.counted.wrapping_sub(before)));
            } else if !self.counting {
                if settled && self.current == Some(layer) && offered > Bitrate::ZERO {
                    rung.update(offered, elapsed);
                }
            } else if arriving {
                // A layer that has never sent counts as stopped at once.
                rung.silent_for += if rung.counted == 0 { STOPPED_AFTER } else { elapsed };
            }
        }
    }

    fn is_settled(&self, now: Instant) -> bool {
        self.moved.is_none_or(|(at, _)| now - at > SETTLING)
    }

    /// The layers that the publisher is sending, from the lowest up.
    fn available(&self) -> impl DoubleEndedIterator<Item = (usize, Bitrate)> {
        let rungs = self.rungs.iter().enumerate();
        rungs
            .filter(|(_, rung)| rung.silent_for < STOPPED_AFTER.max(rung.usual_gap.mul_f64(1.5)))
            .map(|(layer, rung)| (layer, rung.rate))
    }

    pub(super) fn current(&self) -> Option<usize> {
        self.current
    }

    pub(super) fn rate(&self, layer: Option<usize>) -> Bitrate {
        layer.map_or(Bitrate::ZERO, |layer| self.rungs[layer].rate)
    }

    /// Whether the flow's maximum, `ceiling`, allows a layer. A maximum equal to the layer's
    /// declared rate does, even if the layer measures a little more.
    fn is_within(&self, layer: usize, ceiling: Bitrate) -> bool {
        let rate = self.rungs[layer].rate;
        rate.min(self.layers.declared(layer).max(rate * TOLERANCE)) <= ceiling
    }

    /// The rates of the lowest layer and of the fastest one that `ceiling` allows, if it allows
    /// any. A measured rate never rules out the lowest: the viewer would be left without a picture.
    pub(super) fn span(&self, ceiling: Bitrate) -> Option<(Bitrate, Bitrate)> {
        let (first, lowest) = self.available().next()?;
        let allowed = self.available().filter(|&(layer, _)| self.is_within(layer, ceiling));
        (lowest.min(self.layers.declared(first)) <= ceiling)
            .then(|| (lowest, allowed.map(|(_, rate)| rate).fold(lowest, Bitrate::max)))
    }

    /// The best layer for the budget. The FSE has already decided whether the lowest one fits.
    pub(super) fn best(&self, now: Instant, budget: Budget) -> Option<usize> {
        if budget.rate == Bitrate::ZERO || self.span(budget.ceiling).is_none() {
            return None;
        }
        let held = self.moved.is_some_and(|(at, up)| !up && now - at < HOLD * (1 + self.failures));
        let margin = MARGIN + MARGIN_PER_FAILURE * f64::from(self.failures);
        let fits = |&(layer, rate): &(usize, Bitrate)| match Some(layer).cmp(&self.current) {
            std::cmp::Ordering::Greater => {
                !held
                    && rate * margin <= budget.rate * budget.proven
                    && self.is_within(layer, budget.ceiling)
            }
            std::cmp::Ordering::Equal if !budget.backlogged || !self.is_settled(now) => {
                rate * TOLERANCE <= budget.rate.min(budget.ceiling)
            }
            _ => rate <= budget.rate && self.is_within(layer, budget.ceiling),
        };
        self.available().rfind(fits).or(self.available().next()).map(|(layer, _)| layer)
    }

    pub(super) fn move_to(&mut self, now: Instant, layer: Option<usize>) {
        if self.moved.is_some_and(|(at, _)| now - at > FORGIVEN_AFTER) {
            self.failures = 0;
        }
        if layer == self.current {
            return;
        }
        let up = layer > self.current;
        if !up && self.moved.is_some_and(|(at, was_up)| was_up && now - at < TRIAL) {
            self.failures = (self.failures + 1).min(MAX_FAILURES);
        }
        tracing::debug!(from = ?self.current, to = ?layer, "a flow's layer changes");
        (self.current, self.moved) = (layer, Some((now, up)));
    }

    /// Forgets the failed moves. The application has changed the configuration, so a move down that
    /// follows is no failure either.
    pub(super) fn forgive(&mut self) {
        self.failures = 0;
        self.moved = self.moved.map(|(at, _)| (at.checked_sub(TRIAL).unwrap_or(at), true));
    }
}
