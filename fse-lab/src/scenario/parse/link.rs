//! `[[link]]`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use fse_core::{Bitrate, DataSize};
use fse_net::link::{Capacity, Discipline, EcnPolicy, LinkConfig};

use crate::Error;
use crate::scenario::fields::Fields;
use crate::scenario::values::{self, delay, one_of, percent, rate};
use crate::scenario::{Hop, traces};

pub(super) const SHAPE: &[&str] = &[
    "capacity",
    "trace",
    "delay",
    "queue",
    "jitter",
    "jitter_deviation",
    "loss",
    "loss_burst",
    "reorder",
    "reorder_delay",
    "duplicate",
    "outage",
    "policer",
    "policer_burst",
    "shaper",
    "shaper_burst",
    "batch",
    "stall",
    "stall_every",
    "aqm",
    "ecn",
    "mark_after",
];

pub(super) fn hop(fields: &Fields<'_>, name: String, folder: &Path) -> Result<Hop, Error> {
    if !fields.has("capacity") && !fields.has("trace") {
        return Err(
            fields.error("capacity", r#"missing: add capacity = "2Mbit" or trace = "FILE""#)
        );
    }
    let mut traces = Vec::new();
    let forward = shape(fields, LinkConfig::new(), folder, &mut traces)?;
    let mut reverse = LinkConfig {
        delay: forward.delay.clone(),
        outages: forward.outages.clone(),
        stall: forward.stall,
        ..LinkConfig::new()
    };
    if let Some(fields) = fields.tables("reverse", SHAPE, 1)?.first() {
        reverse = shape(fields, reverse, folder, &mut traces)?;
    }
    Ok(Hop { name, forward, reverse, traces })
}

fn shape(
    fields: &Fields<'_>,
    base: LinkConfig,
    folder: &Path,
    read: &mut Vec<PathBuf>,
) -> Result<LinkConfig, Error> {
    let trace = fields.get("trace", traces::named(folder, traces::capacity))?;
    read.extend(fields.get("trace", traces::named(folder, |path| Ok(path.to_owned())))?);
    let capacity = match (fields.schedule("capacity", rate)?, trace) {
        (Some(_), Some(_)) => {
            return Err(fields.error("trace", "give either capacity or trace, not both"));
        }
        (Some(steps), _) if steps.steps().iter().all(|&(_, rate)| rate == Bitrate::ZERO) => {
            return Err(
                fields.error("capacity", "0 bit/s for the whole run leaves nothing to measure")
            );
        }
        (steps, trace) => {
            steps.map(Capacity::Steps).or(trace.map(Capacity::Trace)).unwrap_or(base.capacity)
        }
    };
    for (key, needs) in [
        ("jitter_deviation", "jitter"),
        ("loss_burst", "loss"),
        ("reorder_delay", "reorder"),
        ("policer_burst", "policer"),
        ("shaper_burst", "shaper"),
        ("stall", "stall_every"),
        ("stall_every", "stall"),
    ] {
        if fields.has(key) && !fields.has(needs) {
            return Err(fields.error(key, format!("has no effect without {needs}")));
        }
    }
    let disciplines = [
        ("drop-tail", Discipline::DropTail),
        ("codel", Discipline::CoDel),
        ("fq_codel", Discipline::FqCoDel),
        ("fq-codel", Discipline::FqCoDel),
        ("dualpi2", Discipline::DualPi2),
    ];
    let discipline = fields.get("aqm", |text| one_of(text, &disciplines))?.unwrap_or_default();
    let stall = fields.get("stall_every", delay)?.zip(fields.get("stall", delay)?);
    if let Some((period, length)) = stall.filter(|(period, length)| length >= period) {
        return Err(fields
            .error("stall", format!("{length:?} must be shorter than stall_every, {period:?}")));
    }
    if fields.get("shaper", rate)? == Some(Bitrate::ZERO) {
        return Err(fields.error("shaper", "0 bit/s lets nothing through"));
    }
    let treatments = [
        ("false", EcnPolicy::Pass),
        ("true", EcnPolicy::Mark),
        ("bleach", EcnPolicy::Bleach),
        ("drop", EcnPolicy::Drop),
    ];
    let dual = discipline == Discipline::DualPi2;
    let ecn = fields.get("ecn", |text| one_of(text, &treatments))?;
    let ecn = ecn.unwrap_or(if dual { EcnPolicy::Mark } else { EcnPolicy::Pass });
    if fields.has("mark_after") && !dual {
        return Err(fields.error("mark_after", r#"has no effect without aqm = "dualpi2""#));
    }
    if ecn == EcnPolicy::Mark && discipline == Discipline::DropTail {
        return Err(fields.error("ecn", r#"marking needs aqm = "codel" or "dualpi2""#));
    }
    let bucket = |key, burst_key| {
        let burst = fields.get(burst_key, values::size)?.unwrap_or(DataSize::bytes(20_000));
        Ok::<_, Error>(fields.get(key, rate)?.map(|rate| (rate, burst)))
    };
    Ok(LinkConfig {
        capacity,
        delay: fields.schedule("delay", delay)?.unwrap_or(base.delay),
        queue: fields.get("queue", values::queue)?.unwrap_or(base.queue),
        jitter: fields.get("jitter", delay)?.unwrap_or_default(),
        jitter_deviation: fields.get("jitter_deviation", delay)?,
        loss: fields.schedule("loss", percent)?.unwrap_or(base.loss),
        burst: fields.get("loss_burst", values::packets)?.unwrap_or(base.burst),
        reorder: (
            fields.get("reorder", percent)?.unwrap_or(0.0),
            fields.get("reorder_delay", delay)?.unwrap_or(Duration::from_millis(10)),
        ),
        duplicate: fields.get("duplicate", percent)?.unwrap_or(0.0),
        outages: if fields.has("outage") { fields.spans("outage")? } else { base.outages },
        policer: bucket("policer", "policer_burst")?,
        shaper: bucket("shaper", "shaper_burst")?,
        batch: fields.get("batch", delay)?.unwrap_or_default(),
        stall: stall.or(base.stall),
        discipline,
        ecn,
        mark_after: fields.get("mark_after", delay)?.unwrap_or(base.mark_after),
    })
}
