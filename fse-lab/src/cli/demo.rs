//! Four priorities on one link, with coupling on and off.

use anyhow::Result;

use super::table::Table;
use crate::{CouplingName, Results, Scenario};

pub(super) fn run() -> Result<String> {
    let scenario = Scenario::built_in("demo")?;
    let uncoupled = scenario.clone().with_coupling(CouplingName::Off);
    let (on, off) = rayon::join(|| scenario.run(), || uncoupled.run());
    let runs = [on?, off?];

    let weights: f64 = runs[0].tracks.iter().map(|track| track.weight).sum();
    let tracks = scenario.tracks.iter().enumerate().map(|(index, track)| {
        let weight = track.weight.at(scenario.duration);
        let share = |run: &Results| {
            let kbps = run.track_kbps[index];
            format!(
                "{kbps} kbit/s {:4.1}%",
                100.0 * kbps as f64 / run.track_kbps.iter().sum::<u64>() as f64
            )
        };
        vec![
            track.name.clone(),
            weight.to_string(),
            format!("{:.1}%", 100.0 * weight.get() / weights),
            share(&runs[0]),
            share(&runs[1]),
        ]
    });
    let total = |name: &str, figure: fn(&Results) -> String| {
        vec![name.to_owned(), String::new(), String::new(), figure(&runs[0]), figure(&runs[1])]
    };
    let totals = [
        total("link used", |run| format!("{:.1}%", 100.0 * run.media_use)),
        total("queue p95", |run| format!("{:.0} ms", run.queue_ms.p95)),
    ];
    Ok(format!(
        "Four video tracks on one PeerConnection, through a 3 Mbit/s link, for {:?} of virtual time.\n\n{}\nNext: `fse-lab list`, `fse-lab run NAME --report out.html`, `fse-lab --help`\n",
        scenario.duration,
        Table::new(2, &["track", "priority", "due", "coupled", "uncoupled"], tracks.chain(totals))
            .text(),
    ))
}
