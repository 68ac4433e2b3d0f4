//! How much of its target a flow uses, and how much of its bytes on the wire is payload.

use std::time::{Duration, Instant};

use fse_core::unstable::PATIENCE;
use fse_core::{Bitrate, DataSize};

use super::load::Load;

/// A sample must span a few frames to mean anything.
const MIN_SAMPLE: Duration = Duration::from_millis(90);
const MEMORY: Duration = Duration::from_millis(500);
/// At a low frame rate, the mean must span several frames.
const MEMORY_IN_FRAMES: u32 = 4;
/// A flow is application-limited below this fraction of its target. Encoders often undershoot by
/// less.
const LIMITED_BELOW: f64 = 0.7;
/// A flow that writes more than this multiple of its target does not follow it.
const OVERSHOOT_ABOVE: f64 = 1.1;
/// Relative to the highest recent target: more than even an encoder that lags would write.
const IGNORING_ABOVE: f64 = 1.2;
/// A flow that writes more than this multiple of its target has a rate of its own.
const MAX_EXCESS: f64 = 2.0;
const IGNORING_MEMORY: Duration = Duration::from_secs(60);
/// The payload and wire bytes of a typical packet, assumed until some have been sent.
const VIDEO_PRIOR: (f64, f64) = (700.0, 764.0);
const AUDIO_PRIOR: (f64, f64) = (80.0, 144.0);

#[derive(Debug, Default)]
pub(super) struct Usage {
    /// Decaying sums of bytes sent.
    payload: f64,
    wire: f64,
    /// Of the sample in progress: the bytes written, the bytes that the target allowed, those sent
    /// on the wire, and its start.
    offered_bytes: DataSize,
    asked_bytes: DataSize,
    sent_bytes: DataSize,
    since: Option<Instant>,
    counted_to: Option<Instant>,
    /// As payload: the smoothed written rate, the smoothed target, and the last sample's written
    /// rate.
    offered: Bitrate,
    asked: Bitrate,
    offered_last: Bitrate,
    /// The smoothed rate on the wire.
    pub(super) sent: Bitrate,
    /// The written rate and the target, smoothed over a longer time.
    lasting: [Bitrate; 2],
    /// The highest recent target.
    highest: Bitrate,
    /// For how long it has written well over that, and when that had last gone on for too long.
    over: Duration,
    ignored: Option<Instant>,
    /// The fraction of the bytes on the wire that is payload, leaving out planned protection.
    efficiency: f64,
    /// The protection that is planned, relative to the rest.
    pub(super) protection: f64,
    /// A decaying count of the media packets in `payload`.
    packets: f64,
    audio: bool,
}

impl Usage {
    pub(super) fn new(audio: bool) -> Self {
        let (payload, wire) = if audio { AUDIO_PRIOR } else { VIDEO_PRIOR };
        Self { audio, payload, wire, efficiency: payload / wire, packets: 1.0, ..Self::default() }
    }

    /// Forgets the rates, so that a flow that starts or resumes is taken to want its share.
    pub(super) fn restart(&mut self) {
        *self = Self {
            payload: self.payload,
            wire: self.wire,
            efficiency: self.efficiency,
            protection: self.protection,
            packets: self.packets,
            ..Self::new(self.audio)
        };
    }

    /// Takes in a new load. `target` is the flow's target since the last call.
    pub(super) fn sample(&mut self, now: Instant, target: Bitrate, load: &Load) {
        self.offered_bytes += load.written;
        self.sent_bytes += load.sent;
        self.payload += load.sent_payload.as_bytes() as f64;
        self.wire += load.sent.as_bytes() as f64 / (1.0 + self.protection);
        self.packets += f64::from(load.sent_packets);
        let asked = target * (now - self.counted_to.replace(now).unwrap_or(now));
        // A flow that keeps to its frame budget is not application-limited.
        self.asked_bytes += asked * (1.0 - load.cut);
        let elapsed = now - *self.since.get_or_insert(now);
        if elapsed < MIN_SAMPLE {
            return;
        }
        self.since = Some(now);
        let keep =
            (-elapsed.div_duration_f64(MEMORY.max(load.frame_interval * MEMORY_IN_FRAMES))).exp();
        self.offered_last = std::mem::take(&mut self.offered_bytes) / elapsed;
        self.offered = self.offered * keep + self.offered_last * (1.0 - keep);
        self.asked =
            self.asked * keep + std::mem::take(&mut self.asked_bytes) / elapsed * (1.0 - keep);
        self.sent =
            self.sent * keep + std::mem::take(&mut self.sent_bytes) / elapsed * (1.0 - keep);
        let keep_long = keep.powf(0.25);
        self.highest = (self.highest * keep_long).max(target);
        for (mean, rate) in self.lasting.iter_mut().zip([self.offered_last, target]) {
            *mean = *mean * keep_long + rate * (1.0 - keep_long);
        }
        let over = self.offered > self.highest * IGNORING_ABOVE;
        self.over = if over { self.over + elapsed } else { Duration::ZERO };
        let ignored = (self.over > PATIENCE).then_some(now).or(self.ignored);
        self.ignored = ignored.filter(|&at| now - at < IGNORING_MEMORY);
        if self.wire > AUDIO_PRIOR.1 {
            self.efficiency = (self.payload / self.wire).max(0.01);
            // A frame that takes long to leave is a sample of its own.
            let keep = if load.queued > DataSize::ZERO {
                (-elapsed.div_duration_f64(MEMORY)).exp()
            } else {
                keep
            };
            (self.payload, self.wire) = (self.payload * keep, self.wire * keep);
            self.packets *= keep;
        }
    }

    /// The payload rate that the application has lately written. It rises at once and falls slowly.
    pub(super) fn offered(&self) -> Bitrate {
        self.offered.max(self.offered_last)
    }

    /// The written rate on the wire, with its full overhead even if that is nearly all of it.
    pub(super) fn offered_with_headers(&self) -> Bitrate {
        self.to_wire(self.offered()).max(self.offered * (1.0 / self.efficiency))
    }

    pub(super) fn mean_offered(&self) -> Bitrate {
        self.offered
    }

    /// The media packets per second at this payload rate.
    pub(super) fn packet_rate(&self, rate: Bitrate) -> f64 {
        rate.as_bps_f64() / 8.0 * self.packets / self.payload.max(1.0)
    }

    /// Whether the application writes more than it is asked to.
    pub(super) fn overshoots(&self) -> bool {
        self.offered > self.asked * OVERSHOOT_ABOVE
    }

    /// Whether it keeps to its target. One that has not is unlikely to the next time.
    pub(super) fn follows_target(&self) -> bool {
        self.over.is_zero() && self.ignored.is_none()
    }

    /// How many times its target it writes, if it has shown that it does not keep to it.
    pub(super) fn excess(&self) -> f64 {
        self.ignored.map_or(1.0, |_| (self.lasting[0] / self.lasting[1]).clamp(1.0, MAX_EXCESS))
    }

    pub(super) fn is_limited(&self) -> bool {
        self.offered() < self.asked * LIMITED_BELOW
    }

    /// The payload fraction with a lower bound, so that a storm of repairs or of tiny packets
    /// cannot bring the target to zero.
    pub(super) fn bounded_efficiency(&self) -> f64 {
        self.efficiency.max(if self.audio { 0.2 } else { 0.5 }) / (1.0 + self.protection)
    }

    /// The rate on the wire without protection, which a flow can do without.
    pub(super) fn to_bare_wire(&self, payload: Bitrate) -> Bitrate {
        payload * (1.0 / (self.bounded_efficiency() * (1.0 + self.protection)))
    }

    pub(super) fn to_wire(&self, payload: Bitrate) -> Bitrate {
        payload * (1.0 / self.bounded_efficiency())
    }

    pub(super) fn to_payload(&self, wire: Bitrate) -> Bitrate {
        wire * self.bounded_efficiency()
    }
}
