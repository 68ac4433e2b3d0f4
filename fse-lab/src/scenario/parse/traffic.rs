//! `[[track]]` and `[[cross]]`.

use std::path::Path;
use std::time::Duration;

use fse_core::Weight;
use fse_net::link::Schedule;

use super::route::route;
use super::source;
use crate::Error;
use crate::scenario::fields::Fields;
use crate::scenario::values::{self, by_name, count, index_of, one_of, rate, time};
use crate::scenario::{Connection, Cross, CrossKind, Hop, Track};

pub(super) const TRACK: &[&str] = &[
    "name",
    "connection",
    "kind",
    "priority",
    "min",
    "max",
    "deadline",
    "controller",
    "start",
    "stop",
    "pause",
    "source",
    "rate",
    "frames",
    "motion",
    "frame_rate",
    "key_frame_interval",
    "key_frame_size",
    "frame_budget",
    "layers",
    "temporal_layers",
    "uplink",
    "publisher",
];
pub(super) const CROSS: &[&str] =
    &["kind", "rate", "count", "parallel", "start_on", "idle", "start", "stop"];

fn lifetime(fields: &Fields<'_>, duration: Duration) -> Result<std::ops::Range<Duration>, Error> {
    let start = fields.get("start", time)?.unwrap_or_default();
    let stop = fields.get("stop", time)?.unwrap_or(duration).min(duration);
    if start >= stop {
        return Err(fields.error(
            if fields.has("start") { "start" } else { "stop" },
            format!("the start at {start:?} must come before the end at {stop:?}"),
        ));
    }
    Ok(start..stop)
}

pub(super) fn track(
    fields: &Fields<'_>,
    name: String,
    connections: &[Connection],
    duration: Duration,
    folder: &Path,
) -> Result<Track, Error> {
    let kinds = [("video", (false, false)), ("audio", (true, false)), ("data", (false, true))];
    let (audio, data) = fields.get("kind", |text| one_of(text, &kinds))?.unwrap_or_default();
    let (min, max) = (fields.get("min", rate)?, fields.get("max", rate)?);
    if let Some((min, max)) = min.zip(max).filter(|(min, max)| min > max) {
        return Err(fields.error("min", fse_core::Error::Limits { min, max }));
    }
    let (source, cadence, ceiling) = source::read(fields, (audio, data), max, folder)?;
    Ok(Track {
        name,
        connection: fields
            .get("connection", index_of(connections.iter().map(|connection| &connection.name)))?
            .unwrap_or(0),
        audio,
        data,
        weight: fields
            .schedule("priority", values::weight)?
            .unwrap_or(Schedule::constant(Weight::default())),
        min,
        max,
        deadline: fields.get("deadline", values::deadline)?,
        frame_budget: fields.get("frame_budget", values::flag)?.unwrap_or(true),
        controller: fields.get("controller", by_name)?,
        lifetime: lifetime(fields, duration)?,
        pauses: fields.spans("pause")?,
        layering: source::layering(fields, audio || data, folder)?,
        source,
        cadence,
        ceiling,
    })
}

pub(super) fn cross(
    fields: &Fields<'_>,
    links: &[Hop],
    duration: Duration,
) -> Result<Cross, Error> {
    let kinds = ["udp", "reno", "cubic", "bbr", "short-tcp"].map(|name| (name, name));
    let name = fields
        .get("kind", |text| one_of(text, &kinds))?
        .ok_or_else(|| fields.error("kind", "missing: one of udp, reno, cubic, bbr, short-tcp"))?;
    for (key, needs) in [
        ("rate", "udp"),
        ("parallel", "short-tcp"),
        ("start_on", "short-tcp"),
        ("idle", "short-tcp"),
    ] {
        if fields.has(key) && name != needs {
            return Err(fields.error(key, format!("has no effect unless kind = {needs:?}")));
        }
    }
    let kind = match name {
        "udp" => CrossKind::Udp(fields.schedule("rate", rate)?.ok_or_else(|| {
            fields.error("rate", r#"missing: add a line such as rate = "1Mbit""#)
        })?),
        "reno" => CrossKind::Reno,
        "cubic" => CrossKind::Cubic,
        "bbr" => CrossKind::Bbr,
        _ => CrossKind::ShortTcp {
            parallel: fields.get("parallel", count(100))?.unwrap_or(30).max(1),
            start_on: fields.get("start_on", count(100))?.unwrap_or(0),
            idle: fields.get("idle", time)?.unwrap_or(Duration::from_secs(10)),
        },
    };
    Ok(Cross {
        name,
        kind,
        count: fields.get("count", count(100))?.unwrap_or(1),
        route: route(fields, "links", links)?,
        lifetime: lifetime(fields, duration)?,
    })
}
