//! A GStreamer pipeline that an `EncoderAdapter` steers. A probe before the scaler asks it about
//! each picture, and the sink tells it of each frame.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use examples::{Audience, Camera, Frame};
use fse_interceptor::{Bitrate, EncoderSettings, VideoFormat};
use gstreamer::{self as gst, prelude::*};
use gstreamer_app::{AppSink, AppSinkCallbacks, AppSrc};
use gstreamer_video::{self as gst_video, DownstreamForceKeyUnitEvent, VideoMeta};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Encoder {
    X264,
    Vp8,
    Openh264,
}

impl Encoder {
    /// The element, with the settings that the guide gives.
    fn description(self) -> &'static str {
        match self {
            Self::X264 => {
                "x264enc tune=zerolatency speed-preset=veryfast threads=1 vbv-buf-capacity=100 \
                 key-int-max=100000 option-string=scenecut=0"
            }
            Self::Vp8 => {
                "vp8enc deadline=1 cpu-used=-6 end-usage=cbr lag-in-frames=0 keyframe-mode=disabled \
                 buffer-size=300 buffer-initial-size=150 buffer-optimal-size=200 overshoot=15 \
                 undershoot=50 min-quantizer=6 max-intra-bitrate=300"
            }
            Self::Openh264 => {
                "openh264enc rate-control=bitrate complexity=low multi-thread=1 gop-size=0 \
                 scene-change-detection=false qp-min=12 qp-max=51"
            }
        }
    }

    fn output(self) -> &'static str {
        match self {
            Self::Vp8 => "video/x-vp8",
            _ => "video/x-h264,profile=constrained-baseline,stream-format=byte-stream,alignment=au",
        }
    }

    fn set_bitrate(self, element: &gst::Element, bitrate: Bitrate) {
        let bps = bitrate.as_bps().clamp(1000, 200_000_000) as u32;
        match self {
            Self::X264 => element.set_property("bitrate", bps / 1000),
            Self::Vp8 => element.set_property("target-bitrate", bps as i32),
            Self::Openh264 => element.set_property("bitrate", bps),
        }
    }
}

pub(crate) struct Pipeline(gst::Pipeline);

impl Pipeline {
    /// `settings` are further properties for the encoder's element, such as `threads=2`.
    pub(crate) fn new(audience: &Audience, encoder: Encoder, settings: &str) -> Result<Self> {
        gst::init()?;
        let description = format!(
            "appsrc name=camera is-live=true format=time max-buffers=2 leaky-type=downstream \
             ! videoscale ! capsfilter name=size caps-change-mode=delayed \
             ! {} name=encoder {settings} ! {} ! appsink name=frames sync=false async=false",
            encoder.description(),
            encoder.output()
        );
        let pipeline = gst::parse::launch(&description)?.downcast().ok().context("no pipeline")?;
        let this = Self(pipeline);
        this.plan_each_picture(audience.clone(), encoder)?;
        this.deliver_each_frame(audience.clone())?;
        Ok(this)
    }

    fn element<T: IsA<gst::Element>>(&self, name: &str) -> Result<T> {
        let element = self.0.by_name(name).and_then(|it| it.dynamic_cast().ok());
        element.with_context(|| format!("the pipeline has no {name}"))
    }

    fn plan_each_picture(&self, audience: Audience, encoder: Encoder) -> Result<()> {
        let [camera, size, element] =
            ["camera", "size", "encoder"].map(|it| self.element::<gst::Element>(it));
        let (pad, size, element) = (camera?.static_pad("src").context("no pad")?, size?, element?);
        pad.add_probe(gst::PadProbeType::BUFFER, move |pad, _| {
            let Some(plan) = audience.plan(Instant::now()) else {
                return gst::PadProbeReturn::Drop;
            };
            if let Some(EncoderSettings { bitrate, format, .. }) = plan.change {
                encoder.set_bitrate(&element, bitrate);
                let caps = gst::Caps::builder("video/x-raw")
                    .field("width", format.width() as i32)
                    .field("height", format.height() as i32)
                    .build();
                // Even equal caps would be negotiated anew.
                if size.property::<gst::Caps>("caps") != caps {
                    size.set_property("caps", caps);
                }
            }
            if plan.key {
                pad.push_event(DownstreamForceKeyUnitEvent::builder().all_headers(true).build());
            }
            gst::PadProbeReturn::Ok
        });
        Ok(())
    }

    fn deliver_each_frame(&self, audience: Audience) -> Result<()> {
        let on_frame = move |sink: &AppSink| {
            let buffer = sink.pull_sample().ok().and_then(|it| it.buffer_owned());
            let buffer = buffer.ok_or(gst::FlowError::Eos)?;
            let key = !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
            let time = Duration::from(buffer.pts().unwrap_or_default());
            let data = buffer.into_mapped_buffer_readable().map_err(|_| gst::FlowError::Error)?;
            audience.deliver(Frame { data: Bytes::from_owner(data), time, key, quantiser: None });
            Ok(gst::FlowSuccess::Ok)
        };
        let sink: AppSink = self.element("frames")?;
        sink.set_callbacks(AppSinkCallbacks::builder().new_sample(on_frame).build());
        Ok(())
    }

    /// Feeds the pipeline until the camera stops or an element fails.
    pub(crate) async fn run(&self, mut camera: Camera) -> Result<()> {
        let (source, bus) = (self.element::<AppSrc>("camera")?, self.0.bus().context("no bus")?);
        source.set_caps(Some(&caps_of(camera.format)));
        self.0.set_state(gst::State::Playing)?;
        let (start, width, height) =
            (Instant::now(), camera.format.width(), camera.format.height());
        while let Some(picture) = camera.next().await {
            let mut buffer = gst::Buffer::from_slice(picture.planes.clone());
            let writable = buffer.make_mut();
            writable.set_pts(gst::ClockTime::try_from(
                picture.captured.saturating_duration_since(start),
            )?);
            writable.set_duration(gst::ClockTime::try_from(camera.format.interval())?);
            // GStreamer would expect each row to be padded to four bytes.
            let (luma, stride) = ((width * height) as usize, width as i32);
            let (offsets, strides) = ([0, luma, luma * 5 / 4], [stride, stride / 2, stride / 2]);
            let (flags, i420) = (gst_video::VideoFrameFlags::empty(), gst_video::VideoFormat::I420);
            VideoMeta::add_full(writable, flags, i420, width, height, &offsets, &strides)?;
            source.push_buffer(buffer)?;
            if let Some(message) = bus.pop_filtered(&[gst::MessageType::Error])
                && let gst::MessageView::Error(error) = message.view()
            {
                bail!("GStreamer: {} ({})", error.error(), error.debug().unwrap_or_default());
            }
        }
        self.0.set_state(gst::State::Null)?;
        Ok(())
    }
}

fn caps_of(format: VideoFormat) -> gst::Caps {
    gst_video::VideoCapsBuilder::new()
        .format(gst_video::VideoFormat::I420)
        .width(format.width() as i32)
        .height(format.height() as i32)
        .framerate(gst::Fraction::new((format.frame_rate() * 1000.0).round() as i32, 1000))
        .build()
}
