//! The lab's encoder behind an adapter, with a rig for each viewer.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use fse_interceptor::{
    Bitrate, EncoderAdapter, EncoderSettings, Flow, FlowConfig, Quantiser, VideoFormat,
};
use fse_lab::RateControl;
use fse_net::link::LinkConfig;
use fse_net::unstable::{Random, random};
use integration_tests::rig::{Rig, Source, VIDEO, secs};
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;

/// A whole number of the rig's steps.
pub(super) const INTERVAL: f64 = 0.04;

pub(super) fn hd() -> VideoFormat {
    VideoFormat::new(1280, 720, 1.0 / INTERVAL).unwrap()
}

pub(super) struct Frame {
    pub(super) captured: f64,
    pub(super) bytes: usize,
    pub(super) key: bool,
}

pub(super) struct Viewer {
    pub(super) rig: Rig,
    pub(super) flow: Flow,
    /// When it joined, and each frame that it was sent: its number, timestamp and packets.
    joined: f64,
    written: Vec<(usize, u32, usize)>,
}

pub(super) struct Studio {
    pub(super) adapter: EncoderAdapter,
    pub(super) viewers: Vec<Viewer>,
    /// How many times its bitrate the encoder makes.
    pub(super) bias: f64,
    /// If the encoder tells its quantiser: how hard the footage is, where 1 is usual.
    pub(super) difficulty: Option<f64>,
    pub(super) now: f64,
    pub(super) frames: Vec<Frame>,
    pub(super) changes: Vec<(f64, EncoderSettings)>,
    encoder: RateControl,
    random: Random,
    start: Instant,
}

impl Studio {
    pub(super) fn new(
        adapter: EncoderAdapter,
        links: impl IntoIterator<Item = LinkConfig>,
        seed: u64,
    ) -> Self {
        let (viewers, frames, changes, encoder) = Default::default();
        let (random, start) = (random(seed, 1), Instant::now());
        let mut studio = Self {
            adapter,
            viewers,
            bias: 1.0,
            difficulty: None,
            now: 0.0,
            frames,
            changes,
            encoder,
            random,
            start,
        };
        links.into_iter().for_each(|link| studio.join(link));
        studio
    }

    pub(super) fn join(&mut self, link: LinkConfig) {
        let mut rig = Rig::new(link);
        let flow = rig.add(VIDEO, FlowConfig::new().max(Bitrate::mbps(4)));
        (rig.track(VIDEO).source, rig.arrived) = (Source::Fixed(0), Some(Vec::new()));
        self.adapter.add(&flow);
        self.viewers.push(Viewer { rig, flow, joined: self.now, written: Vec::new() });
    }

    pub(super) fn run(&mut self, seconds: f64) {
        for _ in 0..(seconds / INTERVAL).round() as u32 {
            self.capture();
            self.viewers.iter_mut().for_each(|viewer| viewer.rig.run(INTERVAL));
            self.now += INTERVAL;
            // A browser asks for a key frame once it has decoded nothing for 3 s.
            for viewer in 0..self.viewers.len() {
                if self.now % 3.0 < INTERVAL
                    && self
                        .screen(viewer, 0.0..self.now)
                        .shown
                        .last()
                        .is_none_or(|it| it.1 < self.now - 3.0)
                {
                    self.ask(viewer);
                }
            }
        }
    }

    pub(super) fn ask(&mut self, viewer: usize) {
        let request = PictureLossIndication { sender_ssrc: 0, media_ssrc: VIDEO };
        self.viewers[viewer].rig.inject(Box::new(request));
    }

    fn capture(&mut self) {
        let Some(plan) = self.adapter.plan(self.start + secs(self.now)) else { return };
        // A new size takes a new encoder, which has not learned the old bitrate.
        if plan
            .change
            .zip(self.changes.last())
            .is_some_and(|(new, old)| new.format.height() != old.1.format.height())
        {
            self.encoder = RateControl::default();
        }
        self.changes.extend(plan.change.map(|settings| (self.now, settings)));
        let EncoderSettings { bitrate, format, .. } = self.changes.last().unwrap().1;
        // The lab's floors: 400 kbit/s for 720 lines at 30 frames a second, at a quantiser of 51.
        let pixels = f64::from(format.width() * format.height()) / (1280.0 * 720.0);
        let part = pixels.powf(0.78) * (format.frame_rate() / 30.0).sqrt();
        let floor = Bitrate::kbps(400) * (part * self.difficulty.map_or(1.0, |it| it * 0.35));
        let (asked, limits) = ((bitrate * self.bias, None), (floor, format.interval()));
        let bytes =
            self.encoder.encode(asked, limits, plan.key, &mut self.random).as_bytes() as usize;
        let quantiser = 51.0 - 6.0 * (asked.0 / floor).max(1.0).log2();
        self.adapter.on_encoded(
            bytes,
            plan.key,
            self.difficulty.map(|_| Quantiser::H264(quantiser as u8)),
        );

        for viewer in self.viewers.iter_mut().filter(|it| self.adapter.sends_to(&it.flow)) {
            viewer.rig.write_frame(VIDEO, bytes);
            let timestamp = viewer.rig.track(VIDEO).header.timestamp;
            viewer.written.push((self.frames.len(), timestamp, bytes.div_ceil(1150)));
        }
        self.frames.push(Frame { captured: self.now, bytes, key: plan.key });
    }

    pub(super) fn made(&self, during: Range<f64>) -> impl Iterator<Item = &Frame> {
        self.frames.iter().filter(move |frame| during.contains(&frame.captured))
    }

    pub(super) fn kbps(&self, during: Range<f64>) -> f64 {
        let bytes: usize = self.made(during.clone()).map(|frame| frame.bytes).sum();
        bytes as f64 / 125.0 / (during.end - during.start)
    }

    /// Each format that the encoder has had, and since when.
    pub(super) fn formats(&self) -> Vec<(f64, VideoFormat)> {
        let mut formats: Vec<_> = self.changes.iter().map(|&(at, it)| (at, it.format)).collect();
        formats.dedup_by_key(|it| it.1);
        formats
    }

    pub(super) fn format(&self) -> VideoFormat {
        self.changes.last().unwrap().1.format
    }

    /// What a viewer's decoder can show of the frames that were captured in this time.
    pub(super) fn screen(&self, viewer: usize, during: Range<f64>) -> Screen {
        let Viewer { rig, joined, written, .. } = &self.viewers[viewer];
        let mut arrived = BTreeMap::<u32, (BTreeSet<u16>, Duration)>::new();
        for (at, packet) in rig.arrived.iter().flatten().filter(|it| !it.1.payload.is_empty()) {
            let original = || u16::from_be_bytes([packet.payload[0], packet.payload[1]]);
            let number = if packet.header.ssrc == VIDEO {
                packet.header.sequence_number
            } else {
                original()
            };
            let (numbers, last) = arrived.entry(packet.header.timestamp).or_default();
            *last = if numbers.insert(number) { *at } else { *last };
        }
        let (mut shown, mut last) = (Vec::new(), None::<(usize, f64)>);
        for &(number, timestamp, packets) in written {
            let whole = arrived.get(&timestamp).filter(|it| it.0.len() >= packets);
            let frame = &self.frames[number];
            let decodes = frame.key || last.is_some_and(|(last, _)| last + 1 == number);
            if let Some((_, at)) = whole.filter(|_| decodes) {
                let at = (joined + at.as_secs_f64()).max(last.map_or(0.0, |it| it.1));
                last = Some((number, at));
                shown.extend(during.contains(&frame.captured).then_some((frame.captured, at)));
            }
        }
        Screen { shown, during }
    }
}

pub(super) struct Screen {
    /// When each frame was captured and shown.
    pub(super) shown: Vec<(f64, f64)>,
    during: Range<f64>,
}

impl Screen {
    /// From capture to the screen, in ms, for this part of the frames.
    pub(super) fn delay_ms(&self, part: f64) -> f64 {
        let mut delays: Vec<_> =
            self.shown.iter().map(|(captured, at)| 1e3 * (at - captured)).collect();
        delays.sort_by(f64::total_cmp);
        delays[((delays.len() - 1) as f64 * part) as usize]
    }

    /// The longest time for which the picture stood still, in seconds.
    pub(super) fn longest_gap(&self) -> f64 {
        let shown = self.shown.iter().map(|it| it.1);
        let times: Vec<_> =
            [self.during.start].into_iter().chain(shown).chain([self.during.end]).collect();
        times.windows(2).map(|pair| pair[1] - pair[0]).fold(0.0, f64::max)
    }

    pub(super) fn frame_rate(&self) -> f64 {
        self.shown.len() as f64 / (self.during.end - self.during.start)
    }
}
