//! Quantities as people write them. An error names the value and what would be right.

use std::time::Duration;

use fse_core::{Bitrate, Weight};

const MAX_RATE: Bitrate = Bitrate::mbps(10_000);
const MAX_TIME: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_DELAY: Duration = Duration::from_secs(60);

/// A value, or what is wrong with its text.
pub type Parsed<T> = Result<T, String>;

/// The names of each unit of time, and its length in seconds.
pub const TIME_UNITS: &[(&[&str], f64)] = &[
    (&["ns", "nsec", "nanos", "nanoseconds"], 1e-9),
    (&["us", "µs", "μs", "usec", "micros", "microseconds"], 1e-6),
    (&["ms", "msec", "msecs", "millis", "millisecond", "milliseconds"], 1e-3),
    (&["s", "sec", "secs", "second", "seconds"], 1.0),
    (&["min", "mins", "minute", "minutes"], 60.0),
    (&["h", "hr", "hrs", "hour", "hours"], 3600.0),
    (&["days", "d"], 86_400.0),
];

/// A number times its unit, which may be negative.
pub fn signed(text: &str, units: &[(&[&str], f64)], example: &str) -> Parsed<f64> {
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

/// A number times its unit, from 0 to `max`.
pub fn quantity(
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

/// Up to a week.
pub fn time(text: &str) -> Parsed<Duration> {
    let seconds =
        quantity(text, TIME_UNITS, r#""50ms" or "30s""#, MAX_TIME.as_secs_f64(), "168 h")?;
    Ok(Duration::from_nanos((seconds * 1e9).round() as u64))
}

/// Up to a minute.
pub fn delay(text: &str) -> Parsed<Duration> {
    Some(time(text)?)
        .filter(|&delay| delay <= MAX_DELAY)
        .ok_or_else(|| format!("{text:?} is out of range: it must be at most 60 s"))
}

/// Up to 10 Gbit/s.
pub fn rate(text: &str) -> Parsed<Bitrate> {
    let rate: Bitrate = text.parse().map_err(|error: fse_core::Error| error.to_string())?;
    Some(rate)
        .filter(|&rate| rate <= MAX_RATE)
        .ok_or_else(|| format!("{text:?} is out of range: it must be at most {MAX_RATE}"))
}

/// As a fraction.
pub fn percent(text: &str) -> Parsed<f64> {
    quantity(text, &[(&["%", "percent"], 1.0)], r#""0.5%""#, 100.0, "100%")
        .map(|percent| percent / 100.0)
}

/// A priority or a number.
pub fn weight(text: &str) -> Parsed<Weight> {
    text.parse().map_err(|error: fse_core::Error| error.to_string())
}

/// A choice by its name, in any letter case.
pub fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        format!("{text:?} is not one of: {}", names.join(", "))
    })
}
