//! A seeded family of links whose capacity drifts, fades and stalls, as a moving radio's does.

use std::ops::Range;

use rand::RngExt;

use super::family::log_uniform;
use crate::media::exponential;

pub(crate) const TUNING: Range<u64> = 0..40;
/// For reporting only.
pub(crate) const REPORTED: Range<u64> = 40..80;

const SECONDS: u32 = 90;
const LEAST_KBPS: f64 = 60.0;

/// Member `number` as a scenario file.
pub(crate) fn text(number: u64) -> Option<String> {
    let random = &mut crate::random(Some(number).filter(|&it| it < REPORTED.end)?, 8868);
    let median_kbps = log_uniform(random, 800.0..20_000.0);
    let step_ms = [200, 500, 1000][random.random_range(0..3)];
    let step = f64::from(step_ms) / 1e3;
    // The capacity's logarithm strays by `spread`, and forgets in `memory` seconds.
    let (spread, memory) = (random.random_range(0.2..0.9), log_uniform(random, 1.0..10.0));
    let (keep, between_fades) = ((-step / memory).exp(), log_uniform(random, 5.0..60.0));

    let (mut level, mut fade, mut steps) = (0.0, (0.0, 1.0), Vec::new());
    for millis in (0..SECONDS * 1000).step_by(step_ms as usize) {
        let noise = (exponential(random) - exponential(random)) / 2f64.sqrt();
        level = level * keep + noise * spread * (1.0 - keep * keep).sqrt();
        let now = f64::from(millis) / 1e3;
        if millis > 0 && random.random_bool(step / between_fades) {
            let stalls = random.random_bool(0.3);
            let depth = if stalls { 0.0 } else { log_uniform(random, 0.05..0.5) };
            fade = (now + 0.7 * exponential(random), depth);
        }
        let depth = if now < fade.0 { fade.1 } else { 1.0 };
        let kbps = (median_kbps * f64::exp(level) * depth).clamp(LEAST_KBPS, 200_000.0);
        steps.push(format!(r#"["{millis}ms", "{:.0}kbit"]"#, if depth > 0.0 { kbps } else { 0.0 }));
    }
    Some(format!(
        "description = \"Member {number} of the family of fading links\"\nduration = \"{SECONDS}s\"\n\n\
         [link]\ncapacity = [{}]\ndelay = \"{:.0}ms\"\nqueue = \"{:.0}kB\"\n\n\
         [[track]]\nmax = \"8Mbit\"\nsource = \"statistical\"\n",
        steps.join(", "),
        log_uniform(random, 10.0..60.0),
        (median_kbps / 8.0 * 0.3).max(150.0),
    ))
}
