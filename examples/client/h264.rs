//! OpenH264 behind the settings that an `EncoderAdapter` gives.

use std::time::Duration;

use anyhow::{Result, ensure};
use examples::Frame;
use fse_interceptor::{EncoderSettings, Quantiser, VideoFormat};
use openh264::OpenH264API;
use openh264::encoder::{Encoder, EncoderConfig, FrameRate, RateControlMode};
use openh264::formats::{YUVBuffer, YUVSlices};
use openh264_sys2::{ENCODER_OPTION_SVC_ENCODE_PARAM_EXT, SEncParamExt};
use resize::px::Gray;

use crate::rate::RateControl;

/// Refuses a picture that OpenH264 would, but before anybody connects.
pub(crate) fn check(format: VideoFormat) -> Result<()> {
    let (width, height) = (format.width(), format.height());
    ensure!(
        width.min(height) >= 16 && width.min(height) <= 2160 && width.max(height) <= 3840,
        "the video is {width}x{height}, and OpenH264 takes from 16x16 to 3840x2160"
    );
    Ok(())
}

fn size(format: VideoFormat) -> (usize, usize) {
    (format.width() as usize, format.height() as usize)
}

/// An encoder for one size. Its first frame must be a key frame.
pub(crate) struct H264 {
    encoder: Encoder,
    control: RateControl,
    source: VideoFormat,
    settings: EncoderSettings,
}

impl H264 {
    pub(crate) fn new(source: VideoFormat, settings: EncoderSettings) -> Result<Self> {
        let config = EncoderConfig::new()
            .rate_control_mode(RateControlMode::Off)
            .max_frame_rate(FrameRate::from_hz(settings.format.frame_rate() as f32))
            // The adapter skips frames and asks for key frames.
            .skip_frames(false)
            .scene_change_detect(false)
            .background_detection(false)
            .adaptive_quantization(false)
            .num_threads(1);
        let mut encoder = Encoder::with_api_config(OpenH264API::from_source(), config)?;
        // It takes a quantiser only once it has seen a picture.
        let (width, height) = size(settings.format);
        encoder.encode(&YUVBuffer::new(width, height))?;
        Ok(Self { encoder, control: RateControl::default(), source, settings })
    }

    /// Only a new size needs a new encoder.
    pub(crate) fn configure(&mut self, settings: EncoderSettings) -> Result<()> {
        if size(settings.format) != size(self.settings.format) {
            *self = Self::new(self.source, settings)?;
        }
        self.settings = settings;
        Ok(())
    }

    /// Takes the I420 `planes` of a picture of the source's size.
    pub(crate) fn encode(&mut self, planes: &[u8], time: Duration, key: bool) -> Result<Frame> {
        let EncoderSettings { bitrate, format, .. } = self.settings;
        let (from, to @ (width, height)) = (size(self.source), size(format));
        let scaled = (from != to).then(|| scale(planes, from, to)).transpose()?;
        let (luma, colours) = scaled.as_deref().unwrap_or(planes).split_at(width * height);
        let (blue, red) = colours.split_at(colours.len() / 2);

        let bytes = (bitrate * format.interval()).as_bytes() as f64;
        let quantiser = self.control.plan(luma, width, bytes, key);
        self.set_quantiser(quantiser)?;
        if key {
            self.encoder.force_intra_frame();
        }
        let picture = YUVSlices::new((luma, blue, red), to, (width, width / 2, width / 2));
        let data = self.encoder.encode(&picture)?.to_vec();
        self.control.on_encoded(data.len());
        Ok(Frame { data: data.into(), time, key, quantiser: Some(Quantiser::H264(quantiser)) })
    }

    #[allow(unsafe_code, reason = "the openh264 crate has no safe way to change a running encoder")]
    fn set_quantiser(&mut self, quantiser: u8) -> Result<()> {
        let (mut settings, option) = (SEncParamExt::default(), ENCODER_OPTION_SVC_ENCODE_PARAM_EXT);
        // SAFETY: this option writes or reads one `SEncParamExt` during the call. The quantiser is
        // nothing that the wrapper keeps track of.
        let status = unsafe {
            let api = self.encoder.raw_api();
            let read = api.get_option(option, (&raw mut settings).cast());
            settings.sSpatialLayers[0].iDLayerQp = quantiser.into();
            if read == 0 { api.set_option(option, (&raw mut settings).cast()) } else { read }
        };
        ensure!(status == 0, "OpenH264 refused a quantiser of {quantiser}");
        Ok(())
    }
}

fn scale(mut planes: &[u8], from: (usize, usize), to: (usize, usize)) -> Result<Vec<u8>> {
    let mut scaled = Vec::new();
    for shrink in [1, 2, 2] {
        let [from, to] = [from, to].map(|(width, height)| (width / shrink, height / shrink));
        let plane;
        (plane, planes) = planes.split_at(from.0 * from.1);
        let plane: Vec<_> = plane.iter().copied().map(Gray::new).collect();
        let mut small = vec![Gray::new(0); to.0 * to.1];
        resize::new(from.0, from.1, to.0, to.1, resize::Pixel::Gray8, resize::Type::Catrom)?
            .resize(&plane, &mut small)?;
        scaled.extend(small.iter().map(|it| it.value()));
    }
    Ok(scaled)
}
