//! One report as the model's beliefs see it, and the measures that they share.

use std::time::{Duration, Instant};

use crate::path::RATE_WINDOW;
use crate::{Bitrate, PacketFeedback, Path, Window};

/// How long a condition must last to be more than a burst, on a path that responds faster.
pub const PATIENCE: Duration = Duration::from_secs(1);
/// The shortest span for a rate. A queue is reported only once it has lasted this long.
pub const BURST_WINDOW: Duration = Duration::from_millis(40);
/// The time to drain a queue in, and the longest span for what is measured meanwhile.
pub const DRAIN_TIME: Duration = Duration::from_millis(250);
/// Two rates within this factor of each other are about the same, given an encoder's swings.
pub const NEAR: f64 = 1.25;
/// Relative to a rate that was measured over a few frames.
pub const MEASURING_ERROR: f64 = 0.05;
/// In response times. After so many, a change of rate that has shown no effect has none.
const RESPONSES: u32 = 3;
/// In multiples of the jitter. A measurement is lengthened by so many, since jitter blurs its ends.
const JITTERS: u32 = 6;

/// How the reported packets were sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sending {
    /// The rate that the flows were allowed.
    pub estimate: Bitrate,
    /// They would not have sent more if they could, so a short queue shows no upper bound.
    pub limited: bool,
    /// Feedback had stopped before this report.
    pub after_silence: bool,
    /// The sender acts on the model. If not, no trial or dip takes place, and the model measures
    /// only the path and its loss.
    pub heeds_model: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Sample<'a> {
    pub(super) now: Instant,
    /// Since the report before.
    pub(super) elapsed: Duration,
    /// In the order of sending.
    pub(super) packets: &'a [PacketFeedback],
    pub(super) path: &'a Path,
    pub(super) sending: Sending,
    /// The fraction of packets that the path loses at any rate.
    pub(super) background_loss: f64,
}

impl Sample<'_> {
    /// When the newest packet in the report left.
    pub(super) fn newest_sent(&self) -> Instant {
        self.packets.last().map_or(self.now, |packet| packet.sent)
    }

    /// The traffic of the last `span`, or since the link last stalled.
    pub(super) fn window(&self, span: Duration) -> Window {
        self.path.traffic.since_stall(self.path.widen(span))
    }

    /// The rate that has left the bottleneck in that time.
    pub(super) fn carried(&self, span: Duration) -> Bitrate {
        self.before_loss(self.window(span).delivery_rate)
    }

    /// The rate that has left the bottleneck, if this one has arrived.
    pub(super) fn before_loss(&self, delivered: Bitrate) -> Bitrate {
        delivered * (1.0 / (1.0 - self.background_loss))
    }

    /// Whether the link has been given far more than it carried in the last `span`.
    pub(super) fn is_flooded(&self, span: Duration) -> bool {
        self.window(span).send_rate > self.carried(span) * NEAR
    }

    /// Whether the flows would send more, and the link shows no room for it.
    pub(super) fn is_full(&self) -> bool {
        self.path.calm_since.is_none() && !self.sending.limited
    }

    /// The next value of a `mean` with this `memory`.
    pub(super) fn smooth(&self, mean: f64, value: f64, memory: Duration) -> f64 {
        value + (mean - value) * self.kept(memory)
    }

    /// The weight that an average with this `memory` leaves to the earlier reports.
    pub(super) fn kept(&self, memory: Duration) -> f64 {
        (-self.elapsed.div_duration_f64(memory)).exp()
    }
}

#[doc(hidden)]
impl Path {
    /// How long to wait for a change of rate to show an effect.
    pub fn patience(&self) -> Duration {
        PATIENCE.max(self.response_time() * RESPONSES)
    }

    /// A span for measuring a rate, lengthened to allow for jitter.
    pub fn widen(&self, span: Duration) -> Duration {
        span + self.jitter() * JITTERS
    }

    /// The rate at which packets have lately arrived.
    pub fn delivered(&self) -> Bitrate {
        self.window(RATE_WINDOW).delivery_rate
    }
}

/// Whether two rates are about the same.
pub fn is_near(a: Bitrate, b: Bitrate) -> bool {
    a.max(b) < a.min(b) * NEAR
}

/// Since when a condition has held without a break.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Streak(Option<Instant>);

impl Streak {
    /// Returns for how long it has held.
    pub(super) fn update(&mut self, now: Instant, holds: bool) -> Duration {
        self.0 = holds.then(|| self.0.unwrap_or(now));
        self.0.map_or(Duration::ZERO, |since| now - since)
    }
}
