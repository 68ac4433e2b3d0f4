//! The congestion circuit breaker (RFC 8083, section 4.3), and the rate that stays clear of it.

use std::time::{Duration, Instant};

use fse_core::Bitrate;

/// How each of its warnings ends.
const ADVICE: &str =
    "the peer reports heavy loss: lower the flows' minimums, and read every track there";
/// The longest CB_INTERVAL.
const CONGESTION_INTERVAL: Duration = Duration::from_secs(15);
/// The least loss that counts as congestion. Less may be random, and the TCP equation would then
/// trip the breaker on a healthy path with a long round trip.
const CONGESTION_LOSS: f64 = 0.1;
/// Once the breaker's condition has held for this long, the rate is capped to avoid tripping it.
const LIMIT_AFTER: Duration = Duration::from_secs(5);
/// That cap, as a fraction of the rate that would trip the breaker.
const SAFE_PART: f64 = 0.85;
/// The time constant for smoothing the loss from which the safe rate is calculated.
const LOSS_MEMORY: Duration = Duration::from_secs(2);
const PACKET_BITS: f64 = 1200.0 * 8.0;

/// Ten times what TCP would send at this loss and round trip.
fn tripping_rate(loss: f64, rtt: Duration) -> Bitrate {
    Bitrate::saturating_from_bps(
        10.0 * PACKET_BITS / (rtt.as_secs_f64() * (2.0 * loss / 3.0).sqrt()),
    )
}

/// A run of reports whose mean loss has shown congestion throughout.
#[derive(Clone, Copy, Debug)]
struct Congestion {
    since: Instant,
    last: Instant,
    mean_loss: f64,
    /// Whether the last report shows congestion by itself, and not only in the mean.
    acute: bool,
}

/// Each pipeline has one, since flows with different DSCPs may meet different congestion
/// (section 8).
#[derive(Debug, Default)]
pub(crate) struct CongestionBreaker {
    run: Option<Congestion>,
    /// The smoothed loss as of the last report.
    loss: Option<(Instant, f64)>,
    pub(crate) safe_rate: Option<Bitrate>,
    video_stopped: Option<Instant>,
    pub(crate) stopped_until: Option<Instant>,
}

impl CongestionBreaker {
    pub(crate) fn has_stopped_video(&self) -> bool {
        self.video_stopped.is_some()
    }

    /// Stops or restarts media when that is due. Returns whether it did.
    pub(crate) fn tick(&mut self, now: Instant, has_audio: bool) -> bool {
        let before = (self.video_stopped, self.stopped_until);
        if self.stopped_until.is_some_and(|until| now >= until) {
            tracing::info!("media restarts");
            *self = Self::default();
        } else if self.stopped_until.is_none() && self.must_stop(now, has_audio) {
            tracing::warn!(
                breaker = "congestion",
                "a circuit breaker has stopped all media; {ADVICE}"
            );
            self.stopped_until = Some(now + CONGESTION_INTERVAL);
        }
        before != (self.video_stopped, self.stopped_until)
    }

    pub(crate) fn on_loss(&mut self, now: Instant, loss: f64, rate: Bitrate, rtt: Duration) {
        let congested = |loss: f64| loss > CONGESTION_LOSS && rate > tripping_rate(loss, rtt);
        let (since, mean_loss) = match self.run {
            Some(Congestion { since, last, mean_loss, .. })
                if now > since && now - last < CONGESTION_INTERVAL =>
            {
                let weight = (now - last).div_duration_f64((now - since).min(CONGESTION_INTERVAL));
                (since, mean_loss + weight * (loss - mean_loss))
            }
            _ => (now, loss),
        };
        let acute = congested(loss);
        self.run =
            congested(mean_loss).then_some(Congestion { since, last: now, mean_loss, acute });

        let smoothed = self.loss.map_or(loss, |(at, smoothed)| {
            loss + (smoothed - loss) * (-(now - at).div_duration_f64(LOSS_MEMORY)).exp()
        });
        self.loss = Some((now, smoothed));
        // Chance alone must not lift the cap.
        let lossy = loss > 0.0 && smoothed > CONGESTION_LOSS * SAFE_PART * SAFE_PART;
        let lasting = |since: Instant| now - since > LIMIT_AFTER;
        let at_risk = self.safe_rate.is_some() || self.run.is_some_and(|run| lasting(run.since));
        self.safe_rate = (at_risk && lossy)
            .then(|| tripping_rate(smoothed.max(CONGESTION_LOSS), rtt) * SAFE_PART);
    }

    /// Whether all media must stop. If there is audio, video stops first for one interval, to see
    /// whether that ends the congestion.
    fn must_stop(&mut self, now: Instant, has_audio: bool) -> bool {
        let waited = self.video_stopped.is_none_or(|at| now - at > CONGESTION_INTERVAL);
        let tripped = self.run.is_some_and(|run| {
            run.acute && now - run.last < LIMIT_AFTER && run.last - run.since > CONGESTION_INTERVAL
        });
        if tripped && has_audio && self.video_stopped.is_none() {
            tracing::warn!(
                breaker = "congestion",
                "a circuit breaker has stopped all video; {ADVICE}"
            );
            self.video_stopped = Some(now);
            return false;
        }
        self.video_stopped.take_if(|_| waited && !tripped);
        tripped && waited
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which video, and then all media, first stop at this loss and 10 Mbit/s.
    fn stops(loss: f64, has_audio: bool) -> [Option<u64>; 2] {
        let (mut breaker, start, mut stops) =
            (CongestionBreaker::default(), Instant::now(), [None; 2]);
        for second in 1..=40 {
            let now = start + Duration::from_secs(second);
            breaker.on_loss(now, loss, Bitrate::mbps(10), Duration::from_millis(100));
            breaker.tick(now, has_audio);
            stops[0] = stops[0].or(breaker.has_stopped_video().then_some(second));
            stops[1] = stops[1].or(breaker.stopped_until.map(|_| second));
        }
        stops
    }

    #[test]
    fn lasting_heavy_loss_stops_video_before_audio() {
        assert_eq!(stops(0.05, false), [None, None]);
        assert_eq!(stops(0.3, false), [None, Some(17)]);
        assert_eq!(stops(0.3, true), [Some(17), Some(33)]);
    }
}
