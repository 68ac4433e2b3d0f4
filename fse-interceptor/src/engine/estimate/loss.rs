//! Tells random loss from that of a shallow buffer or a policer, neither of which shows as delay.
//!
//! When loss rises above the path's known *background*, a *trial* sends just under what was
//! delivered. Loss that goes on is random, and joins the background. Loss that stops was congestion:
//! the rate at which it began is a *ceiling*, which is approached again only slowly.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, Outcome};

use super::round::{Round, before_loss};
use super::tuning::{
    CEILING_PAUSE, CHANCE, FALLEN, LOSS_SPAN, LOSS_STOPPED, MAX_BACKGROUND, MIN_RAISE,
    MISSED_LOSSES, NEAR_FULL, PACKET, POLICED_GROWTH, RATE_WINDOW, SUSPICION, TOLERATED,
    TRIAL_LENGTH, TRIAL_LOSSES, TRIAL_MEMORY, TRIAL_RATE, UNDER_CEILING,
};

/// Packets, and the losses among them. A burst of losses counts as one.
#[derive(Clone, Copy, Debug, Default)]
struct Count {
    packets: f64,
    losses: f64,
}

impl Count {
    fn add(&mut self, other: Self) {
        self.packets += other.packets;
        self.losses = (self.losses + other.losses).max(0.0);
    }

    fn ratio(self) -> f64 {
        self.losses / self.packets.max(1.0)
    }
}

/// The data of the phase that tests whether loss stops at a lower rate.
#[derive(Debug)]
pub(super) struct Trial {
    since: Instant,
    /// The estimate, the delivery rate and the loss ratio when it began.
    estimate: Bitrate,
    delivered: Bitrate,
    ratio: f64,
    /// The rate that is being tried, and what it has met with.
    pub(super) rate: Bitrate,
    count: Count,
}

impl Trial {
    fn is_over(&self, round: &Round<'_>) -> bool {
        let lasted = round.newest_sent().saturating_duration_since(self.since);
        let enough = self.count.packets * self.ratio >= TRIAL_LOSSES;
        let flooded =
            self.count.losses >= TRIAL_LOSSES && self.count.ratio() > 2.0 * MAX_BACKGROUND;
        flooded || lasted >= if enough { TRIAL_LENGTH.start } else { TRIAL_LENGTH.end }
    }
}

#[derive(Debug)]
pub(super) enum Step {
    /// This trial goes on, or follows at a lower rate.
    Continue(Trial),
    /// The loss is random, and the rate may return to this.
    Random(Bitrate),
    /// It was congestion, and this is just under the new ceiling.
    Congestion(Bitrate),
}

/// What is known of the path's loss.
#[derive(Debug, Default)]
pub(super) struct LossModel {
    /// What trials have seen, the older ones counting less.
    known: Count,
    /// Packets since the last loss.
    since_loss: f64,
    /// A cumulative sum of the losses beyond the background.
    suspicion: f64,
    /// All packets since that sum was last zero.
    run: Count,
    in_burst: bool,
    /// Packets sent up to this time do not count.
    excused: Option<Instant>,
    /// When it was found, and its rate.
    ceiling: Option<(Instant, Bitrate)>,
    /// When a probe last raised the estimate, and to what.
    raised_by_probe: Option<(Instant, Bitrate)>,
    /// For how long a new ceiling bars probes.
    probe_pause: Duration,
}

impl LossModel {
    /// The bursts of loss per packet that the path has at any rate.
    pub(super) fn background(&self) -> f64 {
        self.known.ratio().min(MAX_BACKGROUND)
    }

    /// How long ago the present ceiling was found.
    pub(super) fn ceiling_age(&self, now: Instant) -> Option<Duration> {
        self.ceiling.map(|(since, _)| now - since)
    }

    /// Whether the ceiling is one that lets probes through, as a policer's does.
    pub(super) fn is_policed(&self) -> bool {
        self.ceiling.is_some() && self.probe_pause == CEILING_PAUSE.end
    }

    pub(super) fn allows_probe(&self, now: Instant) -> bool {
        self.ceiling_age(now).is_none_or(|age| age > self.probe_pause)
    }

    pub(super) fn rescale(&mut self, factor: f64) {
        self.ceiling = self.ceiling.map(|(since, ceiling)| (since, ceiling * factor));
    }

    /// A probe has changed the estimate.
    pub(super) fn on_probe(&mut self, now: Instant, before: Bitrate, after: Bitrate) {
        if after < before {
            self.set_ceiling(now, after);
        } else {
            (self.ceiling, self.raised_by_probe) = (None, Some((now, after)));
        }
    }

    fn set_ceiling(&mut self, now: Instant, ceiling: Bitrate) {
        self.ceiling = Some((now, ceiling));
        // A policer lets a probe through on saved-up tokens, and then drops what follows.
        if let Some((_, raised_to)) =
            self.raised_by_probe.take().filter(|&(raised, _)| now - raised < TRIAL_LENGTH.end * 2)
        {
            let far_below = ceiling < raised_to * FALLEN;
            self.probe_pause = if far_below { CEILING_PAUSE.end } else { self.probe_pause * 3 };
        }
        self.probe_pause = self.probe_pause.clamp(CEILING_PAUSE.start, CEILING_PAUSE.end);
    }

    /// The losses of packets sent up to this time have another explanation.
    pub(super) fn excuse(&mut self, sent: Instant) {
        self.excused = self.excused.max(Some(sent));
        (self.suspicion, self.run) = (0.0, Count::default());
    }

    /// Passes each packet result that is not excused to `count`.
    fn read(&mut self, round: &Round<'_>, mut count: impl FnMut(&mut Self, Count)) {
        let excused = self.excused;
        for packet in round.news.iter().skip_while(|packet| Some(packet.sent) <= excused) {
            let lost = packet.outcome == Outcome::Lost;
            let begins = lost && !self.in_burst;
            self.in_burst = lost;
            match packet.outcome {
                // It was reported lost earlier, so take that back.
                Outcome::Late => count(self, Count { packets: 0.0, losses: -1.0 }),
                _ => count(self, Count { packets: 1.0, losses: begins.into() }),
            }
        }
    }

    /// Watches the loss outside a trial. Returns a trial to begin, if it is more than chance explains.
    pub(super) fn watch(&mut self, round: &Round<'_>, rate: Bitrate) -> Option<Trial> {
        self.read(round, Self::suspect);
        let packets_per_second = rate.as_bps_f64() / PACKET.as_bits_f64();
        // A noise margin: the more random losses there are, the more they cluster by chance.
        let chance =
            (self.background() / CHANCE.0).min(1.0) * (packets_per_second / CHANCE.1).ln_1p();
        (self.suspicion >= SUSPICION + chance).then(|| self.begin_trial(round, rate, self.run))
    }

    #[inline]
    fn suspect(&mut self, packet: Count) {
        self.since_loss = if self.in_burst { 0.0 } else { self.since_loss + 1.0 };
        // The fast path, for a path without loss.
        if packet.losses == 0.0 && self.suspicion == 0.0 && self.known.losses == 0.0 {
            return;
        }
        self.run.add(packet);
        self.suspicion +=
            packet.losses - packet.packets * (TOLERATED.0 * self.background() + TOLERATED.1);
        if self.suspicion <= 0.0 {
            (self.suspicion, self.run) = (0.0, Count::default());
        }
        // The background loss seems to have ended.
        if self.since_loss * self.background() > MISSED_LOSSES {
            (self.known.losses, self.since_loss) = (self.known.losses / 2.0, 0.0);
        }
    }

    /// Caps `rate` just under the ceiling. The cap rises with the square of the ceiling's age, and
    /// an old ceiling is forgotten once the rate is well past it.
    pub(super) fn limit(&mut self, now: Instant, rate: Bitrate) -> Bitrate {
        let Some((since, ceiling)) = self.ceiling else { return rate };
        if rate > ceiling * NEAR_FULL.end
            && now - since > self.probe_pause.max(CEILING_PAUSE.end / 2)
        {
            self.ceiling = None;
        }
        // A policer's rate seldom changes, and each test of it costs a burst of loss.
        let growth = UNDER_CEILING.1 * if self.is_policed() { POLICED_GROWTH } else { 1.0 };
        rate.min(ceiling * (UNDER_CEILING.0 + growth * (now - since).as_secs_f64().powi(2)))
    }

    /// `run` is the stretch in which the losses came. Before it, the link may not have been full.
    fn begin_trial(&mut self, round: &Round<'_>, estimate: Bitrate, run: Count) -> Trial {
        let lasted = (PACKET * run.packets / estimate).clamp(LOSS_SPAN, RATE_WINDOW);
        let delivered = round.window(round.delays.widen(lasted)).delivery_rate;
        let rate = estimate.min(before_loss(delivered, self.background())) * TRIAL_RATE;
        self.excuse(round.now);
        Trial {
            since: round.now,
            estimate,
            delivered,
            ratio: run.ratio(),
            rate,
            count: Count::default(),
        }
    }

    pub(super) fn step(&mut self, round: &Round<'_>, mut trial: Trial) -> Step {
        self.read(round, |_, packet| trial.count.add(packet));
        if !trial.is_over(round) {
            return Step::Continue(trial);
        }
        let (count, left) = (trial.count, trial.count.ratio());
        let stopped = left < LOSS_STOPPED * trial.ratio;
        let heavy = left > MAX_BACKGROUND && count.losses >= TRIAL_LOSSES - 1.0;
        // Most of the loss was congestion, so what is left above the background may be too.
        let partly = stopped && count.losses >= 2.0 && left > 2.0 * self.background();
        if heavy || partly {
            return Step::Continue(self.begin_trial(round, trial.rate, count));
        }
        let Count { packets, losses } = self.known;
        self.known = Count { packets: packets * TRIAL_MEMORY, losses: losses * TRIAL_MEMORY };
        self.known.add(count);
        let carried = before_loss(trial.delivered, self.background());
        if !stopped {
            return Step::Random(trial.estimate.min(carried * MIN_RAISE));
        }
        self.set_ceiling(round.now, carried);
        Step::Congestion(trial.estimate.min(carried * UNDER_CEILING.0))
    }
}
