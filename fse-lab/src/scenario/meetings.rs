//! A seeded family of whole meetings. People join, leave, mute, take turns to speak and share slides.
//! Each publishes over a link of their own, and up to three of them are followed as viewers.

use std::fmt::Write;
use std::ops::Range;

use rand::RngExt;

use super::family::log_uniform;
use crate::Random;

/// The last hundred are for reporting, and the others for tuning.
pub(crate) const MEMBERS: Range<u64> = 0..1100;
const SECONDS: u64 = 60;
const MAX_VIEWERS: u64 = 3;
/// A real SFU forwards only the loudest voices. Here they are the first people's.
const MAX_VOICES: u64 = 4;

/// The keys of a link with its share of loss and jitter.
fn link(random: &mut Random, kbps: f64) -> String {
    let (delay, loss, jitter) = (
        log_uniform(random, 5.0..50.0),
        log_uniform(random, 0.1..3.0),
        log_uniform(random, 1.0..12.0),
    );
    format!(
        "capacity = \"{kbps:.0}kbit\", delay = \"{delay:.0}ms\", loss = \"{loss:.1}%\", jitter = \"{jitter:.0}ms\""
    )
}

/// When somebody is there. The viewers stay throughout.
fn stay(random: &mut Random, is_viewer: bool) -> Range<u64> {
    let mut maybe = |span: Range<u64>| {
        (!is_viewer && random.random_bool(0.3)).then(|| random.random_range(span))
    };
    maybe(5..25).unwrap_or(0)..maybe(35..55).unwrap_or(SECONDS)
}

/// The keys for that stay, perhaps with a time in which the camera or the microphone is off.
fn timeline(random: &mut Random, stay: &Range<u64>) -> String {
    let from = random.random_range(stay.start + 3..stay.end - 6);
    let pause = format!("pause = [[\"{from}s\", \"{}s\"]]\n", from + random.random_range(1..6));
    let pause = if random.random_bool(0.3) { &pause } else { "" };
    format!("start = \"{}s\"\nstop = \"{}s\"\n{pause}", stay.start, stay.end)
}

/// Member `number` as a scenario file.
pub(crate) fn text(number: u64) -> String {
    let random = &mut crate::random(number, 2400);
    let people = log_uniform(random, 2.0..26.0) as u64;
    let mut turns = vec![(0, 0)];
    while let Some(&(time, _)) = turns.last().filter(|it| it.0 < SECONDS) {
        turns.push((time + random.random_range(4..15), random.random_range(0..people)));
    }
    // Each track's owner, name and keys, and the sum of the lowest layers.
    let (mut tracks, mut least) = (Vec::new(), 0.0);
    for person in 0..people {
        let (stay, lowest) =
            (stay(random, person < MAX_VIEWERS), log_uniform(random, 100.0..200.0));
        let priority = |&(time, who): &(u64, u64)| {
            format!("[\"{time}s\", \"{}\"]", if who == person { "high" } else { "low" })
        };
        let keys = format!(
            "layers = [\"{lowest:.0}kbit\", \"{:.0}kbit\", \"{:.0}kbit\"]\ntemporal_layers = {}\npriority = [{}]\n{}",
            lowest * 3.3,
            lowest * 10.0,
            random.random_range(1..=3),
            turns.iter().filter(|it| it.0 < SECONDS).map(priority).collect::<Vec<_>>().join(", "),
            timeline(random, &stay),
        );
        tracks.push((person, format!("camera {person}"), keys));
        least += lowest;
        if person < MAX_VOICES {
            let keys = format!("kind = \"audio\"\nrate = \"24kbit\"\n{}", timeline(random, &stay));
            tracks.push((person, format!("voice {person}"), keys));
            least += 50.0;
        }
    }
    if random.random_bool(0.5) {
        let (kbps, start) = (log_uniform(random, 150.0..800.0), random.random_range(5..25));
        let keys = format!(
            "layers = [\"{kbps:.0}kbit\"]\nframe_rate = \"5fps\"\npriority = \"high\"\nstart = \"{start}s\"\nstop = \"{}s\"\n",
            start + 30
        );
        tracks.push((people, "slides".to_owned(), keys));
        least += kbps;
    }
    for (_, name, keys) in tracks.iter_mut().filter(|it| it.2.starts_with("layers")) {
        let _ = write!(keys, "publisher = \"{name}\"\nuplink = {{ {} }}\n", link(random, 8000.0));
    }

    let mut text = format!(
        "description = \"Member {number} of the family of meetings\"\nduration = \"{SECONDS}s\"\n"
    );
    for viewer in 0..people.min(MAX_VIEWERS) {
        let kbps = 300.0 + least * log_uniform(random, 0.5..5.0);
        let keys = link(random, kbps).replace(", ", "\n");
        let _ = write!(
            text,
            "\n[[link]]\nname = \"{viewer}\"\n{keys}\n\n[[connection]]\nname = \"{viewer}\"\nlinks = [\"{viewer}\"]\n"
        );
        for (_, name, keys) in tracks.iter().filter(|it| it.0 != viewer) {
            let _ = write!(
                text,
                "\n[[track]]\nname = \"{name} to {viewer}\"\nconnection = \"{viewer}\"\n{keys}"
            );
        }
    }
    text
}
