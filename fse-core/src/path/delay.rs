//! Base delay, standing queue and jitter. Bare numbers here are seconds.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::{Bitrate, PacketFeedback};

/// A little over one video frame, so that a frame's own burst does not read as a standing queue.
const FILTER_SPAN: f64 = 0.040;
const MAX_FILTER_SAMPLES: usize = 1024;
const BASE_LIFETIME: f64 = 600.0;
const LONG_QUEUE: f64 = 0.025;
const MAX_JITTER: f64 = 0.040;
/// Per second. Jitter hides at high packet rates, where it shows as a constant delay instead, so
/// it must not be forgotten faster than the base delay can rise.
const JITTER_DECAY: f64 = 0.000_3;

#[derive(Clone, Copy, Debug)]
struct Sample {
    /// Since the epoch.
    sent: f64,
    /// One-way, on two clocks: only differences mean anything.
    delay: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Delay {
    epoch: Option<Instant>,
    last: Option<Sample>,
    /// The candidates for the filter's minimum, in rising order of time and of delay.
    filter: VecDeque<Sample>,
    base: Option<Sample>,
    least_since_renewal: Option<Sample>,
    stall: Option<f64>,
    jitter: f64,
}

impl Delay {
    pub(super) fn record(&mut self, packets: &[PacketFeedback], rate: Bitrate) {
        let (before, span) = (self.last, self.filter_span().as_secs_f64());
        let per_bit = 1.0 / rate.as_bps_f64().max(1.0);
        let (mut worst_stall, mut departure) = (None::<f64>, (None, None));
        for packet in packets {
            let Some(arrival) = packet.arrival() else { continue };
            // Packets often leave together, and arithmetic on instants is slow.
            if departure.0 != Some(packet.sent) {
                let since =
                    packet.sent.checked_duration_since(*self.epoch.get_or_insert(packet.sent));
                departure = (Some(packet.sent), since.map(|since| since.as_secs_f64()));
            }
            let Some(sent) =
                departure.1.filter(|&sent| self.last.is_none_or(|last| sent >= last.sent))
            else {
                continue;
            };
            let sample = Sample { sent, delay: arrival.as_secs_f64() - sent };
            if let Some(last) = self.last.replace(sample) {
                // Our own packet can add no more than its time on the link, less the gap before it.
                let gap = sample.sent - last.sent;
                let own = (packet.size.as_bits_f64() * per_bit - gap).max(0.0);
                worst_stall = Some(worst_stall.unwrap_or(0.0).max(sample.delay - last.delay - own));
            }
            self.add(sample, span);
        }
        if let (Some(stall), Some(last)) = (worst_stall, self.last) {
            let elapsed = before.map_or(0.0, |before| last.sent - before.sent);
            // In a long queue, stalls are other senders' bursts.
            if self.queuing().as_secs_f64() < LONG_QUEUE + 2.0 * self.jitter {
                self.update_jitter(stall, elapsed);
            }
            if self.base.is_some_and(|base| last.sent - base.sent > BASE_LIFETIME) {
                self.renew_base(Duration::MAX);
            }
        }
    }

    fn add(&mut self, sample: Sample, span: f64) {
        while self.filter.back().is_some_and(|back| back.delay >= sample.delay) {
            self.filter.pop_back();
        }
        self.filter.push_back(sample);
        // In a deep fade, the packets of one span take far longer to arrive than to send.
        let is_old = |old: &Sample| {
            let sent = sample.sent - old.sent;
            sent > span || sent + sample.delay - old.delay > span * 3.0
        };
        while self.filter.len() > MAX_FILTER_SAMPLES || self.filter.front().is_some_and(is_old) {
            self.filter.pop_front();
        }
        for least in [&mut self.base, &mut self.least_since_renewal] {
            if least.is_none_or(|least| sample.delay < least.delay) {
                *least = Some(sample);
            }
        }
    }

    fn update_jitter(&mut self, stall: f64, elapsed: f64) {
        // One hiccup, or a fall in capacity, must not pass for jitter.
        let average = self
            .stall
            .map_or(stall, |average| average + 0.15 * (stall.min(2.0 * average + 0.003) - average));
        let average = average.min(MAX_JITTER);
        self.stall = Some(average);
        self.jitter = average.max(self.jitter - JITTER_DECAY * elapsed);
    }

    pub(super) fn forget_jitter(&mut self) {
        (self.stall, self.jitter) = (Some(0.0), 0.0);
    }

    pub(super) fn renew_base(&mut self, limit: Duration) -> Option<Instant> {
        let least = self.least_since_renewal.take()?;
        self.base = Some(Sample {
            sent: self.last?.sent,
            delay: least.delay.min(self.base?.delay + limit.as_secs_f64()),
        });
        self.epoch?.checked_add(Duration::try_from_secs_f64(least.sent).ok()?)
    }

    pub(super) fn raise_base(&mut self, by: Duration) {
        self.base.iter_mut().for_each(|base| base.delay += by.as_secs_f64());
        self.least_since_renewal = self.filter.front().copied();
    }

    pub(super) fn base(&self) -> Option<f64> {
        self.base.map(|base| base.delay)
    }

    pub(super) fn queuing(&self) -> Duration {
        self.above_base(self.filter.front().copied())
    }

    pub(super) fn latest(&self) -> Duration {
        self.above_base(self.last)
    }

    fn above_base(&self, sample: Option<Sample>) -> Duration {
        sample.zip(self.base).map_or(Duration::ZERO, |(sample, base)| {
            Duration::from_secs_f64((sample.delay - base.delay).clamp(0.0, 60.0))
        })
    }

    pub(super) fn jitter(&self) -> Duration {
        Duration::from_secs_f64(self.jitter)
    }

    pub(super) fn filter_span(&self) -> Duration {
        Duration::from_secs_f64(FILTER_SPAN + 2.0 * self.jitter)
    }
}
