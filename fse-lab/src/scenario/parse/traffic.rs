//! `[[track]]` and `[[cross]]`.

use std::path::Path;
use std::time::Duration;

use fse_core::Weight;

use super::{by_name, index_of, route};
use crate::Error;
use crate::link::Schedule;
use crate::media::SourceKind;
use crate::scenario::fields::Fields;
use crate::scenario::values::{self, count, one_of, rate, time};
use crate::scenario::{Connection, Cross, CrossKind, Hop, Track, traces};

pub(super) const TRACK: &[&str] = &[
    "name",
    "connection",
    "kind",
    "priority",
    "min",
    "max",
    "controller",
    "start",
    "stop",
    "pause",
    "source",
    "rate",
    "frames",
    "motion",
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
    if let Some(key) =
        ["source", "rate", "frames", "motion"].into_iter().find(|key| data && fields.has(key))
    {
        return Err(fields.error(key, r#"has no effect with kind = "data""#));
    }
    let (min, max) = (fields.get("min", rate)?, fields.get("max", rate)?);
    if let Some((min, max)) = min.zip(max).filter(|(min, max)| min > max) {
        return Err(fields.error("min", fse_core::Error::Limits { min, max }));
    }
    let sources = ["even", "statistical", "trace", "screen", "fixed"].map(|name| (name, name));
    let implied = [("frames", "trace"), ("motion", "screen"), ("rate", "fixed")]
        .into_iter()
        .filter(|(key, _)| fields.has(key));
    let source = fields
        .get("source", |text| one_of(text, &sources))?
        .or(implied.clone().next().map(|(_, source)| source))
        .unwrap_or("even");
    if let Some((key, needs)) = implied.into_iter().find(|&(_, needs)| needs != source) {
        return Err(fields.error(key, format!("has no effect unless source = {needs:?}")));
    }
    let missing = |key, example| {
        fields.error(
            key,
            format!("missing: source = {source:?} needs a line such as {key} = {example:?}"),
        )
    };
    let source = match source {
        "even" => SourceKind::Even,
        "fixed" => {
            SourceKind::Fixed(fields.get("rate", rate)?.ok_or_else(|| missing("rate", "700kbit"))?)
        }
        _ if audio => {
            return Err(fields.error(
                "source",
                format!("{source:?} is for video; audio is \"even\" or \"fixed\""),
            ));
        }
        "statistical" => SourceKind::Statistical,
        "screen" => {
            SourceKind::Screen(fields.has("motion").then(|| fields.spans("motion")).transpose()?)
        }
        _ => {
            let read = |path: &str| {
                traces::frames(&folder.join(path.replace('\\', "/")))
                    .map_err(|error| error.to_string())
            };
            SourceKind::Trace(
                fields.get("frames", read)?.ok_or_else(|| missing("frames", "traces/video"))?,
            )
        }
    };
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
        controller: fields.get("controller", by_name)?,
        lifetime: lifetime(fields, duration)?,
        pauses: fields.spans("pause")?,
        source,
    })
}

pub(super) fn cross(
    fields: &Fields<'_>,
    links: &[Hop],
    duration: Duration,
) -> Result<Cross, Error> {
    let kinds = ["udp", "reno", "cubic", "short-tcp"].map(|name| (name, name));
    let name = fields
        .get("kind", |text| one_of(text, &kinds))?
        .ok_or_else(|| fields.error("kind", "missing: one of udp, reno, cubic, short-tcp"))?;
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
