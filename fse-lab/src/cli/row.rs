//! The figures of several runs as one row, for `compare` and `ablate`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::table::{Table, optional};
use crate::Results;
use crate::measure::round;

/// Medians over the seeds of a scenario, or over all the runs of a set. The figures of a link are
/// those of each run's first, so call [`put_bottleneck_first`] before.
#[derive(Serialize)]
pub(super) struct Row {
    pub(super) scenario: String,
    contender: String,
    /// The bottleneck's name, unless the members of a set differ in it.
    link: Option<String>,
    runs: usize,
    pub(super) media_use: f64,
    worst_media_use: f64,
    queue_p95_ms: f64,
    pub(super) delay_p95_ms: f64,
    dropped_pct: f64,
    frozen_s: f64,
    timely_use: f64,
    stalled_s: f64,
    /// Of the track that has the most.
    key_frames: f64,
    /// Of the track that has the least.
    frames_whole_pct: f64,
    jain: Option<f64>,
    share_error_pct: Option<f64>,
}

pub(super) type Figure = fn(&Results) -> f64;

/// Moves the link that is fullest over all these runs of one scenario to the front of each run's
/// links. Of equally full ones it is the earliest, where the queue forms.
pub(super) fn put_bottleneck_first<'a>(runs: impl IntoIterator<Item = &'a mut Results>) {
    let runs: Vec<_> = runs.into_iter().collect();
    let mut loads = BTreeMap::<_, f64>::new();
    for link in runs.iter().flat_map(|run| &run.links) {
        *loads.entry(link.name.clone()).or_default() +=
            link.media_use + link.other_use + link.cross_use;
    }
    for run in runs {
        let load = |&link: &usize| loads[&run.links[link].name];
        let fullest = (0..run.links.len()).min_by(|a, b| load(b).total_cmp(&load(a))).unwrap_or(0);
        run.links.swap(0, fullest);
        run.series.links.swap(0, fullest);
    }
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    Some(round((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0, 3))
}

impl Row {
    pub(super) fn new(scenario: &str, contender: &str, runs: &[&Results]) -> Self {
        let of = |figure: Figure| median(runs.iter().copied().map(figure)).unwrap_or_default();
        let mut links = runs.iter().map(|run| &run.links[0].name);
        Self {
            scenario: scenario.to_owned(),
            contender: contender.to_owned(),
            link: links.next().filter(|&first| links.all(|other| other == first)).cloned(),
            runs: runs.len(),
            media_use: of(|run| run.links[0].media_use),
            worst_media_use: runs
                .iter()
                .map(|run| run.links[0].media_use)
                .fold(f64::INFINITY, f64::min),
            queue_p95_ms: of(|run| run.links[0].queue_ms.p95),
            delay_p95_ms: of(|run| run.delay_ms.p95),
            dropped_pct: of(|run| run.links[0].dropped_pct),
            frozen_s: of(|run| run.tracks.iter().map(|track| track.frozen_s).fold(0.0, f64::max)),
            timely_use: of(|run| run.links[0].timely_use.unwrap_or_default()),
            stalled_s: of(|run| run.stalled_s.unwrap_or_default()),
            key_frames: of(|run| {
                run.tracks.iter().filter_map(|track| track.key_frames).max().unwrap_or(0) as f64
            }),
            frames_whole_pct: of(|run| {
                run.tracks.iter().map(|track| track.frames_whole_pct).fold(100.0, f64::min)
            }),
            jain: median(runs.iter().filter_map(|run| run.links[0].jain)),
            share_error_pct: median(runs.iter().filter_map(|run| run.links[0].share_error_pct)),
        }
    }

    pub(super) fn cells(&self) -> Vec<String> {
        let figures = [
            (self.media_use, 3),
            (self.worst_media_use, 3),
            (self.timely_use, 3),
            (self.queue_p95_ms, 0),
            (self.delay_p95_ms, 0),
            (self.dropped_pct, 2),
            (self.frames_whole_pct, 1),
            (self.frozen_s, 1),
            (self.stalled_s, 1),
            (self.key_frames, 0),
        ];
        let figures = figures.map(|(value, places)| optional(Some(value), places));
        [self.scenario.clone(), self.contender.clone(), self.link.clone().unwrap_or("-".to_owned())]
            .into_iter()
            .chain(figures)
            .chain([optional(self.jain, 3), optional(self.share_error_pct, 1)])
            .collect()
    }
}

pub(super) const HEADER: &[&str] = &[
    "scenario",
    "sender",
    "bottleneck",
    "use",
    "worst",
    "timely",
    "queue p95 ms",
    "delay p95 ms",
    "dropped %",
    "whole %",
    "frozen s",
    "stalled s",
    "key frames",
    "Jain",
    "share error %",
];

pub(super) fn table<'a>(rows: impl Iterator<Item = &'a Row>) -> Table {
    Table::new(3, HEADER, rows.map(Row::cells))
}
