//! Tells random loss from that of a shallow queue or a policer, neither of which shows as delay.
//!
//! When loss rises above what the path is known to lose anyway, the sender tries a rate just
//! under what was delivered. Loss that goes on is the path's own. Loss that stops was congestion,
//! and the rate then approaches that ceiling slowly.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, Outcome, PacketFeedback, Path};

/// More loss than this is always taken for congestion.
const MAX_BACKGROUND: f64 = 0.12;
/// Losses beyond the background that start a trial. Chance alone often makes three.
const MIN_SUSPICION: f64 = 4.5;
const TRIAL_RATE: f64 = 0.93;
/// A trial lasts until this many losses would have come at the old ratio, within these times.
const TRIAL_LOSSES: f64 = 5.0;
const MIN_TRIAL: Duration = Duration::from_millis(300);
const MAX_TRIAL: Duration = Duration::from_secs(3);
const MIN_SPAN: Duration = Duration::from_millis(100);
const MAX_SPAN: Duration = Duration::from_millis(500);
const PACKET_BYTES: u64 = 1200;
const UNDER_CEILING: f64 = 0.97;
const MIN_PROBE_PAUSE: Duration = Duration::from_secs(1);
const MAX_PROBE_PAUSE: Duration = Duration::from_secs(30);

/// Packets, and the runs of losses among them. A burst counts once.
#[derive(Clone, Copy, Debug, Default)]
struct Count {
    packets: f64,
    losses: f64,
}

impl Count {
    fn add(&mut self, packets: f64, losses: f64) {
        self.packets += packets;
        self.losses = (self.losses + losses).max(0.0);
    }

    fn ratio(self) -> f64 {
        self.losses / self.packets.max(1.0)
    }
}

#[derive(Debug)]
struct Trial {
    since: Instant,
    /// As they were when it began.
    rate: Bitrate,
    delivered: Bitrate,
    ratio: f64,
    held_at: Bitrate,
    count: Count,
}

#[derive(Debug, Default)]
pub(super) struct LossGuard {
    /// What trials have seen, the older ones counting less.
    known: Count,
    since_loss: f64,
    /// A cumulative sum of losses beyond the background, and the packets since it was last zero.
    suspicion: f64,
    run: Count,
    in_burst: bool,
    /// Packets sent up to this time do not count.
    excused: Option<Instant>,
    trial: Option<Trial>,
    ceiling: Option<(Instant, Bitrate)>,
    raised_by_probe: Option<Instant>,
    probe_pause: Duration,
}

impl LossGuard {
    /// The fraction of packets that the path loses at any rate.
    pub(super) fn background(&self) -> f64 {
        self.known.ratio().min(MAX_BACKGROUND)
    }

    pub(super) fn is_testing(&self) -> bool {
        self.trial.is_some()
    }

    pub(super) fn allows_probe(&self, now: Instant) -> bool {
        self.trial.is_none() && self.ceiling.is_none_or(|(since, _)| now - since > self.probe_pause)
    }

    pub(super) fn has_ceiling(&self) -> bool {
        self.ceiling.is_some()
    }

    pub(super) fn has_new_ceiling(&self, now: Instant) -> bool {
        self.ceiling.is_some_and(|(since, _)| now - since < MAX_TRIAL)
    }

    pub(super) fn rescale(&mut self, factor: f64) {
        self.ceiling = self.ceiling.map(|(since, ceiling)| (since, ceiling * factor));
    }

    /// A probe has changed the rate.
    pub(super) fn on_probe(&mut self, now: Instant, before: Bitrate, after: Bitrate) {
        if after < before {
            self.set_ceiling(now, after);
        } else {
            (self.ceiling, self.raised_by_probe) = (None, Some(now));
        }
    }

    fn set_ceiling(&mut self, now: Instant, ceiling: Bitrate) {
        tracing::debug!(%ceiling, "loss was congestion");
        self.ceiling = Some((now, ceiling));
        // A policer lets a probe through on saved-up tokens, and then drops what follows.
        if self.raised_by_probe.take().is_some_and(|raised| now - raised < MAX_TRIAL * 2) {
            self.probe_pause = (self.probe_pause * 3).min(MAX_PROBE_PAUSE);
        }
        self.probe_pause = self.probe_pause.max(MIN_PROBE_PAUSE);
    }

    /// Losses up to `sent` have another explanation.
    pub(super) fn excuse(&mut self, sent: Instant) {
        self.excused = self.excused.max(Some(sent));
        (self.suspicion, self.run, self.trial) = (0.0, Count::default(), None);
    }

    pub(super) fn on_feedback(
        &mut self,
        now: Instant,
        packets: &[PacketFeedback],
        path: &Path,
        rate: Bitrate,
    ) -> Bitrate {
        let excused = self.excused;
        for packet in packets.iter().skip_while(|packet| Some(packet.sent) <= excused) {
            self.count(packet.outcome);
        }
        if let Some(trial) = &self.trial {
            let lasted = packets.last().map_or(Duration::ZERO, |packet| {
                packet.sent.saturating_duration_since(trial.since)
            });
            let enough = trial.count.packets * trial.ratio >= TRIAL_LOSSES && lasted >= MIN_TRIAL;
            return if enough || lasted >= MAX_TRIAL {
                self.conclude(now, path)
            } else {
                rate.min(trial.held_at)
            };
        }
        // The more packets, the more often chance alone makes a run of losses.
        let packets_per_second = rate.as_bps_f64() / DataSize::bytes(PACKET_BYTES).as_bits_f64();
        let threshold = MIN_SUSPICION
            + (self.background() / 0.01).min(1.0) * (1.0 + packets_per_second / 10.0).ln();
        if self.suspicion >= threshold {
            return self.begin_trial(now, path, rate, self.run);
        }
        // Close to the ceiling for a few seconds, then ever faster past it.
        let Some((since, ceiling)) = self.ceiling else { return rate };
        if rate > ceiling * 1.2 && now - since > MAX_PROBE_PAUSE / 2 {
            self.ceiling = None;
        }
        rate.min(ceiling * (UNDER_CEILING + 0.002 * (now - since).as_secs_f64().powi(2)))
    }

    #[inline]
    fn count(&mut self, outcome: Outcome) {
        let lost = outcome == Outcome::Lost;
        let (packets, losses) = match outcome {
            Outcome::Late => (0.0, -1.0),
            _ => (1.0, f64::from(lost && !self.in_burst)),
        };
        self.in_burst = lost;
        if let Some(trial) = &mut self.trial {
            return trial.count.add(packets, losses);
        }
        self.since_loss = if lost { 0.0 } else { self.since_loss + 1.0 };
        if losses == 0.0 && self.suspicion == 0.0 && self.known.losses == 0.0 {
            return;
        }
        self.run.add(packets, losses);
        self.suspicion += losses - packets * (1.5 * self.background() + 0.004);
        if self.suspicion <= 0.0 {
            (self.suspicion, self.run) = (0.0, Count::default());
        }
        if self.since_loss * self.background() > 7.0 {
            (self.known.losses, self.since_loss) = (self.known.losses / 2.0, 0.0);
        }
    }

    /// `run` is the stretch in which the losses came. Before it, the link may not have been full.
    fn begin_trial(&mut self, now: Instant, path: &Path, rate: Bitrate, run: Count) -> Bitrate {
        let lasted = DataSize::bytes(PACKET_BYTES) * run.packets / rate;
        let delivered =
            path.window(lasted.clamp(MIN_SPAN, MAX_SPAN) + path.jitter() * 6).delivery_rate;
        let held_at = rate.min(delivered * (1.0 / (1.0 - self.background()))) * TRIAL_RATE;
        tracing::debug!(ratio = run.ratio(), %held_at, "loss: trying a lower rate");
        self.excuse(now);
        self.trial = Some(Trial {
            since: now,
            rate,
            delivered,
            ratio: run.ratio(),
            held_at,
            count: Count::default(),
        });
        held_at
    }

    fn conclude(&mut self, now: Instant, path: &Path) -> Bitrate {
        let Some(Trial { rate, delivered, ratio, held_at, count, .. }) = self.trial.take() else {
            return Bitrate::ZERO;
        };
        // Still heavy, or down by so much that the rest may be congestion too.
        let heavy = count.ratio() > MAX_BACKGROUND && count.losses >= 4.0;
        if heavy
            || (count.losses >= 2.0
                && count.ratio() < 0.25 * ratio
                && count.ratio() > 2.0 * self.background())
        {
            return self.begin_trial(now, path, held_at, count);
        }
        self.known = Count {
            packets: self.known.packets * 0.7 + count.packets,
            losses: self.known.losses * 0.7 + count.losses,
        };
        let carried = delivered * (1.0 / (1.0 - self.background()));
        if count.ratio() >= 0.2 * ratio {
            tracing::debug!(background = self.background(), "loss is not congestion");
            return rate.min(carried * 1.1);
        }
        self.set_ceiling(now, carried);
        rate.min(carried * UNDER_CEILING)
    }
}
