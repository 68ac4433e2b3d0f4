//! Slows the rate's growth near the *full rate*: the one that last filled the link.
//!
//! Spare capacity near that rate was usually just given up by another sender. A delay-gradient
//! sender such as Chromium backs off again each time that we fill the queue quickly.

use std::time::{Duration, Instant};

use fse_core::Bitrate;

use super::round::{Round, Streak, before_loss};
use super::tuning::{
    BEST_DECAY, EVEN_SHARE, GENTLE_GROWTH, LINK_LIMITED, NARROW, NEAR_FULL, PACKET, PATIENCE,
    RATE_WINDOW, REFILL, SHARED_MEMORY, SHARED_PATIENCE, SQUEEZE, STARVED_AFTER,
};

#[derive(Debug, Default)]
pub(super) struct FullRate {
    /// When the link last had a queue: our rate, and what it delivered. The latter is zero after
    /// an overload.
    rate: Bitrate,
    delivered: Bitrate,
    /// For how long every report has shown a short queue.
    busy: Streak,
    /// The most that it has delivered while busy, since it last looked shared.
    peak: Bitrate,
    /// The most that it has delivered at all, slowly forgotten.
    best: Bitrate,
    /// When our delivery rate fell on a busy link. It suggests another sender, unless an overload
    /// follows, as after a fall in capacity.
    squeezed: Option<Instant>,
    shared_until: Option<Instant>,
}

impl FullRate {
    /// Call first for each report, with the time since the one before.
    pub(super) fn on_report(&mut self, round: &Round<'_>, elapsed: Duration) {
        if self.squeezed.take_if(|at| round.now - *at > RATE_WINDOW).is_some() {
            self.shared_until = Some(round.now + SHARED_MEMORY);
        }
        let kept = self.best * (1.0 - BEST_DECAY * elapsed.as_secs_f64()).max(0.0);
        self.best = kept.max(round.window(PATIENCE).delivery_rate);
    }

    /// The report shows no queue, or only a probe's.
    pub(super) fn on_calm(&mut self) {
        self.busy = Streak::default();
    }

    /// The report shows a queue that is being drained or competed in.
    pub(super) fn on_overload(&mut self, rate: Bitrate) {
        (self.busy, self.squeezed, self.rate) = (Streak::default(), None, self.rate.max(rate));
        (self.delivered, self.peak) = (Bitrate::ZERO, Bitrate::ZERO);
    }

    /// The report shows the short queue of a full link.
    pub(super) fn on_queue(&mut self, round: &Round<'_>, rate: Bitrate) {
        let carried = |span| {
            let window = round.window(span);
            before_loss(window.delivery_rate, window.loss.min(0.5))
        };
        // A controller that has just backed off is below the rate that filled the link.
        self.rate = round.window(RATE_WINDOW).delivery_rate.max(rate);
        self.delivered = carried(RATE_WINDOW);
        self.busy.update(round.now, true);
        let span = self.busy.length(round.now).unwrap_or_default().min(PATIENCE);
        if span < STARVED_AFTER {
            return;
        }
        let carried = carried(span);
        // The span's ends are uncertain by the jitter and half a packet.
        let noise = round
            .delays
            .widen(Duration::ZERO)
            .saturating_add(PACKET * (0.5 / self.narrowness()) / carried);
        if carried < self.peak * (1.0 - SQUEEZE - noise.div_duration_f64(span)) {
            (self.squeezed, self.peak) = (self.squeezed.or(Some(round.now)), carried);
        }
        self.peak = self.peak.max(carried);
    }

    /// Forgets any sign of another sender.
    pub(super) fn assume_alone(&mut self) {
        self.shared_until = None;
    }

    /// The most that the estimate may grow to in the time `elapsed`.
    pub(super) fn limit(&self, round: &Round<'_>, elapsed: Duration) -> Bitrate {
        let (rate, delays) = (round.flows.rate, round.delays);
        if !self.is_near(rate) {
            return Bitrate::MAX;
        }
        // Growth speeds up with the square of the time for which there has been room.
        let grown = |room: Duration| {
            rate * (1.0 + GENTLE_GROWTH * room.as_secs_f64().powi(2) * elapsed.as_secs_f64())
        };
        // While there is a queue, the controllers hold the rate themselves.
        let gentle =
            if delays.calm.is_zero() { Bitrate::MAX } else { grown(delays.calm.max(PATIENCE)) };
        let refilling = self.is_shared(round.now)
            && self.delivered > Bitrate::ZERO
            && delays.queue < delays.target
            && self.busy.length(round.now) < Some(REFILL.1.mul_f64(self.narrowness().powi(2)));
        if !refilling {
            return gentle;
        }
        // On a shared link, stay just above what is delivered, so that the other sender can take
        // the room back. Growth resumes if it has not done so in time.
        let overdue = grown(delays.calm.saturating_sub(self.shared_patience()));
        gentle.min(overdue.max(self.delivered * (1.0 + REFILL.0)))
    }

    /// How long the link must show room before a probe from `rate`.
    pub(super) fn patience(&self, now: Instant, rate: Bitrate) -> Duration {
        match self.is_near(rate) {
            true if self.is_shared(now) => self.shared_patience(),
            true => PATIENCE,
            false => Duration::ZERO,
        }
    }

    fn shared_patience(&self) -> Duration {
        SHARED_PATIENCE.mul_f64(self.narrowness())
    }

    /// From one to two. At a low rate single packets look like a rising delay to the other sender,
    /// so it backs off more often and needs longer.
    fn narrowness(&self) -> f64 {
        (NARROW / self.rate).clamp(1.0, 2.0)
    }

    pub(super) fn is_near(&self, rate: Bitrate) -> bool {
        NEAR_FULL.contains(&(rate / self.rate))
    }

    /// Whether `rate` has passed the full rate without meeting a queue: the link has changed.
    pub(super) fn is_just_past(&self, rate: Bitrate) -> bool {
        self.is_near(rate) && rate > self.rate * LINK_LIMITED
    }

    /// Whether to leave capacity to another sender. Not once the full rate is far below its best.
    fn is_shared(&self, now: Instant) -> bool {
        self.rate > self.best * EVEN_SHARE && self.shared_until.is_some_and(|until| now < until)
    }

    pub(super) fn rescale(&mut self, factor: f64) {
        for rate in [&mut self.rate, &mut self.delivered, &mut self.peak, &mut self.best] {
            *rate = *rate * factor;
        }
    }
}
