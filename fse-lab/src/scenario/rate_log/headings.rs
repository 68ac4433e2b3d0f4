//! What a column's heading says: whether it holds times or rates, and in which unit.

use fse_core::Bitrate;
use fse_net::unstable::{TIME_UNITS, signed};

const TIME: &[&str] = &["time", "timestamp", "t", "elapsed", "datetime"];
/// These name the time only as a heading's first word.
const TIME_IF_FIRST: &[&str] = &["seconds", "second", "sec", "ms", "start"];
/// These have a unit of time, but do not say when a row holds.
const SPANS: &[&str] = &["duration", "rtt", "ping", "latency", "delay", "jitter"];
/// What may follow the word for time without being its unit.
const NOT_UNITS: &[&str] = &[
    "(", "/", "interval", "stamp", "unix", "epoch", "utc", "local", "since", "start", "relative",
    "offset", "date", "boot", "rel", "abs", "absolute", "rx", "tx", "sent", "received",
];
const RATE: &[&str] = &["rate", "bitrate", "bandwidth", "throughput", "capacity", "speed"];
/// Before a unit, these multiply it.
const PREFIXES: &[&str] = &["k", "m", "g", "kilo", "mega", "giga"];
/// These do so wherever they stand, with or without a number: `x1000`.
const FACTORS: &[&str] = &["x", "thousand", "thousands", "million", "millions"];

/// A heading's words. An opening bracket is the word `(`, and a slash or "per" is the word `/`.
fn words(heading: &str) -> Vec<String> {
    let spaced =
        heading.replace(['×', '*'], " x ").replace(['(', '[', '（'], " ( ").replace('/', " / ");
    let words = spaced.split(|c: char| !c.is_alphanumeric() && !"(/^".contains(c));
    let words = words.map(|word| if word.eq_ignore_ascii_case("per") { "/" } else { word });
    words.filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

fn is(word: &str, among: &[&str]) -> bool {
    among.contains(&word.trim_end_matches(char::is_numeric).to_lowercase().as_str())
}

fn has(words: &[String], among: &[&str]) -> bool {
    words.iter().any(|word| is(word, among))
}

pub(super) fn is_rate(heading: &str) -> bool {
    let words = words(heading);
    has(&words, RATE) || (0..words.len()).any(|at| bits_per_second(&words, at).is_some())
}

pub(super) fn is_time(heading: &str) -> bool {
    let words = words(heading);
    let named = has(&words, TIME) || words.first().is_some_and(|it| is(it, TIME_IF_FIRST));
    named && !is_rate(heading)
}

/// For a log that has no column called time: `Date`, `Interval start`, `Zeit (s)`.
pub(super) fn may_be_time(heading: &str) -> bool {
    let words = words(heading);
    let has_unit = !has(&words, &["/"]) && (0..words.len()).any(|at| seconds(&words, at).is_some());
    (has_unit || has(&words, &["date", "start"]))
        && !(has(&words, SPANS) || is_rate(heading) || heading.starts_with(char::is_numeric))
}

/// The bit/s of the heading's unit. `None` unless it has exactly one.
pub(super) fn rate_unit(heading: &str) -> Option<f64> {
    only_unit(&words(heading), bits_per_second)
}

/// The seconds of the heading's unit, or `None` if it states none.
pub(super) fn time_unit(heading: &str) -> Result<Option<f64>, String> {
    let words = words(heading);
    // Whatever follows the word for time is taken for a unit.
    let mut after_name = words.iter().rev().take_while(|word| !is(word, TIME));
    let unstated = after_name.all(|word| is(word, NOT_UNITS))
        && (0..words.len()).all(|at| seconds(&words, at).is_none());
    match only_unit(&words, seconds) {
        None if !unstated => {
            let known: Vec<_> = TIME_UNITS.iter().map(|(names, _)| names[0]).collect();
            Err(format!(
                "has a unit that is not one of: {}. Write it as in \"time (s)\"",
                known.join(", ")
            ))
        }
        unit => Ok(unit),
    }
}

/// The unit among the words, unless there are several or it has a factor, as in `(100 ms)`.
fn only_unit(words: &[String], unit_at: fn(&[String], usize) -> Option<f64>) -> Option<f64> {
    let is_factor = |word: &String| {
        let number = word.trim_start_matches('x');
        is(word, PREFIXES) || ["10", "1e", "000"].iter().any(|start| number.starts_with(start))
    };
    let mut units = (0..words.len()).filter_map(|at| {
        unit_at(words, at).map(|unit| (!words[..at].last().is_some_and(is_factor)).then_some(unit))
    });
    let first = units.next()?;
    first.filter(|_| units.all(|other| other == first) && !has(words, FACTORS))
}

fn seconds(words: &[String], at: usize) -> Option<f64> {
    signed(&format!("1 {}", words[at]), TIME_UNITS, "").ok()
}

fn bits_per_second(words: &[String], at: usize) -> Option<f64> {
    let unit = match &words[at..] {
        [bits, slash, time, ..] if slash == "/" => format!("{bits}/{time}"),
        // It is no unit in "Bit rate", nor in a count of bits.
        [word, rest @ ..] if is(word, &["bit", "bits"]) => {
            (rest.is_empty() && has(words, RATE)).then(|| word.clone())?
        }
        [word, ..] => word.clone(),
        [] => return None,
    };
    let rate = format!("1 {unit}").parse().ok();
    rate.map(Bitrate::as_bps_f64)
}
