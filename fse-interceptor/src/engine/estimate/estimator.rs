//! What helps every controller: probes, a fast way down, a true base delay, and telling loss from
//! congestion.
//!
//! The controllers steer in the steady state. The governor overrules the FSE's aggregate when it
//! has measured something that they would take long to find.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, PacketFeedback, Path, Report};

use super::base::BaseKeeper;
use super::decision::{Decision, Need, Progress, Situation};
use super::full::FullRate;
use super::loss::LossGuard;
use super::overload::{Overload, Verdict};
use super::probe::{Prober, RESUME_PAUSE, Room};
use super::tuning::{BURST_WINDOW, MAX_UNPROVEN, RATE_WINDOW};

/// Jitter can keep the queue from ever looking empty. One that stays under this part of its target
/// for this long shows room too.
const SLACK: f64 = 0.9;
const LONG_SLACK: Duration = Duration::from_secs(2);
const LOSS_WINDOW: Duration = Duration::from_secs(1);
/// The queue that the bytes in flight may amount to, beyond the target.
const WINDOW_QUEUE: Duration = Duration::from_millis(40);
/// The round trip as of a silence may still hold the seconds of queue that caused it.
const MAX_HOLD: Duration = Duration::from_secs(1);
const MIN_WINDOW: DataSize = DataSize::bytes(4000);
const MAX_REPORT_GAP: Duration = Duration::from_millis(600);
const REPORT_GAP_MEMORY: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(crate) struct Estimator {
    path: Path,
    enabled: bool,
    rate: Bitrate,
    governor: Governor,
}

impl Estimator {
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn set_enabled(&mut self, enabled: bool) {
        self.enabled = enabled;
        if !enabled {
            self.governor = Governor::default();
        }
    }

    pub(crate) fn observe<'a>(
        &'a mut self,
        now: Instant,
        news: &'a [PacketFeedback],
    ) -> Report<'a> {
        self.path.on_feedback(now, news)
    }

    pub(crate) fn decide(
        &mut self,
        now: Instant,
        news: &[PacketFeedback],
        situation: &Situation,
        proposed: Bitrate,
    ) -> Decision {
        self.rate = match self.enabled {
            true => self.governor.steer(now, news, &mut self.path, situation, proposed),
            false => proposed,
        };
        self.decision(Some(now))
    }

    pub(crate) fn decision(&self, now: Option<Instant>) -> Decision {
        let governor = &self.governor;
        Decision {
            rate: self.rate,
            window: governor.window(),
            probe: governor.probe.train(),
            proven: now.map_or(Bitrate::ZERO, |now| governor.proven(now, &self.path)),
            draining_at: governor.draining_at(),
            under_floors: governor.under_floors(),
            starved: governor.is_starved(),
            dipping: now.is_some_and(|now| self.is_dipping(now)),
            shallow: governor.is_shallow(),
            losing: now.is_some_and(|now| governor.is_losing(now)),
            congested: governor.is_congested(),
            calm: self.enabled && self.path.calm_for() > Duration::from_secs(1),
            starting: self.enabled && governor.probe.is_starting(),
            climbing: governor.probe.is_climbing(),
        }
    }

    pub(crate) fn is_dipping(&self, now: Instant) -> bool {
        self.governor.base.is_dipping(now)
    }

    pub(crate) fn on_probe_progress(&mut self, progress: Progress) {
        self.governor.probe.on_progress(progress);
    }

    pub(crate) fn on_silence_end(&mut self, now: Instant) {
        self.governor.on_silence_end(now, &self.path);
    }

    pub(crate) fn forget_loss(&mut self) {
        self.governor.forget_loss();
    }

    pub(crate) fn set_group_part(&mut self, part: f64, factor: Option<f64>) {
        self.path.set_fraction(part);
        factor.into_iter().for_each(|factor| self.governor.rescale(factor));
    }

    pub(crate) fn consider_probe(&mut self, now: Instant, need: &Need) {
        self.governor.consider_probe(now, &self.path, *need, need.idle);
    }
}

#[derive(Debug, Default)]
struct Governor {
    probe: Prober,
    base: BaseKeeper,
    full: FullRate,
    overload: Overload,
    loss: LossGuard,
    /// Since when the queue has been under its target.
    slack_since: Option<Instant>,
    /// After a silence, the controllers' signals describe the outage until then.
    hold_until: Option<Instant>,
    last_report: Option<Instant>,
    /// The longest recent time between reports, slowly forgotten.
    report_gap: Duration,
    window: Option<DataSize>,
}

impl Governor {
    /// The rate to use in place of the one that the controllers have `proposed`.
    pub(crate) fn steer(
        &mut self,
        now: Instant,
        packets: &[PacketFeedback],
        path: &mut Path,
        situation: &Situation,
        proposed: Bitrate,
    ) -> Bitrate {
        self.probe.check_queue(now, situation.rate, path);
        let mut rate = self.temper(now, path, situation, proposed);

        // Loss that has stopped must not make the link look faster than it delivers.
        let background = self.loss.background().min(path.window(LOSS_WINDOW).loss);
        let probing = self.probe.is_active();
        if let Some(found) = self.probe.on_feedback(now, packets, situation.rate, background) {
            rate = found;
            self.loss.on_probe(now, situation.rate, found);
        }

        // A probe's own queue and losses are over by the time they are reported.
        let verdict = if probing {
            Verdict::Clear
        } else {
            self.overload.on_feedback(now, packets, path, situation, background)
        };
        rate = match verdict {
            Verdict::Clear if probing => rate,
            Verdict::Clear => self.loss.on_feedback(now, packets, path, rate),
            Verdict::Overruled(rate) => {
                self.loss.excuse(now);
                rate
            }
            Verdict::Over(rate) => rate,
            Verdict::LongerRoute(rate) => {
                tracing::debug!(by = ?path.queuing_delay(), "the base delay has risen");
                path.reset_base_delay();
                rate
            }
        };
        if probing {
            self.loss.excuse(packets.last().map_or(now, |packet| packet.sent));
        }
        let slack = path.queuing_delay() < path.target_delay().mul_f64(SLACK);
        self.slack_since = slack.then(|| self.slack_since.unwrap_or(now));
        self.base.on_feedback(now, packets, path, self.overload.is_active());
        if !self.overload.is_starved() {
            rate = rate.max(situation.floors);
        }
        self.full.on_report(now, path, self.since_report(now));
        if path.calm_for().is_zero() && !probing {
            self.full.on_queue(now, path, rate, self.overload.is_active());
        } else {
            self.full.on_calm();
        }
        self.update_window(now, path, rate);
        rate
    }

    /// Keeps the controllers from acting on signals that say nothing of the link.
    fn temper(
        &self,
        now: Instant,
        path: &Path,
        situation: &Situation,
        proposed: Bitrate,
    ) -> Bitrate {
        // A cut could only cost a layer, and a queue that lasts is an overload anyway.
        let unloaded = situation.layers_only
            || (situation.application_limited && path.queuing_delay() < path.target_delay());
        if self.hold_until.is_some_and(|until| now < until)
            || self.probe.is_active()
            || (unloaded && proposed < situation.rate)
        {
            return situation.rate;
        }
        // The FSE cuts from what the flows average. A queue that a large frame made says nothing
        // against that, so the cut is taken from the rate at which the frame arrived.
        let burst = path.window(BURST_WINDOW);
        if proposed < situation.shares && burst.send_rate > situation.shares * MAX_UNPROVEN {
            let cut = burst.delivery_rate.min(situation.rate) * (proposed / situation.shares);
            return cut.max(proposed);
        }
        let proven = path.window(RATE_WINDOW).delivery_rate * MAX_UNPROVEN;
        let gentle = self.full.limit(now, path, situation.rate, self.since_report(now));
        proposed.min(gentle).min(situation.rate.max(proven))
    }

    fn since_report(&self, now: Instant) -> Duration {
        self.last_report.map_or(Duration::ZERO, |last| now - last)
    }

    fn update_window(&mut self, now: Instant, path: &Path, rate: Bitrate) {
        let gap = self.since_report(now).min(MAX_REPORT_GAP);
        self.last_report = Some(now);
        self.report_gap =
            gap.max(self.report_gap.mul_f64(1.0 - gap.div_duration_f64(REPORT_GAP_MEMORY)));
        // A queue on the way back is part of the round trip; our own on the way out is not.
        let own_queue =
            if self.overload.is_contested() { Duration::ZERO } else { path.queuing_delay() };
        let span = path.rtt().saturating_sub(own_queue)
            + self.report_gap.max(path.feedback_interval()).mul_f64(1.5)
            + path.target_delay()
            + WINDOW_QUEUE;
        self.window = Some(rate.max(self.overload.capacity()) * span + MIN_WINDOW);
    }

    /// The most that may be in flight, besides a probe.
    pub(crate) fn window(&self) -> Option<DataSize> {
        self.window
    }

    pub(crate) fn on_silence_end(&mut self, now: Instant, path: &Path) {
        self.last_report = None;
        self.loss.excuse(now);
        self.hold_until = Some(now + path.response_time().min(MAX_HOLD) + RATE_WINDOW);
    }

    /// The losses so far were not congestion.
    pub(crate) fn forget_loss(&mut self) {
        self.loss = LossGuard::default();
        self.probe.forget_failures();
    }

    /// `idle` is the time since the last packet left.
    pub(crate) fn consider_probe(&mut self, now: Instant, path: &Path, need: Need, idle: Duration) {
        let Need { rate, to_resume, .. } = need;
        // With nothing being sent, the last queue seen is long gone.
        // After a fade the round trip says nothing, and a suspended flow must not wait for it.
        let quiet = self.since_report(now) > path.response_time() * 3
            || (to_resume.is_some() && idle > RESUME_PAUSE);
        if quiet {
            self.overload = Overload::default();
        }
        if self.full.is_just_past(rate) {
            self.probe.forget_failures();
        }
        let patience = self.full.patience(now, rate);
        let response = path.response_time() * 2;
        let calm = path.calm_for() > patience.max(response);
        let slack = self
            .slack_since
            .is_some_and(|since| now - since > LONG_SLACK.max(patience * 2).max(response));
        let free = self.loss.allows_probe(now)
            && !self.overload.is_active()
            && self.hold_until < Some(now);
        let room = match quiet || ((calm || slack) && free) {
            true if self.full.is_near(rate) && to_resume.is_none() => Room::Little,
            true => Room::Much,
            false => Room::None,
        };
        self.probe.consider(now, path, need, room);
    }

    /// The most that the link has lately carried, as media or as a probe.
    pub(crate) fn proven(&self, now: Instant, path: &Path) -> Bitrate {
        path.window(RATE_WINDOW).delivery_rate.max(self.probe.shown(now))
    }

    /// The link's rate while a queue is being drained, or else zero.
    pub(crate) fn draining_at(&self) -> Bitrate {
        self.overload.capacity()
    }

    /// The rate to send at if a queue does not drain at the flows' floors.
    pub(crate) fn under_floors(&self) -> Option<Bitrate> {
        self.overload.under_floors()
    }

    /// A group has moved rate between this lane and others, so the link fills at another rate.
    pub(crate) fn rescale(&mut self, factor: f64) {
        self.full.rescale(factor);
        self.loss.rescale(factor);
    }

    /// Whether the link has lately dropped packets without a queue to warn of it.
    pub(crate) fn is_shallow(&self) -> bool {
        self.loss.has_ceiling() || self.loss.is_testing()
    }

    /// Whether it is doing so now, or may be.
    pub(crate) fn is_losing(&self, now: Instant) -> bool {
        self.loss.is_testing() || self.loss.has_new_ceiling(now)
    }

    pub(crate) fn is_congested(&self) -> bool {
        self.overload.is_active() || self.loss.is_testing()
    }

    /// Whether the link has shown that it cannot carry the flows' floors.
    pub(crate) fn is_starved(&self) -> bool {
        self.overload.is_starved()
    }
}
