//! An encoder with a rate control of its own, as libvpx and OpenH264 have in real time.
//!
//! It sets a quantiser and does not know a frame's size until the frame is made. So it follows its
//! target late, overshoots when the scene changes, and cannot go under a floor at each picture size.

use std::time::Duration;

use fse_core::{Bitrate, DataSize};
use rand::RngExt;

use super::noise::fluctuation;
use crate::Random;

/// The floors at 90, 180, 360, 720 and 1080 lines: the rate at the coarsest quantiser.
const FLOORS: [Bitrate; 5] = [
    Bitrate::kbps(20),
    Bitrate::kbps(50),
    Bitrate::kbps(140),
    Bitrate::kbps(400),
    Bitrate::kbps(800),
];
/// In floors. The picture shrinks under the start, and grows to a size whose floor is under the end.
const SIZE_CHANGE: std::ops::Range<f64> = 1.5..3.5;
/// For how long the target must ask for another size, which costs a key frame.
const SIZE_PATIENCE: Duration = Duration::from_secs(2);
/// The time constants of following the target, of learning a new scene, and of repaying an overshoot.
const LAG: Duration = Duration::from_millis(300);
const LEARNING: Duration = Duration::from_millis(400);
const REPAYMENT: Duration = Duration::from_secs(2);
/// The mean time between changes of scene, and the most by which one changes a frame's size.
const SCENE: Duration = Duration::from_secs(4);
const SURPRISE: f64 = 2.5;
/// In mean frames.
const KEY_FRAME: f64 = 6.0;

/// The encoder at a picture size that its caller chooses.
#[derive(Debug, Default)]
pub struct RateControl {
    /// The rate that its quantiser is set for.
    aim: Option<Bitrate>,
    /// The logarithm of what frames cost over what it expects.
    surprise: f64,
    /// The bytes that it has made beyond its aim.
    debt: f64,
}

impl RateControl {
    /// The next frame's size. `floor` is the rate at the coarsest quantiser. A `budget` under the
    /// mean frame only moves the quantiser halfway.
    pub fn encode(
        &mut self,
        (target, budget): (Bitrate, Option<DataSize>),
        (floor, interval): (Bitrate, Duration),
        key: bool,
        random: &mut Random,
    ) -> DataSize {
        let step = |time: Duration| 1.0 - (-interval.div_duration_f64(time)).exp();
        let aim = self.aim.map_or(target, |aim| aim * (1.0 - step(LAG)) + target * step(LAG));
        self.aim = Some(aim);
        self.surprise *= 1.0 - step(LEARNING);
        if random.random_bool(step(SCENE)) {
            self.surprise = SURPRISE.ln() * random.random_range(-0.5..1.0);
        }
        let mean = (aim * interval).as_bytes() as f64;
        let planned = (mean - self.debt * step(REPAYMENT)).clamp(mean / 2.0, mean * 1.2);
        let planned =
            budget.map_or(planned, |most| planned.min((planned * most.as_bytes() as f64).sqrt()));
        let floor = (floor * interval).as_bytes() as f64;
        let kind = if key { KEY_FRAME } else { 1.0 };
        let made = planned.max(floor) * self.surprise.exp() * kind * fluctuation(random);
        let limit = mean / step(REPAYMENT);
        self.debt = (self.debt + made - mean).clamp(-limit, limit);
        DataSize::bytes(made.max(1.0) as u64)
    }
}

/// The encoder with a choice of sizes of its own.
#[derive(Debug, Default)]
pub(super) struct Encoder {
    control: RateControl,
    /// The picture's size as a place in `FLOORS`, and for how long the target has asked for another.
    size: Option<usize>,
    misfit: Duration,
}

impl Encoder {
    /// The next frame's size, and whether it is a key frame.
    pub(super) fn encode(
        &mut self,
        asked: (Bitrate, Option<DataSize>),
        interval: Duration,
        key: bool,
        random: &mut Random,
    ) -> (DataSize, bool) {
        let (size, resized) = self.resize(asked.0, interval);
        let key = key || resized;
        (self.control.encode(asked, (FLOORS[size], interval), key, random), key)
    }

    /// The size to encode at, and whether it is new.
    fn resize(&mut self, target: Bitrate, interval: Duration) -> (usize, bool) {
        let largest = |floors: f64| FLOORS.iter().rposition(|&it| it * floors <= target);
        let size = self.size.or(largest(SIZE_CHANGE.start)).unwrap_or(0);
        let [least, most] = [SIZE_CHANGE.end, SIZE_CHANGE.start].map(|it| largest(it).unwrap_or(0));
        let wanted = size.clamp(least, most);
        self.misfit = if wanted == size { Duration::ZERO } else { self.misfit + interval };
        let resized = self.misfit > SIZE_PATIENCE;
        (*self.size.insert(if resized { wanted } else { size }), resized)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The kbit/s of each tenth of a second, and the times of the key frames, at 30 frames a second.
    fn run(seed: u64, seconds: usize, kbps: impl Fn(usize) -> u64) -> (Vec<u64>, Vec<usize>) {
        let (mut encoder, random) = (Encoder::default(), &mut crate::random(seed, 1));
        let (mut rates, mut keys) = (vec![0; seconds * 10], Vec::new());
        for tenth in (0..seconds * 30).map(|frame| frame / 3) {
            let asked = (Bitrate::kbps(kbps(tenth)), None);
            let (size, key) = encoder.encode(asked, Duration::from_secs(1) / 30, false, random);
            rates[tenth] += size.as_bytes() * 8 / 100;
            keys.extend(key.then_some(tenth));
        }
        (rates, keys)
    }

    fn mean(rates: &[u64]) -> u64 {
        rates.iter().sum::<u64>() / rates.len() as u64
    }

    #[test]
    fn it_meets_its_target_in_the_long_run_and_overshoots_for_half_a_second() {
        let (rates, keys) = run(1, 300, |_| 1000);
        assert!(mean(&rates).abs_diff(1000) < 20 && keys.is_empty(), "{}", mean(&rates));
        assert!(rates.windows(5).any(|half| mean(half) > 1400));
    }

    #[test]
    fn after_a_fall_it_lags_and_then_stays_at_its_floor_until_the_picture_shrinks() {
        let runs: Vec<_> =
            (0..20).map(|it| run(it, 20, |at| if at < 50 { 2000 } else { 100 })).collect();
        let over = |span: std::ops::Range<usize>| {
            runs.iter().map(|(rates, _)| mean(&rates[span.clone()])).sum::<u64>() / 20
        };
        assert!(over(50..52) > 1200 && (750..950).contains(&over(62..69)), "{}", over(62..69));
        assert!(over(150..200).abs_diff(100) < 10, "{}", over(150..200));
        assert!(runs.iter().all(|(_, keys)| keys == &[70]), "{:?}", runs[0].1);
    }
}
