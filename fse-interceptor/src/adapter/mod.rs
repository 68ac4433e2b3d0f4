//! Between flows and a video encoder. It uses only what a flow's handle makes public.

pub(crate) mod format;
mod output;
pub(crate) mod scaler;
mod viewers;

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use crate::Flow;
use format::{Degradation, VideoFormat};
use output::Output;
use scaler::{Quantiser, Scaler};
use viewers::{Room, Viewers};

/// The default floor, as a part of the median viewer's rate. It is at most so many times the rate
/// that the source's format needs, at which usual footage is sharp.
const OF_MEDIAN: f64 = 1.0 / 3.0;
const SHARP: f64 = 3.0;
/// A bitrate stays while it is no more than this part under the wanted one, and as much again for
/// each second between changes, up to the widest.
const BAND: f64 = 0.02;
const WIDEST_BAND: f64 = 0.15;
/// The part of the time between changes for which another bitrate must have been wanted. A dip of
/// the target must not set the bitrate for seconds.
const PERSISTENCE: f64 = 0.1;
/// Frames are skipped if the encoder is set to make more than this multiple of the target.
const TOLERANCE: f64 = 1.1;
/// In frames: how far ahead of the target they may get by the jitter of the capture.
const MAX_DEBT: f64 = 0.7;
/// In a fade, fewer frames look better than ruined ones, on which the next would build. So the
/// bitrate stays at this part of the recent target, as far as that leaves a fifth of the frames.
const LEAST_OF_USUAL: f64 = 0.5;
const MOST_OF_TARGET: f64 = 5.0;
const MEMORY: Duration = Duration::from_secs(2);
/// A frame is skipped if its budget is under this part of a mean frame, since it would only wait behind
/// earlier ones. That goes on for this long, or for twice the time that a frame takes to send.
const LEAST_BUDGET: f64 = 0.6;
const MAX_SKIPPING: Duration = Duration::from_millis(90);
/// However large the frames are, the picture moves this often.
const LONGEST_GAP: Duration = Duration::from_secs(2);

/// What an encoder should be set to.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct EncoderSettings {
    /// The rate to ask it for, so that it really makes the flows' target.
    pub bitrate: Bitrate,
    /// The size to scale the picture to, and the frame rate to tell its rate control. The adapter
    /// itself skips the frames beyond that rate.
    pub format: VideoFormat,
}

impl EncoderSettings {
    /// The bitrate for an encoder that cannot be told the format's frame rate, and divides its
    /// bitrate among so many frames a second whatever it is given.
    pub fn bitrate_at(self, frame_rate: f64) -> Bitrate {
        self.bitrate * (frame_rate / self.format.frame_rate())
    }
}

/// How to encode one frame.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct FramePlan {
    /// The settings to apply first, if they have changed. The first plan always has them.
    pub change: Option<EncoderSettings>,
    /// Whether it must be a key frame.
    pub key: bool,
}

/// Turns the targets of one or more [`Flow`]s into instructions for any video encoder.
///
/// Call [`plan`](Self::plan) for each captured frame, and [`on_encoded`](Self::on_encoded) for each
/// that comes out of the encoder, which may be later. It does no I/O and reads no clock.
///
/// ```
/// # use fse_interceptor::{EncoderAdapter, EncoderSettings, Error, Flow, VideoFormat};
/// # fn example(flow: Flow, configure: fn(EncoderSettings), encode: fn(&[u8], bool) -> Vec<u8>, camera: Vec<Vec<u8>>) -> Result<(), Error> {
/// let mut adapter = EncoderAdapter::new(VideoFormat::new(1280, 720, 30.0)?);
/// adapter.add(&flow);
/// for picture in camera {
///     let Some(plan) = adapter.plan(std::time::Instant::now()) else { continue };
///     if let Some(settings) = plan.change { configure(settings) }
///     let frame = encode(&picture, plan.key);
///     adapter.on_encoded(frame.len(), plan.key, None);
/// }
/// # Ok(()) }
/// ```
///
/// With several flows, the encoder follows the slowest that is above the [`floor`](Self::floor). A
/// slower one gets a key frame at most every 2 s, and as many frames after it as its link takes.
#[derive(Debug)]
pub struct EncoderAdapter {
    source: VideoFormat,
    degradation: Degradation,
    change_interval: Duration,
    floor: Option<Bitrate>,
    viewers: Viewers,
    scaler: Scaler,
    output: Output,
    /// The encoder's settings, and since when it has had them.
    settings: Option<(EncoderSettings, Instant)>,
    /// Since when a bitrate outside their band has been wanted.
    strayed: Option<Instant>,
    /// By how much the frames that were planned are ahead of the target.
    debt: DataSize,
    /// The recent target.
    usual: Bitrate,
    last_call: Option<Instant>,
    last_frame: Option<Instant>,
    last_size: DataSize,
}

impl EncoderAdapter {
    /// For pictures that are captured in this format. It has no flow yet.
    pub fn new(source: VideoFormat) -> Self {
        let degradation = Degradation::default();
        Self {
            source,
            degradation,
            change_interval: Duration::ZERO,
            floor: None,
            viewers: Viewers::default(),
            scaler: Scaler::new(source, degradation),
            output: Output::default(),
            settings: None,
            strayed: None,
            debt: DataSize::ZERO,
            usual: Bitrate::ZERO,
            last_call: None,
            last_frame: None,
            last_size: DataSize::ZERO,
        }
    }

    /// What to give up at a low rate. The default is the picture's size.
    #[must_use]
    pub fn degradation(mut self, degradation: Degradation) -> Self {
        self.degradation = degradation;
        self.set_source(self.source);
        self
    }

    /// The least time between two changes of the settings, for an encoder that restarts or stutters
    /// on each. Skipped frames cover a fall in between. By default, any frame may have a change.
    #[must_use]
    pub fn change_interval(self, change_interval: Duration) -> Self {
        Self { change_interval, ..self }
    }

    /// The lowest rate that one viewer among several may bring the others down to. With zero,
    /// everybody gets what the slowest can take.
    ///
    /// The default is a third of the median viewer's rate, or the rate at which the source's format is
    /// usually sharp if that is less. The fastest viewer is followed even under the floor.
    #[must_use]
    pub fn floor(self, floor: Bitrate) -> Self {
        Self { floor: Some(floor), ..self }
    }

    /// Says that pictures now come in this format, or that the encoder has been replaced. The next
    /// plan has settings and a key frame, however soon that is.
    pub fn set_source(&mut self, source: VideoFormat) {
        (self.source, self.settings) = (source, None);
        self.scaler = Scaler::new(source, self.degradation);
    }

    /// Adds a viewer, best once its connection is up. It starts with a key frame, and leaves when
    /// its flow ends. From here on, the adapter takes the flow's requests for key frames.
    pub fn add(&mut self, flow: &Flow) {
        self.viewers.add(flow);
    }

    /// Takes a viewer out before its flow ends.
    pub fn remove(&mut self, flow: &Flow) {
        self.viewers.remove(flow);
    }

    /// What to do with the frame that was captured `now`. `None` says to skip it: do not give it to
    /// the encoder, and let the next frame's timestamp show the gap.
    pub fn plan(&mut self, now: Instant) -> Option<FramePlan> {
        let now = now.max(self.last_call.unwrap_or(now));
        let elapsed = now - self.last_call.replace(now).unwrap_or(now);
        let sharp = self.source.usual_need() * SHARP;
        let floor = |median: Bitrate| self.floor.unwrap_or((median * OF_MEDIAN).min(sharp));
        let Room { rate: target, budget, least_budget } = self.viewers.update(elapsed, floor);
        self.debt = (self.debt - target * elapsed * TOLERANCE).min(target * LONGEST_GAP);

        let keep = (-elapsed.div_duration_f64(MEMORY)).exp();
        self.usual = self.usual * keep + target * (1.0 - keep);
        let (budget, last) = (budget?, self.settings.map(|(settings, _)| settings));
        let settings = self.next_settings(now, target, budget);
        let interval = settings.format.interval();
        let size = settings.bitrate * interval * self.output.ratio();
        let waited = self.last_frame.map_or(Duration::MAX, |last| now - last);
        let is_early =
            interval > self.source.interval() && waited < interval - self.source.interval() / 2;
        let (needed, sending) = (target * interval * LEAST_BUDGET, self.last_size / target);
        let patience = if budget < needed {
            (sending * 2).max(MAX_SKIPPING)
        } else if least_budget < needed {
            // One viewer's backlog only keeps the encoder's bursts to the target.
            sending.saturating_sub(interval / 2)
        } else {
            Duration::ZERO
        };
        let would_wait = waited < patience.min(LONGEST_GAP);
        if is_early || would_wait || self.debt > size * MAX_DEBT {
            return None;
        }

        (self.debt, self.last_frame) = (self.debt + size, Some(now));
        let change = Some(settings).filter(|&it| Some(it) != last);
        if change.is_some() {
            (self.settings, self.strayed) = (Some((settings, now)), None);
        }
        let before = last.map(|it| it.format);
        if before != Some(settings.format) {
            tracing::debug!(format = %settings.format, %target, "the encoder's format changes");
        }
        self.scaler.on_planned(target, settings.format, before.unwrap_or(settings.format));
        let is_resized = before.map(VideoFormat::size) != Some(settings.format.size());
        Some(FramePlan { change, key: self.viewers.take_key_frame(now, is_resized) })
    }

    /// The settings for the next frame, which are the present ones unless a change is due.
    fn next_settings(
        &mut self,
        now: Instant,
        target: Bitrate,
        budget: DataSize,
    ) -> EncoderSettings {
        let present = self.settings.map(|(settings, _)| settings.format);
        let format = self.scaler.choose(target, present);
        // A budget holds for one frame, so only a bitrate that can be changed again may follow it.
        let follows_budget = self.change_interval <= format.interval();
        let least = (self.usual * LEAST_OF_USUAL).min(target * MOST_OF_TARGET);
        let rate = match follows_budget {
            true => target.min(budget / format.interval()).max(least),
            false => target,
        };
        let wanted = rate * (1.0 / self.output.ratio());
        let band = (BAND * (1.0 + self.change_interval.as_secs_f64())).min(WIDEST_BAND);
        let fresh = EncoderSettings { bitrate: wanted * (1.0 - band / 2.0), format };
        let Some((settings, since)) = self.settings else { return fresh };

        let strays = !(wanted * (1.0 - band)..=wanted).contains(&settings.bitrate);
        self.strayed = strays.then(|| self.strayed.unwrap_or(now));
        let persists = |since: Instant| now - since >= self.change_interval.mul_f64(PERSISTENCE);
        let is_due = format != settings.format || self.strayed.is_some_and(persists);
        if is_due && now - since >= self.change_interval { fresh } else { settings }
    }

    /// Takes a frame that the encoder has made: its `bytes`, whether it is a `key` frame, and its
    /// quantiser if the encoder tells that. Without one, the format is chosen by bits per pixel.
    pub fn on_encoded(&mut self, bytes: usize, key: bool, quantiser: Option<Quantiser>) {
        let size = DataSize::bytes(bytes as u64);
        self.last_size = size;
        self.viewers.on_encoded(size, key);
        let Some((EncoderSettings { bitrate, format }, _)) = self.settings else { return };
        self.output.on_encoded(bitrate, format.interval(), size);
        if !key {
            let rate = bitrate * self.output.ratio();
            self.output.watch_bursts(rate, format.interval(), size, || self.viewers.deadline());
            quantiser.into_iter().for_each(|it| self.scaler.on_encoded(format, size, it));
        }
    }

    /// Whether to write the frame of the last [`on_encoded`](Self::on_encoded) to this flow's track.
    /// With one flow there is no need to ask.
    pub fn sends_to(&self, flow: &Flow) -> bool {
        self.viewers.sends_to(flow)
    }
}
