//! Recognises *inherent loss*: a path that loses a tenth to a fifth of all packets at any rate.
//!
//! So much loss is first taken for congestion, and the rate falls. If the loss persists at little
//! over half the rate, it is inherent, and is hidden from the controllers and the estimator.

use std::time::{Duration, Instant};

use fse_core::Bitrate;

/// The fractions of loss that can be inherent. Less is left to the estimator's loss trials, and
/// more is always congestion.
const RANGE: std::ops::Range<f64> = 0.08..0.235;
/// The loss must persist at this fraction of the peak rate.
const LOWER_RATE: f64 = 0.6;
/// For how long, and over how many packets, the loss must persist at the lower rate.
const MIN_TIME: Duration = Duration::from_secs(4);
const MIN_PACKETS: f64 = 120.0;
/// The mean covers about this many packets.
const MEMORY: f64 = 300.0;
/// Chance makes the loss stray from its mean by about this factor.
const TOLERANCE: f64 = 1.2;
/// A stretch of this time and this many packets with almost no loss shows that it is not inherent.
const STRETCH: (Duration, f64) = (Duration::from_secs(1), 50.0);
const HARDLY_ANY: f64 = 0.03;

/// A count of packets, and of those that were lost.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) packets: f64,
    pub(crate) lost: f64,
}

impl Tally {
    pub(crate) fn loss(self) -> f64 {
        self.lost / self.packets.max(1.0)
    }

    pub(crate) fn add(&mut self, other: Self) {
        *self = Self { packets: self.packets + other.packets, lost: self.lost + other.lost };
    }

    fn scaled(self, factor: f64) -> Self {
        Self { packets: self.packets * factor, lost: self.lost * factor }
    }
}

#[derive(Clone, Copy, Debug, Default)]
enum Stage {
    #[default]
    Light,
    /// Loss is heavy. `peak` is the highest rate since it began, and `seen` counts the packets sent
    /// at a much lower one.
    Heavy { peak: Bitrate, since: Instant, seen: Tally },
    /// This fraction of loss persisted at the lower rate.
    Inherent(f64),
}

#[derive(Debug, Default)]
pub(crate) struct HeavyLoss {
    stage: Stage,
    recent: Tally,
    stretch: Option<(Instant, Tally)>,
}

impl HeavyLoss {
    /// The fraction of recent packets that were lost.
    pub(crate) fn mean(&self) -> f64 {
        self.recent.loss()
    }

    /// How much loss to overlook, as a fraction of all packets.
    pub(crate) fn inherent(&self) -> f64 {
        match self.stage {
            Stage::Inherent(loss) => loss.min(self.mean()) * TOLERANCE,
            _ => 0.0,
        }
    }

    /// `rate` is what is allowed now, and `floor` the least that it can fall to.
    pub(crate) fn on_report(&mut self, now: Instant, new: Tally, rate: Bitrate, floor: Bitrate) {
        self.recent = self.recent.scaled((-new.packets / MEMORY).exp());
        self.recent.add(new);
        let (since, stretch) = self.stretch.get_or_insert((now, Tally::default()));
        stretch.add(new);
        let ended = now - *since >= STRETCH.0 && stretch.packets >= STRETCH.1;
        let stopped = self.stretch.take_if(|_| ended).is_some_and(|(_, it)| it.loss() < HARDLY_ANY);

        let afresh = |peak| Stage::Heavy { peak, since: now, seen: Tally::default() };
        self.stage = match self.stage {
            _ if self.mean() < RANGE.start / TOLERANCE => Stage::Light,
            Stage::Light => afresh(rate),
            Stage::Heavy { .. } if stopped => afresh(rate),
            Stage::Heavy { peak, .. } if rate > (peak * LOWER_RATE).max(floor * TOLERANCE) => {
                afresh(peak.max(rate))
            }
            Stage::Heavy { peak, since, mut seen } => {
                seen.add(new);
                if now - since < MIN_TIME || seen.packets < MIN_PACKETS {
                    Stage::Heavy { peak, since, seen }
                } else if RANGE.contains(&seen.loss()) && self.mean() < RANGE.end {
                    tracing::debug!(loss = seen.loss(), "the path loses this much at any rate");
                    Stage::Inherent(seen.loss().max(self.mean()))
                } else {
                    Stage::Heavy { peak, since, seen: seen.scaled(0.5) }
                }
            }
            Stage::Inherent(_) if self.mean() > RANGE.end * TOLERANCE => afresh(rate),
            inherent @ Stage::Inherent(_) => inherent,
        };
    }
}
