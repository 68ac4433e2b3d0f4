//! The figures of several runs as one row, for `compare` and `ablate`.

use serde::Serialize;

use super::table::{Table, optional};
use crate::Results;
use crate::measure::round;

/// Medians over the seeds of a scenario, or over all the runs of a set.
#[derive(Serialize)]
pub(super) struct Row {
    pub(super) scenario: String,
    contender: String,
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

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    Some(round((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0, 3))
}

impl Row {
    pub(super) fn new(scenario: &str, contender: &str, runs: &[&Results]) -> Self {
        let of = |figure: Figure| median(runs.iter().copied().map(figure)).unwrap_or_default();
        Self {
            scenario: scenario.to_owned(),
            contender: contender.to_owned(),
            runs: runs.len(),
            media_use: of(|run| run.media_use),
            worst_media_use: runs.iter().map(|run| run.media_use).fold(f64::INFINITY, f64::min),
            queue_p95_ms: of(|run| run.queue_ms.p95),
            delay_p95_ms: of(|run| run.delay_ms.p95),
            dropped_pct: of(|run| run.dropped_pct),
            frozen_s: of(|run| run.tracks.iter().map(|track| track.frozen_s).fold(0.0, f64::max)),
            timely_use: of(|run| run.timely_use.unwrap_or_default()),
            stalled_s: of(|run| run.stalled_s.unwrap_or_default()),
            key_frames: of(|run| {
                run.tracks.iter().filter_map(|track| track.key_frames).max().unwrap_or(0) as f64
            }),
            frames_whole_pct: of(|run| {
                run.tracks.iter().map(|track| track.frames_whole_pct).fold(100.0, f64::min)
            }),
            jain: median(runs.iter().filter_map(|run| run.jain)),
            share_error_pct: median(
                runs.iter().filter_map(|run| run.links.first()?.share_error_pct),
            ),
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
        [self.scenario.clone(), self.contender.clone()]
            .into_iter()
            .chain(figures)
            .chain([optional(self.jain, 3), optional(self.share_error_pct, 1)])
            .collect()
    }
}

pub(super) const HEADER: &[&str] = &[
    "scenario",
    "sender",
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
    Table::new(2, HEADER, rows.map(Row::cells))
}
