//! Models of what an encoder makes of its target.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fse_core::{Bitrate, DataSize};
use rand::RngExt;

use crate::Random;

/// The values of RFC 8593, figure 2: tau_v, K_d, and SCALE_t and SCALE_B.
const REACTION: Duration = Duration::from_millis(200);
const BURST_FRAMES: u32 = 8;
const LAPLACE_SCALE: f64 = 0.15;
/// K_B, as a multiple of the mean frame: the RFC's 13.5 kB is for a stream of 1 Mbit/s.
const BURST_SIZE: f64 = 13_500.0 / (1e6 / 8.0 / 30.0);
/// A rise of the target by more than this starts a burst (RFC 8593, section 7).
const ABRUPT: f64 = 1.1;
const KEY_FRAME_PERIOD: Duration = Duration::from_secs(10);
/// SkipFrames (RFC 8593, section 6.2.1).
const SKIP_FRAMES: usize = 20;
const STILL_RATE: Bitrate = Bitrate::kbps(30);
/// The mean times for which a screen is still, and moves.
const MEAN_STILL: Duration = Duration::from_secs(10);
const MEAN_MOTION: Duration = Duration::from_secs(2);
/// What audio sends if it has no maximum.
const VOICE_RATE: Bitrate = Bitrate::kbps(64);

pub(crate) fn frame_interval(audio: bool) -> Duration {
    if audio { Duration::from_millis(20) } else { Duration::from_secs(1) / 30 }
}

#[derive(Clone, Debug)]
pub(crate) enum SourceKind {
    Even,
    /// Ignores its target.
    Fixed(Bitrate),
    Statistical,
    Trace(FrameTraces),
    /// Still, except during these times, or at random.
    Screen(Option<Vec<Range<Duration>>>),
}

/// Frame sizes of one clip at several target rates, from the lowest up.
#[derive(Clone, Debug)]
pub(crate) struct FrameTraces(Arc<[(Bitrate, Vec<u32>)]>);

impl FrameTraces {
    pub(crate) fn new(mut traces: Vec<(Bitrate, Vec<u32>)>) -> Option<Self> {
        traces.sort_by_key(|&(rate, _)| rate);
        (!traces.is_empty()).then(|| Self(traces.into()))
    }

    /// RFC 8593, section 6.2.1: between two traces it interpolates, and beyond them it scales.
    fn size(&self, frame: usize, target: Bitrate) -> f64 {
        let size = |sizes: &[u32]| {
            let skip = SKIP_FRAMES.min(sizes.len() - 1);
            f64::from(
                sizes[if frame < skip {
                    frame
                } else {
                    skip + (frame - skip) % (sizes.len() - skip)
                }],
            )
        };
        let above = self.0.partition_point(|&(rate, _)| rate <= target);
        let (low_rate, low) = &self.0[above.saturating_sub(1)];
        match self.0.get(above).filter(|_| above > 0) {
            Some((high_rate, high)) => {
                size(low)
                    + (size(high) - size(low)) * ((target - *low_rate) / (*high_rate - *low_rate))
            }
            None => size(low) * (target / *low_rate),
        }
    }
}

pub(super) struct Source {
    kind: SourceKind,
    interval: Duration,
    ceiling: Bitrate,
    random: Random,
    /// The target being followed, and since when.
    following: (Bitrate, Duration),
    /// Frames since the last key frame or burst.
    frame: usize,
    next_key_frame: Duration,
    /// Whether a screen moves, and until when.
    moving: (bool, Duration),
}

impl Source {
    pub(super) fn new(kind: SourceKind, audio: bool, has_max: bool, random: Random) -> Self {
        let ceiling = if audio && !has_max { VOICE_RATE } else { Bitrate::MAX };
        let (following, next_key_frame) = Default::default();
        Self {
            kind,
            interval: frame_interval(audio),
            ceiling,
            random,
            following,
            frame: 0,
            next_key_frame,
            moving: (true, Duration::ZERO),
        }
    }

    /// A frame's size, and the time until the next.
    pub(super) fn next(
        &mut self,
        now: Duration,
        target: Bitrate,
        key_frame: bool,
    ) -> (DataSize, Duration) {
        let size = match &self.kind {
            SourceKind::Fixed(rate) => *rate * self.interval,
            _ if target == Bitrate::ZERO => DataSize::ZERO,
            SourceKind::Even => target.min(self.ceiling) * self.interval,
            SourceKind::Statistical => return self.statistical(now, target, key_frame),
            SourceKind::Trace(traces) => {
                let frame = if key_frame { 0 } else { self.frame };
                self.frame = frame + 1;
                DataSize::bytes(traces.size(frame, target).max(1.0) as u64)
            }
            SourceKind::Screen(motion) => {
                if now >= self.moving.1 {
                    let mean = if self.moving.0 { MEAN_STILL } else { MEAN_MOTION };
                    self.moving =
                        (!self.moving.0, now + mean.mul_f64(exponential(&mut self.random)));
                }
                let moving = motion
                    .as_ref()
                    .map_or(self.moving.0, |spans| spans.iter().any(|span| span.contains(&now)));
                (if moving { target } else { target.min(STILL_RATE) }) * self.interval
            }
        };
        (size, self.interval)
    }

    /// RFC 8593, section 5.
    fn statistical(
        &mut self,
        now: Duration,
        target: Bitrate,
        key_frame: bool,
    ) -> (DataSize, Duration) {
        let (rate, since) = self.following;
        let mut burst = key_frame || now >= self.next_key_frame;
        if rate == Bitrate::ZERO || (target != rate && now - since >= REACTION) {
            burst |= target / rate > ABRUPT && self.frame >= BURST_FRAMES as usize;
            self.following = (target, now);
        }
        if burst {
            (self.frame, self.next_key_frame) = (0, now + KEY_FRAME_PERIOD);
        }
        let factor = match self.frame {
            0 => BURST_SIZE,
            frame if frame < BURST_FRAMES as usize => {
                (f64::from(BURST_FRAMES) - BURST_SIZE) / f64::from(BURST_FRAMES - 1)
            }
            _ => self.fluctuation(),
        };
        self.frame += 1;
        (self.following.0 * self.interval * factor, self.interval.mul_f64(self.fluctuation()))
    }

    /// One plus Laplacian noise.
    fn fluctuation(&mut self) -> f64 {
        1.0 + (LAPLACE_SCALE * (exponential(&mut self.random) - exponential(&mut self.random)))
            .clamp(-0.9, 0.9)
    }
}

/// With a mean of one.
pub(crate) fn exponential(random: &mut Random) -> f64 {
    -(1.0 - random.random::<f64>()).ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MBIT: Bitrate = Bitrate::mbps(1);

    fn frames(
        kind: SourceKind,
        seconds: u64,
        target: impl Fn(Duration) -> Bitrate,
    ) -> Vec<(Duration, u64)> {
        let (mut source, mut now, mut frames) =
            (Source::new(kind, false, true, crate::random(1, 1)), Duration::ZERO, Vec::new());
        while now < Duration::from_secs(seconds) {
            let (size, interval) = source.next(now, target(now), false);
            frames.push((now, size.as_bytes()));
            now += interval;
        }
        frames
    }

    #[test]
    fn the_statistical_source_meets_its_target_with_key_frames_of_13_5_kb() {
        let frames = frames(SourceKind::Statistical, 200, |_| MBIT);
        let rate = frames.iter().map(|&(_, size)| size).sum::<u64>() * 8 / 200;
        assert!(rate.abs_diff(1_000_000) < 15_000, "{rate}");
        assert_eq!(frames.iter().filter(|&&(_, size)| size.abs_diff(13_500) < 5).count(), 20);
    }

    #[test]
    fn the_statistical_source_ignores_a_new_target_for_200_ms() {
        let frames =
            frames(SourceKind::Statistical, 1, |now| if now.is_zero() { MBIT } else { MBIT * 0.1 });
        assert!(
            frames.iter().all(|&(time, size)| (size > 1000) == (time < REACTION)),
            "{frames:?}"
        );
    }

    #[test]
    fn traces_are_interpolated_between_rates_and_scaled_beyond_them() {
        let traces =
            FrameTraces::new(vec![(MBIT * 2.0, vec![900, 300]), (MBIT, vec![500, 100])]).unwrap();
        assert_eq!(
            [0.5, 1.0, 1.5, 4.0].map(|factor| traces.size(0, MBIT * factor)),
            [250.0, 500.0, 700.0, 1800.0]
        );
        assert_eq!(traces.size(5, MBIT), 100.0);
    }

    #[test]
    fn a_screen_is_still_except_in_motion() {
        let motion = Duration::from_secs(1)..Duration::from_secs(2);
        for (time, size) in frames(SourceKind::Screen(Some(vec![motion.clone()])), 3, |_| MBIT) {
            assert_eq!(size, if motion.contains(&time) { 4167 } else { 125 });
        }
    }
}
