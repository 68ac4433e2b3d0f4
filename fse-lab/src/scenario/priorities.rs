//! A seeded family of groups on one steady link, whose flows of every kind start, pause and stop.

use std::fmt::Write;
use std::ops::Range;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::family::log_uniform;
use crate::Random;

/// The last 500 are for reporting, and the others for tuning.
pub(crate) const MEMBERS: Range<u64> = 0..2500;
/// Flows start, pause, resume and stop only between the phases.
pub(crate) const PHASES: u64 = 4;
pub(crate) const PHASE_SECONDS: u64 = 15;

/// Member `number` as a scenario file.
pub(crate) fn text(number: u64) -> String {
    let random = &mut crate::random(number, 8700);
    let (kbps, delay) = (log_uniform(random, 1500.0..12e3), log_uniform(random, 8.0..60.0));
    let coupling = pick(random, &["active", "conservative", "passive"]);
    let mut text = format!(
        "description = \"Member {number} of the family of priorities\"\nduration = \"{}s\"\n\
         coupling = \"{coupling}\"\n\n[link]\ncapacity = \"{kbps:.0}kbit\"\ndelay = \"{delay:.1}ms\"\n",
        PHASES * PHASE_SECONDS
    );
    let connections = random.random_range(1..=4);
    let group = if connections > 1 { "group = \"all\"\n" } else { "" };
    for connection in 0..connections {
        let _ = write!(text, "\n[[connection]]\nname = \"c{connection}\"\n{group}");
        let mut kinds = vec!["data", "video", "video", "slides", "audio"];
        for index in 0..random.random_range(1..=3) {
            let kind = pick(random, &kinds);
            // A connection has at most one data track.
            kinds.retain(|&other| kind != "data" || other != kind);
            let _ = write!(
                text,
                "\n[[track]]\nname = \"{kind} {connection}.{index}\"\nconnection = \"c{connection}\"\n\
                 priority = \"{}\"\n{}{}",
                pick(random, &["very-low", "low", "medium", "high"]),
                settings(random, kind, kbps),
                timeline(random),
            );
        }
    }
    text
}

fn pick(random: &mut Random, choices: &[&'static str]) -> &'static str {
    choices.choose(random).copied().unwrap_or_default()
}

/// The keys for a kind of flow and its limits. The minimums of twelve flows still fit the link.
fn settings(random: &mut Random, kind: &str, link_kbps: f64) -> String {
    let min = log_uniform(random, 40.0..link_kbps / 20.0);
    let (keys, max, chance_of_max) = match kind {
        "audio" => ("kind = \"audio\"\n".to_owned(), 32.0..128.0, 0.5),
        "slides" => {
            let rate = pick(random, &["0.2", "1", "2", "5"]);
            (format!("frame_rate = \"{rate}fps\"\n"), min..min + 500.0, 1.0)
        }
        "data" => ("kind = \"data\"\n".to_owned(), min * 2.0..link_kbps, 0.3),
        _ => (String::new(), min * 2.0..link_kbps, 0.4),
    };
    let min = (kind != "audio" && random.random_bool(0.3)).then_some(("min", min));
    let max = random.random_bool(chance_of_max).then(|| ("max", log_uniform(random, max)));
    let limits =
        min.into_iter().chain(max).map(|(key, kbps)| format!("{key} = \"{kbps:.0}kbit\"\n"));
    keys + &limits.collect::<String>()
}

/// The keys for a flow that is on in some of the phases, and in one at least.
fn timeline(random: &mut Random) -> String {
    let surely = random.random_range(0..PHASES);
    let on: Vec<_> = (0..PHASES).filter(|&it| it == surely || random.random_bool(0.6)).collect();
    let (first, last) = (on[0], on[on.len() - 1]);
    let time = |phase: u64| format!("\"{}s\"", phase * PHASE_SECONDS);
    let mut pauses: Vec<_> = (on.windows(2).filter(|pair| pair[1] > pair[0] + 1))
        .map(|pair| format!("[{}, {}]", time(pair[0] + 1), time(pair[1])))
        .collect();
    let mut keys = format!("start = {}\n", time(first));
    if last + 1 < PHASES && random.random_bool(0.5) {
        pauses.push(format!("[{}, {}]", time(last + 1), time(PHASES)));
    } else if last + 1 < PHASES {
        keys += &format!("stop = {}\n", time(last + 1));
    }
    if pauses.is_empty() { keys } else { format!("{keys}pause = [{}]\n", pauses.join(", ")) }
}
