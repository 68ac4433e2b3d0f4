//! Quantities as people write them. An error names the value and what would be right.

use std::time::Duration;

use fse_core::{Bitrate, DataSize, Weight};

use crate::Error;
use crate::link::QueueLimit;
use crate::media::KeyFrameSize;

const MAX_RATE: Bitrate = Bitrate::mbps(10_000);
const MAX_TIME: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_DELAY: Duration = Duration::from_secs(60);
const MAX_SIZE: f64 = 1e9;
pub(super) const MAX_FRAME_BYTES: u32 = 10_000_000;

pub(crate) type Parsed<T> = Result<T, String>;

const TIME_UNITS: &[(&[&str], f64)] = &[
    (&["us", "µs", "μs", "usec"], 1e-6),
    (&["ms", "msec", "millisecond", "milliseconds"], 1e-3),
    (&["s", "sec", "secs", "second", "seconds"], 1.0),
    (&["min", "mins", "minute", "minutes"], 60.0),
    (&["h", "hour", "hours"], 3600.0),
];
const SIZE_UNITS: &[(&[&str], f64)] = &[
    (&["b", "byte", "bytes"], 1.0),
    (&["kb", "kbyte", "kbytes"], 1e3),
    (&["kib"], 1024.0),
    (&["mb", "mbyte", "mbytes"], 1e6),
    (&["mib"], 1_048_576.0),
];
const PACKET_UNITS: &[(&[&str], f64)] = &[(&["p", "pkt", "pkts", "packet", "packets"], 1.0)];

/// A number times its unit, which may be negative.
fn signed(text: &str, units: &[(&[&str], f64)], example: &str) -> Parsed<f64> {
    let trimmed = text.trim();
    let start_of_unit = trimmed.trim_end_matches(|c: char| c.is_alphabetic() || c == '%').len();
    let (number, unit) = (trimmed[..start_of_unit].trim(), trimmed[start_of_unit..].to_lowercase());
    if number.contains(',') {
        return Err(format!(
            "{text:?} has a comma: write a decimal point and no separators, such as {example}"
        ));
    }
    let scale =
        units.iter().find(|(names, _)| names.contains(&unit.as_str())).map(|&(_, scale)| scale);
    match (number.parse::<f64>().ok().filter(|number| number.is_finite()), scale) {
        (Some(number), Some(scale)) => Ok(number * scale),
        (Some(_), None) if unit.is_empty() => {
            Err(format!("{text:?} has no unit: write it as in {example}"))
        }
        _ => Err(format!("{text:?} is not understood: write it as in {example}")),
    }
}

fn quantity(
    text: &str,
    units: &[(&[&str], f64)],
    example: &str,
    max: f64,
    max_text: &str,
) -> Parsed<f64> {
    let value = signed(text, units, example)?;
    if (0.0..=max).contains(&value) {
        Ok(value)
    } else {
        Err(format!("{text:?} is out of range: it must be between 0 and {max_text}"))
    }
}

pub(crate) fn time(text: &str) -> Parsed<Duration> {
    let seconds =
        quantity(text, TIME_UNITS, r#""50ms" or "30s""#, MAX_TIME.as_secs_f64(), "168 h")?;
    Ok(Duration::from_nanos((seconds * 1e9).round() as u64))
}

pub(crate) fn delay(text: &str) -> Parsed<Duration> {
    Some(time(text)?)
        .filter(|&delay| delay <= MAX_DELAY)
        .ok_or_else(|| format!("{text:?} is out of range: it must be at most 60 s"))
}

pub(crate) fn rate(text: &str) -> Parsed<Bitrate> {
    let rate: Bitrate = text.parse().map_err(|error: fse_core::Error| error.to_string())?;
    Some(rate)
        .filter(|&rate| rate <= MAX_RATE)
        .ok_or_else(|| format!("{text:?} is out of range: it must be at most {MAX_RATE}"))
}

pub(crate) fn size(text: &str) -> Parsed<DataSize> {
    quantity(text, SIZE_UNITS, r#""64kB""#, MAX_SIZE, "1000 MB")
        .map(|bytes| DataSize::bytes(bytes.round() as u64))
}

pub(crate) fn percent(text: &str) -> Parsed<f64> {
    quantity(text, &[(&["%", "percent"], 1.0)], r#""0.5%""#, 100.0, "100%")
        .map(|percent| percent / 100.0)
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

pub(crate) fn weight(text: &str) -> Parsed<Weight> {
    text.parse().map_err(|error: fse_core::Error| error.to_string())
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

pub(crate) fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        format!("{text:?} is not one of: {}", names.join(", "))
    })
}

pub(super) fn by_name<T: std::str::FromStr<Err = Error>>(text: &str) -> Parsed<T> {
    text.parse().map_err(|error: Error| error.to_string())
}

pub(super) fn index_of<'a>(
    names: impl Iterator<Item = &'a String>,
) -> impl Fn(&str) -> Parsed<usize> {
    let choices: Vec<_> = names.enumerate().map(|(index, name)| (name.as_str(), index)).collect();
    move |text| one_of(text, &choices)
}
