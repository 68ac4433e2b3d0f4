//! The quantities that only scenario files have. An error names the value and what would be right.

use std::time::Duration;

use fse_core::DataSize;
use fse_net::link::QueueLimit;
pub(crate) use fse_net::unstable::{Parsed, delay, one_of, percent, rate, time, weight};
use fse_net::unstable::{TIME_UNITS, quantity, signed};

use crate::media::KeyFrameSize;

const MAX_SIZE: f64 = 1e9;
pub(super) const MAX_FRAME_BYTES: u32 = 10_000_000;

const SIZE_UNITS: &[(&[&str], f64)] = &[
    (&["b", "byte", "bytes"], 1.0),
    (&["kb", "kbyte", "kbytes"], 1e3),
    (&["kib"], 1024.0),
    (&["mb", "mbyte", "mbytes"], 1e6),
    (&["mib"], 1_048_576.0),
];
const PACKET_UNITS: &[(&[&str], f64)] = &[(&["p", "pkt", "pkts", "packet", "packets"], 1.0)];

pub(crate) fn size(text: &str) -> Parsed<DataSize> {
    quantity(text, SIZE_UNITS, r#""64kB""#, MAX_SIZE, "1000 MB")
        .map(|bytes| DataSize::bytes(bytes.round() as u64))
}

pub(crate) fn drift(text: &str) -> Parsed<f64> {
    let drift = signed(text, &[(&["ppm"], 1e-6)], r#""200ppm""#)?;
    Some(drift)
        .filter(|drift| drift.abs() <= 0.01)
        .ok_or_else(|| format!("{text:?} is out of range: it must be within 10000 ppm"))
}

pub(crate) fn packets(text: &str) -> Parsed<f64> {
    let packets = quantity(text, PACKET_UNITS, r#""3 packets""#, 1e6, "1000000 packets")?;
    Some(packets)
        .filter(|&packets| packets >= 1.0)
        .ok_or_else(|| format!("{text:?} is out of range: it must be at least 1 packet"))
}

pub(crate) fn queue(text: &str) -> Parsed<QueueLimit> {
    let is = |units| signed(text, units, "").is_ok();
    if is(PACKET_UNITS) {
        packets(text).map(|packets| QueueLimit::Packets(packets as usize))
    } else if is(SIZE_UNITS) {
        size(text).map(QueueLimit::Size)
    } else {
        signed(text, TIME_UNITS, r#""300ms", "62 packets" or "64kB""#)?;
        delay(text).map(QueueLimit::Time)
    }
}

/// The time between frames.
pub(crate) fn frame_rate(text: &str) -> Parsed<Duration> {
    let per_second = signed(text, &[(&["", "fps", "hz"], 1.0)], r#""30fps" or "0.2fps""#)?;
    (0.1..=120.0)
        .contains(&per_second)
        .then(|| Duration::from_nanos((1e9 / per_second) as u64))
        .ok_or_else(|| format!("{text:?} is out of range: it must be between 0.1 and 120 fps"))
}

pub(crate) fn key_frame_size(text: &str) -> Parsed<KeyFrameSize> {
    let example = r#""150kB", or "20x" for a multiple of the other frames"#;
    match signed(text, &[(&["x", "times"], 1.0)], example) {
        Ok(times @ 1.0..=1000.0) => Ok(KeyFrameSize::Times(times)),
        Ok(_) => Err(format!("{text:?} is out of range: it must be between 1x and 1000x")),
        Err(_) => quantity(text, SIZE_UNITS, example, MAX_FRAME_BYTES.into(), "10 MB")
            .map(|bytes| KeyFrameSize::Exactly(DataSize::bytes(bytes.round() as u64))),
    }
}

pub(crate) fn count(max: usize) -> impl Fn(&str) -> Parsed<usize> {
    move |text| {
        text.trim()
            .parse()
            .ok()
            .filter(|&count| count <= max)
            .ok_or_else(|| format!("{text:?} is not a whole number from 0 to {max}"))
    }
}

/// A flow's deadline, within the library's limits.
pub(crate) fn deadline(text: &str) -> Parsed<Duration> {
    let (deadline, limits) = (time(text)?, Duration::from_millis(10)..=Duration::from_secs(5));
    limits
        .contains(&deadline)
        .then_some(deadline)
        .ok_or(format!("{deadline:?} is not between 10 ms and 5 s"))
}

pub(crate) fn flag(text: &str) -> Parsed<bool> {
    one_of(text, &[("true", true), ("false", false)])
}

pub(super) fn by_name<T: std::str::FromStr<Err: ToString>>(text: &str) -> Parsed<T> {
    text.parse().map_err(|error: T::Err| error.to_string())
}

pub(super) fn index_of<'a>(
    names: impl Iterator<Item = &'a String>,
) -> impl Fn(&str) -> Parsed<usize> {
    let choices: Vec<_> = names.enumerate().map(|(index, name)| (name.as_str(), index)).collect();
    move |text| one_of(text, &choices)
}
