//! The signals that every flow on a path shares.

mod delay;
pub(crate) mod model;
mod traffic;

use std::time::{Duration, Instant};

use crate::{DataSize, PacketFeedback};
use delay::Delay;
pub use traffic::{RATE_WINDOW, Window};
use traffic::{STALL, Traffic};

/// Assumed until the first reports have shown better.
const INITIAL_RTT: Duration = Duration::from_millis(100);
const INITIAL_INTERVAL: Duration = Duration::from_millis(100);
/// A longer pause between reports is a silence, not the receiver's rhythm.
const MAX_INTERVAL: Duration = Duration::from_millis(500);
/// The most that the smoothed round trip stays above a new sample.
const MAX_RTT_LAG: Duration = Duration::from_millis(300);

/// The resting queue is this much time, to stand clear of noise and clock drift,
const TARGET_TIME: Duration = Duration::from_micros(1_500);
/// plus these bytes at the sending rate. Senders that see the same queue and keep the same bytes
/// in it have the same rate, which is what makes them fair to each other.
const TARGET_BYTES: DataSize = DataSize::bytes(1600);
const MAX_TARGET: Duration = Duration::from_millis(150);

/// One feedback report, as [`Path::on_feedback`] returns it for the controllers.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Report<'a> {
    /// When it reached the sender.
    pub now: Instant,
    /// The packets that it brings news of, in the order they were sent.
    pub packets: &'a [PacketFeedback],
    /// What is known of the path, this report included.
    pub path: &'a Path,
}

/// What a sender knows about the path to its receiver, learned from per-packet feedback.
#[derive(Clone, Debug, Default)]
pub struct Path {
    delay: Delay,
    traffic: Traffic,
    rtt: Option<Duration>,
    interval: Option<Duration>,
    last_report: Option<Instant>,
    target_delay: Duration,
    calm_since: Option<Instant>,
    /// The last report has shown a delay well under the base delay: a queue is draining that was
    /// there before the first packet.
    falling: bool,
    /// The largest recent packet.
    largest: DataSize,
    learned: Learned,
}

/// What a [model](model::LinkModel) has taught the path, if there is one.
#[derive(Clone, Copy, Debug, Default)]
struct Learned {
    /// The queuing delay at which the link drops packets.
    buffer: Option<Duration>,
    /// The longest recent time between reports in which the media went on arriving.
    harmless_gap: Duration,
    tolerated_loss: f64,
    /// The part of the link that other senders use.
    foreign: f64,
}

impl Path {
    /// A path of which nothing is known.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes in one report's packets, in the order they were sent.
    pub fn on_feedback<'a>(
        &'a mut self,
        now: Instant,
        packets: &'a [PacketFeedback],
    ) -> Report<'a> {
        self.traffic.record(packets);
        let rate = self.window(RATE_WINDOW).delivery_rate;
        let base = self.delay.base();
        self.delay.record(packets, rate);
        self.falling =
            base.zip(self.delay.base()).is_some_and(|(a, b)| a - b > TARGET_TIME.as_secs_f64());
        self.largest = packets.iter().map(|it| it.size).fold(self.largest * 0.5, DataSize::max);

        // The newest arrival has waited least for the report to be sent.
        if let Some(packet) = packets.iter().rfind(|packet| packet.arrival().is_some()) {
            let sample = now.saturating_duration_since(packet.sent);
            // When a deep queue has gone, an average would take seconds to forget it.
            let rtt = self.rtt.map(|rtt| rtt.min(sample.saturating_add(MAX_RTT_LAG)));
            self.rtt = Some(smooth(rtt, sample, 0.25));
        }
        if let Some(last) = self.last_report.replace(now) {
            let gap = now.saturating_duration_since(last).min(MAX_INTERVAL);
            self.interval = Some(smooth(self.interval, gap, 0.1));
        }

        // Small packets need less of a queue, unless that would cost them their share of the link.
        let needed = (self.largest * 1.5).max(TARGET_BYTES * self.learned.foreign);
        let bytes = TARGET_BYTES.min(needed);
        let target = TARGET_TIME + (bytes / rate).min(MAX_TARGET);
        let fit = |buffer: Duration| target.mul_f64(buffer.div_duration_f64(buffer + target));
        self.target_delay =
            (self.learned.buffer.map_or(target, fit) + self.jitter()).min(MAX_TARGET);
        let calm = self.queuing_delay() < self.target_delay.mul_f64(0.6) && !self.falling;
        self.calm_since = calm.then(|| self.calm_since.unwrap_or(now));
        Report { now, packets, path: self }
    }

    /// The smoothed round-trip time, queues included.
    pub fn rtt(&self) -> Duration {
        self.rtt.unwrap_or(INITIAL_RTT)
    }

    /// The usual time between two reports.
    pub fn feedback_interval(&self) -> Duration {
        self.interval.unwrap_or(INITIAL_INTERVAL)
    }

    /// How long it takes to see the effect of a change of rate.
    pub fn response_time(&self) -> Duration {
        self.rtt().saturating_add(self.feedback_interval()).saturating_add(self.delay.filter_span())
    }

    /// The standing queue in the forward direction: the least one-way delay of the last frame's
    /// worth of packets, above the base delay.
    pub fn queuing_delay(&self) -> Duration {
        self.delay.queuing()
    }

    /// How much arrivals stall for reasons other than the sender's own traffic.
    pub fn jitter(&self) -> Duration {
        self.delay.jitter()
    }

    /// The least [`queuing_delay`](Self::queuing_delay) that shows the link to be full. It falls
    /// as the rate rises, and grows with jitter.
    pub fn target_delay(&self) -> Duration {
        self.target_delay
    }

    /// For how long the queue has been well under its target, a sign of room on the link.
    pub fn calm_for(&self) -> Duration {
        (self.last_report.zip(self.calm_since))
            .map_or(Duration::ZERO, |(now, since)| now.saturating_duration_since(since))
    }

    /// The traffic that arrived in the last `span`, which is at most about a second.
    #[inline]
    pub fn window(&self, span: Duration) -> Window {
        self.traffic.window(span)
    }

    /// The fraction of packets that a controller may overlook as lost, because its transport
    /// tells random loss from congestion. It is zero on a path that is used by itself.
    pub fn tolerated_loss(&self) -> f64 {
        self.learned.tolerated_loss
    }
}

fn smooth(average: Option<Duration>, sample: Duration, gain: f64) -> Duration {
    let sample = sample.min(Duration::from_secs(60));
    average.map_or(sample, |average| average.mul_f64(1.0 - gain) + sample.mul_f64(gain))
}

#[cfg(test)]
mod tests;
