//! OpenH264, following a flow's target.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fse_interceptor::{Bitrate, Flow};
use fse_lab::whep::Packet;
use openh264::encoder::{
    BitRate, Complexity, Encoder, EncoderConfig, FrameRate, QpRange, RateControlMode,
};
use openh264::{OpenH264API, Timestamp};
use openh264_sys2::{
    ENCODER_OPTION, ENCODER_OPTION_BITRATE, ENCODER_OPTION_MAX_BITRATE, LAYER_NUM, SBitrateInfo,
    SPATIAL_LAYER_0, SPATIAL_LAYER_ALL,
};
use rtc::rtp::codec::h264::H264Payloader;
use rtc::rtp::packetizer::Payloader;
use tokio::sync::mpsc;

use crate::picture::Picture;

const FRAME: Duration = Duration::from_nanos(1_000_000_000 / 30);
const MAX_PAYLOAD: usize = 1180;
const MIN_RATE: Bitrate = Bitrate::kbps(10);
const MAX_RATE: Bitrate = Bitrate::mbps(10);
/// An encoder misses its target for a while. What it owes is made up within this time.
const CORRECTION: Duration = Duration::from_millis(300);
/// Frames are skipped while it owes more than this.
const MAX_DEBT: Duration = Duration::from_millis(100);
const MAX_CREDIT: Duration = Duration::from_millis(30);
const MAX_SHORT_FRAMES: u32 = 8;

pub(crate) fn run(number: usize, flow: &Flow, frames: &mpsc::Sender<Vec<Packet>>) -> Result<()> {
    let (mut picture, mut payloader) = (Picture::new(number), H264Payloader::default());
    let mut encoder = new_encoder(&mut picture, flow.target())?;
    let (mut peak, mut short_frames) = (Bitrate::ZERO, 0);
    let (start, mut sequence_number, mut debt_bits) = (Instant::now(), 0u16, 0.0f64);
    while !frames.is_closed() {
        let time = FRAME * (start.elapsed().div_duration_f64(FRAME) as u32 + 1);
        std::thread::sleep(time.saturating_sub(start.elapsed()));

        let target = flow.target().min(MAX_RATE);
        let bits = |time: Duration| (target * time).as_bits_f64();
        debt_bits = debt_bits.max(-bits(MAX_CREDIT));
        if target > Bitrate::ZERO && debt_bits <= bits(MAX_DEBT) {
            let corrected = target * (1.0 - debt_bits / bits(CORRECTION).max(1.0));
            set_rate(
                &mut encoder,
                ENCODER_OPTION_BITRATE,
                SPATIAL_LAYER_ALL,
                corrected.clamp(MIN_RATE, MAX_RATE),
            )?;
            // A PLI from the receiver, or frames that the pacer had to drop.
            if flow.take_key_frame_request() {
                encoder.force_intra_frame();
            }
            let at = Timestamp::from_millis(time.as_millis() as u64);
            let frame = encoder.encode_at(&picture.draw(time), at)?.to_vec();
            debt_bits += 8.0 * frame.len() as f64;

            // After a steep fall, OpenH264 can starve the picture for seconds to settle its own books.
            short_frames =
                if 8.0 * (frame.len() as f64) < 0.6 * bits(FRAME) { short_frames + 1 } else { 0 };
            peak = peak.max(target);
            if short_frames >= MAX_SHORT_FRAMES && target < peak * 0.5 {
                (encoder, peak) = (new_encoder(&mut picture, target)?, target);
            }

            let payloads = payloader.payload(MAX_PAYLOAD, &frame.into())?;
            let (count, timestamp) = (payloads.len(), (time.as_micros() * 9 / 100) as u32);
            let packets = payloads.into_iter().enumerate().map(|(index, payload)| {
                sequence_number = sequence_number.wrapping_add(1);
                Packet::new(sequence_number, timestamp, index + 1 == count, payload)
            });
            let _ = frames.blocking_send(packets.collect());
        }
        debt_bits -= bits(FRAME);
    }
    Ok(())
}

fn new_encoder(picture: &mut Picture, rate: Bitrate) -> Result<Encoder> {
    let config = EncoderConfig::new()
        .rate_control_mode(RateControlMode::Bitrate)
        .bitrate(BitRate::from_bps(rate.clamp(MIN_RATE, MAX_RATE).as_bps() as u32))
        .max_frame_rate(FrameRate::from_hz(30.0))
        .qp(QpRange::new(10, 51))
        .complexity(Complexity::Low)
        .scene_change_detect(false)
        .background_detection(false)
        .num_threads(1);
    let mut encoder = Encoder::with_api_config(OpenH264API::from_source(), config)?;
    // It takes a new rate only once it has seen a picture.
    encoder.encode(&picture.draw(Duration::ZERO))?;
    set_rate(&mut encoder, ENCODER_OPTION_MAX_BITRATE, SPATIAL_LAYER_0, MAX_RATE)?;
    encoder.force_intra_frame();
    Ok(encoder)
}

#[allow(
    unsafe_code,
    reason = "the openh264 crate has no safe way to change a running encoder's rate"
)]
fn set_rate(
    encoder: &mut Encoder,
    option: ENCODER_OPTION,
    layer: LAYER_NUM,
    rate: Bitrate,
) -> Result<()> {
    let mut info = SBitrateInfo { iLayer: layer, iBitrate: rate.as_bps().try_into()? };
    // SAFETY: both rate options read one `SBitrateInfo` during the call, and change nothing that the
    // wrapper keeps track of.
    let status = unsafe { encoder.raw_api().set_option(option, (&raw mut info).cast()) };
    ensure!(status == 0, "OpenH264 refused a rate of {rate}");
    Ok(())
}
