//! OpenH264, following a flow's target and its budget for each frame.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fse_interceptor::{DataSize, Flow};
use fse_net::whep::Packet;
use openh264::encoder::{Complexity, Encoder, EncoderConfig, FrameRate, RateControlMode};
use openh264::{OpenH264API, Timestamp};
use openh264_sys2::{ENCODER_OPTION_SVC_ENCODE_PARAM_EXT, SEncParamExt};
use rtc::rtp::codec::h264::H264Payloader;
use rtc::rtp::packetizer::Payloader;
use tokio::sync::mpsc;

use crate::picture::Picture;
use crate::rate::RateControl;

const FRAME: Duration = Duration::from_nanos(1_000_000_000 / 30);
const MAX_PAYLOAD: usize = 1180;

pub(crate) fn run(
    mut picture: Picture,
    flow: &Flow,
    frames: &mpsc::Sender<Vec<Packet>>,
) -> Result<()> {
    let mut payloader = H264Payloader::default();
    let (mut encoder, mut control) = (new_encoder(&mut picture)?, RateControl::new());
    let (start, mut sequence_number, mut first) = (Instant::now(), 0u16, true);
    while !frames.is_closed() {
        let time = FRAME * (start.elapsed().div_duration_f64(FRAME) as u32 + 1);
        let scene = picture.draw(time);
        std::thread::sleep(time.saturating_sub(start.elapsed()));

        let Some(quantiser) = control.plan(flow.target() * FRAME, flow.frame_budget()) else {
            continue;
        };
        set_quantiser(&mut encoder, quantiser)?;
        // A PLI from the receiver, or frames that the pacer had to drop.
        let key = flow.take_key_frame_request() | std::mem::take(&mut first);
        if key {
            encoder.force_intra_frame();
        }
        let at = Timestamp::from_millis(time.as_millis() as u64);
        let frame = encoder.encode_at(&scene, at)?.to_vec();
        control.on_encoded(quantiser, DataSize::bytes(frame.len() as u64), key);

        let payloads = payloader.payload(MAX_PAYLOAD, &frame.into())?;
        let (count, timestamp) = (payloads.len(), (time.as_micros() * 9 / 100) as u32);
        let packets = payloads.into_iter().enumerate().map(|(index, payload)| {
            sequence_number = sequence_number.wrapping_add(1);
            Packet::new(sequence_number, timestamp, index + 1 == count, payload)
        });
        let _ = frames.blocking_send(packets.collect());
    }
    Ok(())
}

/// OpenH264's own rate control is off. It takes seconds to follow a fall, and cannot size one frame.
fn new_encoder(picture: &mut Picture) -> Result<Encoder> {
    let config = EncoderConfig::new()
        .rate_control_mode(RateControlMode::Off)
        .skip_frames(false)
        .max_frame_rate(FrameRate::from_hz(30.0))
        .complexity(Complexity::Low)
        .scene_change_detect(false)
        .background_detection(false)
        .num_threads(1);
    let mut encoder = Encoder::with_api_config(OpenH264API::from_source(), config)?;
    // It takes new settings only once it has seen a picture.
    encoder.encode(&picture.draw(Duration::ZERO))?;
    Ok(encoder)
}

#[allow(unsafe_code, reason = "the openh264 crate has no safe way to change a running encoder")]
fn set_quantiser(encoder: &mut Encoder, quantiser: u8) -> Result<()> {
    let (mut settings, option) = (SEncParamExt::default(), ENCODER_OPTION_SVC_ENCODE_PARAM_EXT);
    // SAFETY: this option writes or reads one `SEncParamExt` during the call. The quantiser is
    // nothing that the wrapper keeps track of.
    let status = unsafe {
        let api = encoder.raw_api();
        let read = api.get_option(option, (&raw mut settings).cast());
        settings.sSpatialLayers[0].iDLayerQp = quantiser.into();
        if read == 0 { api.set_option(option, (&raw mut settings).cast()) } else { read }
    };
    ensure!(status == 0, "OpenH264 refused a quantiser of {quantiser}");
    Ok(())
}
