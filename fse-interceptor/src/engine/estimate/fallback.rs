//! The rate without transport feedback, from receiver reports and REMB (GCC draft, section 6).

use std::ops::Range;
use std::time::{Duration, Instant};

use fse_core::unstable::{DEEP, HEAVY_LOSS, MUCH_LOWER, NEAR, PATIENCE};
use fse_core::{Bitrate, DataSize};

use crate::engine::feedback::Tally;

/// Receiver reports closer than the start count as one. A gap beyond the end includes a pause, so
/// it gives no sending rate.
const REPORT_INTERVAL: Range<Duration> = Duration::from_millis(500)..Duration::from_secs(8);
/// A receiver repeats its REMB every second or so, and an older one is stale.
const REMB_LIFETIME: Duration = Duration::from_secs(10);
/// Relative to all packets: the GCC draft's range of loss in which the rate holds (section 6).
const HOLDING_LOSS: Range<f64> = 0.02..0.1;
/// The growth per receiver report, and the cap as a multiple of what the flows send (GCC draft).
const BLIND_GROWTH: (f64, f64) = (1.08, 1.5);
/// Relative to the mean rate. The first loss may come from bursts alone, so pacing starts this
/// high, or higher if the largest frame would then wait for over a second.
const BURST_ROOM: f64 = 4.0;

/// The connection as it stands. Rates are on the wire.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sending {
    pub(crate) estimate: Bitrate,
    /// What the flows hand in, and the sum of their minimums.
    pub(crate) offered: Bitrate,
    pub(crate) floors: Bitrate,
    /// The sum of their largest recent frames.
    pub(crate) frames: DataSize,
    /// All that has been sent.
    pub(crate) sent: DataSize,
}

#[derive(Debug, Default)]
pub(crate) struct Fallback {
    remb: Option<(Instant, Bitrate)>,
    /// Reported since the last step.
    reported: Tally,
    last_step: Option<(Instant, DataSize)>,
    /// The last few steps' loss, and the highest rate since that began.
    recent: Tally,
    peak: Bitrate,
    /// The loss has gone on at a much lower rate.
    random: bool,
    /// The round trip without a queue, and the queue now and at the last step.
    base: Option<Duration>,
    queues: [Duration; 2],
    /// As of the last step.
    pub(crate) loss: f64,
    pub(crate) send_rate: Bitrate,
    /// How fast packets may leave. The estimate is only a guess here, so a stream that ignores it
    /// is not held back until loss shows a limit.
    pub(crate) pace: Option<Bitrate>,
}

impl Fallback {
    pub(crate) fn on_loss(&mut self, tally: Tally) {
        self.reported.add(tally);
    }

    /// A report has come so long after the `last` packet that it covers was sent, and after the
    /// `next` one was. The round trip is between the two.
    pub(crate) fn on_ages(&mut self, last: Option<Duration>, next: Duration) {
        self.base = self.base.into_iter().chain(last).min();
        self.queues[0] = next.saturating_sub(self.base.unwrap_or(next));
    }

    pub(crate) fn on_remb(&mut self, now: Instant, rate: Bitrate) {
        self.remb = Some((now, rate));
    }

    /// The next estimate, and whether it rests on new reports of loss.
    pub(crate) fn steer(&mut self, now: Instant, sending: Sending) -> (Bitrate, bool) {
        let remb = self.remb.filter(|&(at, _)| now - at < REMB_LIFETIME).map(|(_, remb)| remb);
        let due = self.reported.packets > 0.0
            && self.last_step.is_none_or(|(last, _)| now - last >= REPORT_INTERVAL.start);
        let next = if due { self.step(now, sending, remb) } else { sending.estimate };
        (next.min(remb.unwrap_or(Bitrate::MAX)), due)
    }

    /// The fraction of packets that the path loses at any rate, judged as the model's trials do.
    fn random_loss(&mut self, tally: Tally, sending: Sending) -> f64 {
        self.recent = self.recent.scaled(1.0 / NEAR);
        self.recent.add(tally);
        let possible = tally.lost > 0.0 && self.recent.loss() < 2.0 * HEAVY_LOSS;
        let again = self.peak > Bitrate::ZERO && self.loss * NEAR > self.recent.loss();
        self.peak = if possible { self.peak.max(sending.estimate) } else { Bitrate::ZERO };
        let lowest = sending.estimate <= (self.peak * MUCH_LOWER).max(sending.floors * NEAR);
        self.random = possible && (self.random || lowest && again);
        if self.random { self.recent.loss() } else { 0.0 }
    }

    fn step(&mut self, now: Instant, sending: Sending, remb: Option<Bitrate>) -> Bitrate {
        let rate = sending.estimate;
        let tally = std::mem::take(&mut self.reported);
        let last = self
            .last_step
            .replace((now, sending.sent))
            .filter(|&(at, _)| now - at < REPORT_INTERVAL.end);
        self.send_rate =
            last.map_or(sending.offered, |(at, sent)| (sending.sent - sent) / (now - at));
        self.loss = tally.loss();
        let loss = self.loss - self.random_loss(tally, sending) * NEAR;
        // A queue that stays is others', or a longer route, and becomes part of the base.
        let [queue, before] = self.queues;
        self.base = self.base.map(|base| base + queue.min(before) / 2);
        self.queues[1] = queue;
        if loss > HOLDING_LOSS.end {
            let enough = (self.send_rate * BURST_ROOM).max(sending.frames / PATIENCE);
            let pace = self.pace.unwrap_or(Bitrate::MAX).min(enough);
            self.pace = Some((pace * (1.0 - loss).max(0.5)).max(sending.floors));
            rate * (1.0 - 0.5 * loss)
        } else if queue > DEEP {
            if queue > before {
                rate.min(sending.offered.max(self.send_rate) * (1.0 / NEAR))
                    .max(rate * (1.0 / NEAR))
            } else {
                rate
            }
        } else if loss < HOLDING_LOSS.start {
            self.pace = self.pace.map(|pace| pace.max(rate) * BLIND_GROWTH.0);
            remb.unwrap_or(rate * BLIND_GROWTH.0).min(sending.offered * BLIND_GROWTH.1).max(rate)
        } else {
            rate
        }
    }
}
