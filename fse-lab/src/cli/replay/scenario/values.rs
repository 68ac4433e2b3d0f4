//! Recorded figures as the values of a scenario file.

use std::ops::Range;
use std::time::Duration;

use fse_interceptor::unstable::AlgorithmName;

/// In bit/s: the most that a scenario may have.
const MAX_RATE: f64 = 10e9;

pub(super) fn seconds(time: Duration) -> String {
    format!("\"{:.3}s\"", time.as_secs_f64())
}

pub(super) fn kbit(bps: f64) -> String {
    format!("\"{:.0}kbit\"", bps.min(MAX_RATE) / 1e3)
}

pub(super) fn list(items: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", items.into_iter().collect::<Vec<_>>().join(", "))
}

/// The line for a key that takes spans of time, unless there are none.
pub(super) fn spans(key: &str, spans: Vec<Range<Duration>>) -> Option<String> {
    let spans = spans.iter().filter(|it| it.start + Duration::from_millis(10) < it.end);
    let spans: Vec<_> = spans.map(|it| list([it.start, it.end].map(seconds))).collect();
    (!spans.is_empty()).then(|| format!("{key} = {}", list(spans)))
}

pub(super) fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_unstable_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

pub(super) fn controller(name: AlgorithmName) -> &'static str {
    match name {
        AlgorithmName::Custom | AlgorithmName::Nada => "nada",
        AlgorithmName::Gcc => "gcc",
        AlgorithmName::NadaRfc8698 => "nada-rfc",
        AlgorithmName::GccDraft02 => "gcc-draft",
    }
}
