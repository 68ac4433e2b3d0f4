//! Models of what an encoder makes of its target.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fse_core::{Bitrate, DataSize};
use fse_interceptor::FrameBudget;
use rand::RngExt;

use super::encoder::Encoder;
use super::noise::{exponential, fluctuation};
use super::{Cadence, frame_interval};
use crate::Random;

/// The values of RFC 8593, figure 2: tau_v, K_d, and SCALE_t and SCALE_B.
const REACTION: Duration = Duration::from_millis(200);
const BURST_FRAMES: u32 = 8;
/// K_B, as a multiple of the mean frame: the RFC's 13.5 kB is for a stream of 1 Mbit/s.
const BURST_SIZE: f64 = 13_500.0 / (1e6 / 8.0 / 30.0);
/// A rise of the target by more than this starts a burst (RFC 8593, section 7).
const ABRUPT: f64 = 1.1;
/// SkipFrames (RFC 8593, section 6.2.1).
const SKIP_FRAMES: usize = 20;
const STILL_RATE: Bitrate = Bitrate::kbps(30);
/// The mean times for which a screen is still, and moves.
const MEAN_STILL: Duration = Duration::from_secs(10);
const MEAN_MOTION: Duration = Duration::from_secs(2);
/// The mean times for which a film is quiet, and busy. A quiet scene has this part of its rate.
const MEAN_QUIET: Duration = Duration::from_secs(4);
const MEAN_BUSY: Duration = Duration::from_secs(8);
const QUIET_PART: f64 = 0.03;
/// How long a request for a key frame takes to reach a forwarded stream's publisher and come back.
pub(super) const PUBLISHER_ROUND_TRIP: Duration = Duration::from_millis(100);
/// The chance that the publisher's uplink holds a frame back until the next one.
const CLUMPING: f64 = 0.1;

#[derive(Clone, Debug)]
pub(crate) enum SourceKind {
    Even,
    /// Ignores its target.
    Fixed(Bitrate),
    /// Ignores its target, and comes in uneven frames at uneven times.
    Forwarded(Bitrate),
    /// Ignores its target and requests for key frames. It has this rate during these times, or at
    /// random, and is quiet in between.
    Film(Bitrate, Option<Vec<Range<Duration>>>),
    Statistical,
    Encoder,
    Trace(FrameTraces),
    /// Still, except during these times, or at random.
    Screen(Option<Vec<Range<Duration>>>),
}

impl SourceKind {
    pub(crate) fn is_greedy(&self) -> bool {
        self.follows_target() && !matches!(self, Self::Screen(_))
    }

    fn follows_target(&self) -> bool {
        !matches!(self, Self::Fixed(_) | Self::Forwarded(_) | Self::Film(..))
    }
}

/// Frame sizes of one clip at several target rates, from the lowest up.
#[derive(Clone, Debug)]
pub(crate) struct FrameTraces(Arc<[(Bitrate, Vec<u32>)]>);

impl FrameTraces {
    pub(crate) fn new(mut traces: Vec<(Bitrate, Vec<u32>)>) -> Option<Self> {
        traces.sort_by_key(|&(rate, _)| rate);
        (!traces.is_empty()).then(|| Self(traces.into()))
    }

    /// A clip's key frames are its first, and any that stands out with exactly the same size.
    fn is_key(&self, frame: usize) -> bool {
        let sizes = &self.0[0].1;
        let size = |frame| sizes[position(frame, sizes.len())];
        frame == 0 || (size(frame) == sizes[0] && size(frame - 1) < sizes[0])
    }

    /// RFC 8593, section 6.2.1: between two traces it interpolates, and beyond them it scales.
    fn size(&self, frame: usize, target: Bitrate) -> f64 {
        let size = |sizes: &[u32]| f64::from(sizes[position(frame, sizes.len())]);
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

/// A clip repeats without its first frames.
fn position(frame: usize, len: usize) -> usize {
    let skip = SKIP_FRAMES.min(len - 1);
    if frame < skip { frame } else { skip + (frame - skip) % (len - skip) }
}

/// What a source makes of one tick of its clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Frame {
    /// Zero if it has no rate to send at.
    pub(super) size: DataSize,
    pub(super) key: bool,
    pub(super) until_next: Duration,
}

/// Whether a screen or a film moves, and until when.
struct Scenes(bool, Duration);

impl Scenes {
    /// Whether it moves `now`: during the `motion`, or else at random with these mean times still
    /// and moving.
    fn moves(
        &mut self,
        now: Duration,
        motion: Option<&[Range<Duration>]>,
        means: [Duration; 2],
        random: &mut Random,
    ) -> bool {
        if now >= self.1 {
            *self = Self(!self.0, now + means[usize::from(!self.0)].mul_f64(exponential(random)));
        }
        motion.map_or(self.0, |spans| spans.iter().any(|span| span.contains(&now)))
    }
}

pub(super) struct Source {
    kind: SourceKind,
    cadence: Cadence,
    /// The most that it produces, whatever its target.
    ceiling: Bitrate,
    random: Random,
    /// The target being followed, and since when.
    following: (Bitrate, Duration),
    /// Frames since the last key frame or burst.
    frame: usize,
    next_key_frame: Duration,
    /// How much of a frame's interval the last frame came early by.
    early: Duration,
    scenes: Scenes,
    encoder: Encoder,
}

impl Source {
    pub(super) fn new(
        kind: SourceKind,
        cadence: Cadence,
        ceiling: Bitrate,
        random: Random,
    ) -> Self {
        let (following, frame, next_key_frame, early, encoder) = Default::default();
        let scenes = Scenes(true, Duration::ZERO);
        Self {
            kind,
            cadence,
            ceiling,
            random,
            following,
            frame,
            next_key_frame,
            early,
            scenes,
            encoder,
        }
    }

    /// The next frame of an encoder that keeps to its `budget`. A key frame shrinks by as much as
    /// a mean frame would, and waits for a frame that is not skipped.
    pub(super) fn next_within(
        &mut self,
        budget: Option<FrameBudget>,
        now: Duration,
        target: Bitrate,
        key_wanted: bool,
    ) -> Frame {
        match budget.filter(|_| self.kind.follows_target()) {
            Some(FrameBudget::Skip) => self.next(now, (Bitrate::ZERO, None), key_wanted),
            Some(FrameBudget::AtMost(most)) if matches!(self.kind, SourceKind::Encoder) => {
                self.next(now, (target, Some(most)), key_wanted)
            }
            Some(FrameBudget::AtMost(most)) => {
                let frame = self.next(now, (target, None), key_wanted);
                let scale = (most / (target * self.cadence.interval)).min(1.0);
                Frame {
                    size: if frame.key { frame.size * scale } else { frame.size.min(most) },
                    ..frame
                }
            }
            None => self.next(now, (target, None), key_wanted),
        }
    }

    fn next(
        &mut self,
        now: Duration,
        (target, budget): (Bitrate, Option<DataSize>),
        key_wanted: bool,
    ) -> Frame {
        let forwarded = matches!(self.kind, SourceKind::Forwarded(_));
        if key_wanted && !matches!(self.kind, SourceKind::Film(..)) {
            let wait = if forwarded { PUBLISHER_ROUND_TRIP } else { Duration::ZERO };
            self.next_key_frame = self.next_key_frame.min(now + wait);
        }
        let (cadence, target) = (self.cadence, target.min(self.ceiling));
        // Rounding in the frame interval must not put a key frame off until the next tick.
        let mut key = now + cadence.interval / 1000 >= self.next_key_frame;
        let (mut until_next, was_due) = (cadence.interval, key);
        let size = match &self.kind {
            &SourceKind::Fixed(rate) => cadence.size(rate, key),
            &SourceKind::Forwarded(rate) => {
                until_next = self.clumped_interval();
                (cadence.size(rate, key) * fluctuation(&mut self.random)).max(DataSize::bytes(1))
            }
            SourceKind::Film(rate, motion) => {
                let (means, random) = ([MEAN_QUIET, MEAN_BUSY], &mut self.random);
                let busy = self.scenes.moves(now, motion.as_deref(), means, random);
                // The first frame of a scene shares nothing with the one before.
                let cut = std::mem::replace(&mut self.frame, busy.into()) != usize::from(busy);
                let size = cadence.size(*rate * if busy { 1.0 } else { QUIET_PART }, key || cut);
                (size * fluctuation(random)).max(DataSize::bytes(1))
            }
            _ if target == Bitrate::ZERO => DataSize::ZERO,
            SourceKind::Encoder => {
                let asked = (target, budget);
                let made = self.encoder.encode(asked, cadence.interval, key, &mut self.random);
                key = made.1;
                made.0
            }
            SourceKind::Even => cadence.size(target, key),
            SourceKind::Statistical => {
                let size = self.statistical(now, target, key);
                let swing = cadence.interval.min(frame_interval(false));
                until_next =
                    cadence.interval - swing + swing.mul_f64(fluctuation(&mut self.random));
                size
            }
            SourceKind::Trace(traces) => {
                let frame = if key { 0 } else { self.frame };
                (self.frame, key) = (frame + 1, traces.is_key(frame));
                let stretch = cadence.interval.div_duration_f64(frame_interval(false));
                DataSize::bytes((traces.size(frame, target) * stretch).max(1.0) as u64)
            }
            SourceKind::Screen(motion) => {
                let means = [MEAN_STILL, MEAN_MOTION];
                let moving = self.scenes.moves(now, motion.as_deref(), means, &mut self.random);
                cadence.size(if moving { target } else { target.min(STILL_RATE) }, key)
            }
        };
        if was_due && size > DataSize::ZERO {
            self.next_key_frame =
                cadence.key_frame_interval.map_or(Duration::MAX, |interval| now + interval);
        }
        Frame { size, key, until_next }
    }

    /// RFC 8593, section 5. A stated size of key frames takes the place of its bursts.
    fn statistical(&mut self, now: Duration, target: Bitrate, key: bool) -> DataSize {
        let (rate, since) = self.following;
        let mut burst = key;
        if rate == Bitrate::ZERO || (target != rate && now - since >= REACTION) {
            burst |= target / rate > ABRUPT && self.frame >= BURST_FRAMES as usize;
            self.following = (target, now);
        }
        if burst {
            self.frame = 0;
        }
        let factor = match self.frame {
            _ if self.cadence.key_frame_size.is_some() => fluctuation(&mut self.random),
            0 => BURST_SIZE,
            frame if frame < BURST_FRAMES as usize => {
                (f64::from(BURST_FRAMES) - BURST_SIZE) / f64::from(BURST_FRAMES - 1)
            }
            _ => fluctuation(&mut self.random),
        };
        self.frame += 1;
        self.cadence.size(self.following.0, key) * factor
    }

    /// Now and then two frames come together, and a longer gap follows.
    fn clumped_interval(&mut self) -> Duration {
        let clumped = self.random.random_bool(CLUMPING);
        let most = self.cadence.interval.min(frame_interval(false)).mul_f64(0.95);
        let early = if clumped { most } else { Duration::ZERO };
        self.cadence.interval + std::mem::replace(&mut self.early, early) - early
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::KeyFrameSize;

    const MBIT: Bitrate = Bitrate::mbps(1);

    fn frames(
        kind: SourceKind,
        seconds: u64,
        target: impl Fn(Duration) -> Bitrate,
    ) -> Vec<(Duration, u64)> {
        let cadence = Cadence {
            interval: frame_interval(false),
            key_frame_interval: Some(Duration::from_secs(10)),
            key_frame_size: None,
        };
        play(kind, cadence, seconds, target)
    }

    fn play(
        kind: SourceKind,
        cadence: Cadence,
        seconds: u64,
        target: impl Fn(Duration) -> Bitrate,
    ) -> Vec<(Duration, u64)> {
        let mut source = Source::new(kind, cadence, Bitrate::MAX, crate::random(1, 1));
        let (mut now, mut frames) = (Duration::ZERO, Vec::new());
        while now < Duration::from_secs(seconds) {
            let frame = source.next(now, (target(now), None), false);
            frames.push((now, frame.size.as_bytes()));
            now += frame.until_next;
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

    fn five_a_second(key_frame_size: KeyFrameSize) -> Cadence {
        Cadence {
            interval: Duration::from_millis(200),
            key_frame_interval: Some(Duration::from_secs(1)),
            key_frame_size: Some(key_frame_size),
        }
    }

    #[test]
    fn key_frames_of_a_stated_size_come_out_of_the_rate() {
        for size in [KeyFrameSize::Times(21.0), KeyFrameSize::Exactly(DataSize::bytes(105_000))] {
            let frames = play(SourceKind::Even, five_a_second(size), 2, |_| MBIT);
            let sizes: Vec<_> = frames.into_iter().map(|(_, size)| size).collect();
            assert_eq!(sizes, [105_000, 5000, 5000, 5000, 5000].repeat(2));
        }
    }

    #[test]
    fn a_forwarded_stream_keeps_its_rate_whatever_the_target_and_comes_unevenly() {
        let cadence = five_a_second(KeyFrameSize::Times(10.0));
        let frames = play(SourceKind::Forwarded(MBIT), cadence, 400, |_| Bitrate::ZERO);
        let rate = frames.iter().map(|&(_, size)| size).sum::<u64>() * 8 / 400;
        assert!(rate.abs_diff(1_000_000) < 40_000, "{rate}");
        assert!(frames.windows(2).any(|pair| pair[1].0 - pair[0].0 < cadence.interval));
    }

    #[test]
    fn a_film_has_quiet_and_busy_scenes_and_makes_no_key_frame_on_request() {
        let kind = SourceKind::Film(MBIT, Some(vec![Duration::from_secs(2)..Duration::MAX]));
        let cadence = five_a_second(KeyFrameSize::Times(2.0));
        let mut source = Source::new(kind, cadence, Bitrate::MAX, crate::random(1, 1));
        let next = |n| source.next(cadence.interval * n, (Bitrate::ZERO, None), true);
        let frames: Vec<_> = (0..60).map(next).collect();
        assert!(frames.iter().enumerate().all(|(n, frame)| frame.key == (n % 5 == 0)));
        let kbit = |frames: &[Frame]| frames.iter().map(|it| it.size.as_bytes()).sum::<u64>() / 125;
        assert!(kbit(&frames[..10]) < 80 && kbit(&frames[10..]).abs_diff(10_000) < 800);
    }

    #[test]
    fn a_screen_is_still_except_in_motion() {
        let motion = Duration::from_secs(1)..Duration::from_secs(2);
        for (time, size) in frames(SourceKind::Screen(Some(vec![motion.clone()])), 3, |_| MBIT) {
            assert_eq!(size, if motion.contains(&time) { 4167 } else { 125 });
        }
    }
}
