//! The time series, one row per step.

use anyhow::Result;

use crate::Results;

pub(super) fn series(results: &Results) -> Result<String> {
    let series = &results.series;
    // Each heading starts with a fixed word, so a spreadsheet cannot take a name for a formula.
    let mut columns = Vec::new();
    for (link, values) in results.links.iter().zip(&series.links) {
        for (what, values) in [
            ("capacity_kbps", &values.capacity_kbps),
            ("queue_max_ms", &values.queue_max_ms),
            ("loss_pct", &values.loss_pct),
        ] {
            columns.push((format!("{what}:{}", link.name), values));
        }
    }
    for (track, values) in results.tracks.iter().zip(&series.tracks) {
        columns.push((format!("rate_kbps:{}", track.name), &values.kbps));
        columns.push((format!("target_kbps:{}", track.name), &values.target_kbps));
    }
    for (index, (cross, values)) in results.cross.iter().zip(&series.cross_kbps).enumerate() {
        columns.push((format!("cross_kbps:{} {}", cross.kind, index + 1), values));
    }
    for (track, values) in results.tracks.iter().zip(&series.tracks) {
        columns.push((format!("played_fps:{}", track.name), &values.played_fps));
    }

    let mut writer =
        csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(Vec::new());
    writer.write_record(
        ["time_s"].into_iter().chain(columns.iter().map(|(name, _)| name.as_str())),
    )?;
    for step in 0..columns.iter().map(|(_, values)| values.len()).max().unwrap_or(0) {
        let values = columns
            .iter()
            .map(|(_, values)| values.get(step).map_or(String::new(), f64::to_string));
        writer.write_record(
            [format!("{:.1}", series.step.as_secs_f64() * step as f64)].into_iter().chain(values),
        )?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}
