//! A seeded family of links that spans what senders meet. It has three sets of a hundred
//! members.

use std::fmt::Write;
use std::ops::Range;

use fse_core::Priority;
use rand::RngExt;

use crate::Random;

pub(crate) const TUNING: Range<u64> = 0..100;
/// Looked at while fixing faults, so no longer an independent test.
pub(crate) const SEEN: Range<u64> = 100..200;
/// For reporting only: nothing is tuned or debugged on these.
pub(crate) const FRESH: Range<u64> = 200..300;

const KBPS: Range<f64> = 200.0..50_000.0;

pub(super) fn log_uniform(random: &mut Random, range: Range<f64>) -> f64 {
    range.start * (range.end / range.start).powf(random.random())
}

/// Member `number` as a scenario file, with every track from this source.
pub(crate) fn text(number: u64, source: &str) -> String {
    let random = &mut crate::random(number, 8867);
    let first = log_uniform(random, KBPS);
    let mut steps = vec![(0, first)];
    if random.random_bool(0.5) {
        for second in [random.random_range(15..25), random.random_range(35..45)] {
            steps.push((
                second,
                (first * log_uniform(random, 0.4..2.5)).clamp(KBPS.start, KBPS.end),
            ));
        }
    }
    let rtt = log_uniform(random, 2.0..600.0);
    let queue = log_uniform(random, 20.0..2000.0);
    let jitter = if random.random_bool(0.5) { random.random_range(0.0..30.0) } else { 0.0 };
    let loss = if random.random_bool(0.5) { random.random_range(0.0..5.0) } else { 0.0 };

    // Few enough that the lowest priority's share stays above its floor.
    let narrowest = steps.iter().map(|&(_, kbps)| kbps).fold(first, f64::min);
    let mut priorities = vec![Priority::ALL[random.random_range(0..4)]];
    for _ in 1..random.random_range(1..=12) {
        priorities.push(Priority::ALL[random.random_range(0..4)]);
        let weights = priorities.iter().map(|priority| priority.weight().get());
        if narrowest * weights.clone().fold(8.0, f64::min) / weights.sum::<f64>() < 70.0 {
            priorities.pop();
        }
    }

    let steps: Vec<_> =
        steps.iter().map(|(second, kbps)| format!(r#"["{second}s", "{kbps:.0}kbit"]"#)).collect();
    let mut text = format!(
        "description = \"Member {number} of the family of links\"\nduration = \"60s\"\nmeasure_from = \"10s\"\n\n[link]\n\
         capacity = [{}]\ndelay = \"{:.1}ms\"\nqueue = \"{queue:.0}ms\"\njitter = \"{jitter:.1}ms\"\nloss = \"{loss:.2}%\"\n",
        steps.join(", "),
        rtt / 2.0,
    );
    for priority in priorities {
        let _ = write!(
            text,
            "\n[[track]]\npriority = \"{priority}\"\nmax = \"60Mbit\"\nsource = \"{source}\"\n"
        );
    }
    text
}
