//! The rate at which the link is full, the buffer in which more waits, and the bucket that lets
//! more through for a while.
//!
//! A shallow queue has neither a bucket nor much of a buffer. A policer has a bucket, and a shaper
//! both. A bucket shows when the link has carried much more, and then comes back to the same rate.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::probe::Reading;
use super::sample::{MEASURING_ERROR, NEAR, PATIENCE, Sample, is_near};
use crate::path::{RATE_WINDOW, TARGET_BYTES};
use crate::{Bitrate, DataSize};

/// Less is an error of measurement, and more is a link that was faster for a while.
const BUCKET: Range<DataSize> = DataSize::bytes(6000)..DataSize::bytes(400_000);
/// Loss in a shorter queue has met no buffer to speak of.
const LEAST_BUFFER: Duration = Duration::from_millis(8);

/// What has shown the link to be full, from the weakest sign to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sign {
    /// A probe or a short queue, which jitter or others' traffic can fake.
    Delay,
    /// A long queue of our own.
    Queue,
    /// Loss that stopped at a lower rate.
    Loss,
}

/// The rate at which the link was last full.
#[derive(Clone, Copy, Debug)]
pub struct Upper {
    /// The rate.
    pub rate: Bitrate,
    /// The strongest sign of it.
    pub sign: Sign,
    /// The link has been full at about this rate more than once.
    pub steady: bool,
    /// The time since then. With a bucket, only the time spent at this rate counts.
    pub age: Duration,
}

/// What is known of the link's rate.
#[derive(Debug, Default)]
pub struct Bounds {
    /// `None` if nothing has shown a limit, or the link has since carried more.
    pub upper: Option<Upper>,
    /// The bytes that a policer or a shaper lets through above the upper bound.
    pub bucket: Option<DataSize>,
    /// The queuing delay at which the link drops packets, if that has shown the upper bound.
    pub buffer: Option<Duration>,
    /// The most that has passed since the last congestion, even briefly.
    pub fastest: Bitrate,
    /// When the flows last had all that they wanted.
    pub satisfied: Option<Instant>,
    /// The most that has been delivered for a second since the capacity last fell.
    pub(super) best: Bitrate,
    /// The rate of the last congestion, and what has since been delivered beyond it, less what was
    /// left unused: the tokens that a bucket would have spent.
    congested_at: Bitrate,
    excess: DataSize,
}

impl Bounds {
    /// For how long a sign of room vouches for the link: past the next pause between probes.
    pub const FRESH: Duration = Duration::from_secs(3);

    /// The upper bound, if there is a bucket.
    pub fn bucket_rate(&self) -> Option<Bitrate> {
        self.bucket.and(self.upper).map(|upper| upper.rate)
    }

    pub(super) fn update(&mut self, sample: &Sample<'_>) {
        let (path, sending) = (sample.path, sample.sending);
        let arrived = sample.packets.iter().filter(|it| it.arrival().is_some()).map(|it| it.size);
        self.excess = self.excess + arrived.sum() - self.congested_at * sample.elapsed;
        self.best = self.best.max(path.window(PATIENCE).delivery_rate);
        self.fastest = self.fastest.max(path.delivered());
        self.satisfied = sending.limited.then_some(sample.now).or(self.satisfied);
        self.buffer.take_if(|buffer| path.queuing_delay() > *buffer * 2 + LEAST_BUFFER);
        let Some(upper) = &mut self.upper else { return };
        if self.bucket.is_none() || (!sending.limited && sending.estimate * NEAR > upper.rate) {
            upper.age += sample.elapsed;
        }
        // A shaper's rate is exact, so a little more disproves it.
        let shaper = self.bucket.is_some() && upper.sign != Sign::Loss;
        let beyond = upper.rate * if shaper { 1.0 + 2.0 * MEASURING_ERROR } else { NEAR };
        let passed = path.delivered() > beyond && !path.calm_for().is_zero();
        // A bucket that was not full has looked smaller than it is.
        if passed
            && self.bucket.is_none_or(|it| self.excess > it.max(upper.rate * RATE_WINDOW) * NEAR)
        {
            (self.upper, self.bucket) = (None, None);
        }
    }

    /// Takes in a report that has met neither a long queue nor a probe, on a link that is `shared`
    /// with other senders or not.
    pub(super) fn on_short_queue(&mut self, sample: &Sample<'_>, shared: bool) {
        let sign = self.upper.map_or(Sign::Delay, |upper| upper.sign);
        // A bound that loss has shown lasts while the link is full at about that rate.
        let rate = sample.carried(RATE_WINDOW);
        let held = sign == Sign::Loss
            && self.upper.is_some_and(|it| it.age < Self::FRESH || is_near(it.rate, rate));
        if sample.is_full() && !held {
            // A controller that has just backed off is below the rate that filled the link.
            let most = if shared { rate } else { sample.sending.estimate.clamp(rate, rate * NEAR) };
            self.show(most, sign.min(Sign::Queue));
        }
    }

    pub(super) fn on_probe(&mut self, reading: Reading) {
        self.fastest = self.fastest.max(reading.carried);
        let known = |upper: Upper| {
            is_near(upper.rate, reading.carried) || reading.carried < reading.estimate
        };
        if reading.has_passed() {
            self.upper.take_if(|upper| reading.carried > upper.rate && self.bucket.is_none());
        } else if reading.carried > Bitrate::ZERO && !self.upper.is_some_and(known) {
            self.show(reading.carried, Sign::Delay);
        }
    }

    /// A long queue has shown this rate. It is `ours` if it lasted and was deep.
    pub(super) fn on_long_queue(&mut self, rate: Bitrate, ours: bool) {
        let firm = ours || self.upper.is_some_and(|upper| upper.sign > Sign::Delay);
        if ours {
            self.best = self.best.min(rate);
        }
        // Other traffic can leave us less than a bucket's rate.
        if self.bucket_rate() < Some(rate * NEAR) {
            self.on_congestion(rate, if firm { Sign::Queue } else { Sign::Delay }, false);
        }
    }

    /// Loss has shown this rate. It began in this `queue`, and was `sharp` or not.
    pub(super) fn on_loss(&mut self, rate: Bitrate, queue: Duration, sharp: bool) {
        self.buffer = Some(queue).filter(|&queue| queue > LEAST_BUFFER);
        // Only a policer drops much behind a queue of a packet or two.
        let unqueued = queue < LEAST_BUFFER + TARGET_BYTES * 2.0 / rate;
        self.on_congestion(rate, Sign::Loss, sharp && unqueued);
    }

    fn on_congestion(&mut self, rate: Bitrate, sign: Sign, policer: bool) {
        // A shaper's queue shows the very same rate each time, which a radio's does only by chance.
        let exact = sign != Sign::Loss && self.bucket.is_none();
        let tolerance = if exact { 1.0 + MEASURING_ERROR } else { NEAR };
        let again = rate.max(self.congested_at) < rate.min(self.congested_at) * tolerance;
        let saved =
            self.fastest > rate * NEAR && (policer || (again && BUCKET.contains(&self.excess)));
        let size = if again { self.excess.min(BUCKET.end) } else { BUCKET.start };
        // Others can leave us less of a bucket's rate, but hardly under half.
        let lower = rate < self.congested_at && rate * 2.0 > self.congested_at;
        self.bucket = self.bucket.filter(|_| again || lower).max(saved.then_some(size));
        let sign = if self.bucket.is_some() { sign.max(Sign::Queue) } else { sign };
        let steady = again && self.upper.is_some();
        self.upper = Some(Upper { rate, sign, steady, age: Duration::ZERO });
        // No bucket lets more through in a longer time, so what has refuted one goes on counting.
        self.excess = self.bucket.or(again.then_some(self.excess)).unwrap_or_default();
        (self.congested_at, self.fastest) = (rate, rate);
    }

    fn show(&mut self, rate: Bitrate, sign: Sign) {
        let steady = self.upper.is_some_and(|upper| is_near(upper.rate, rate));
        if steady || self.bucket.is_none() {
            // Only congestion lowers a bucket's rate.
            let least = self.bucket_rate().unwrap_or_default().min(self.congested_at);
            self.upper = Some(Upper { rate: rate.max(least), sign, steady, age: Duration::ZERO });
        }
    }

    pub(super) fn rescale(&mut self, factor: f64) {
        let rates = [&mut self.congested_at, &mut self.fastest, &mut self.best];
        for rate in rates.into_iter().chain(self.upper.as_mut().map(|upper| &mut upper.rate)) {
            *rate = *rate * factor;
        }
    }
}
