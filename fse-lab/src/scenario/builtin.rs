//! The scenarios that ship with the lab.

use std::borrow::Cow;

use super::{everyday, fading, family, lossy, meetings, priorities, streams};
use crate::Error;

macro_rules! scenarios {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),*]
    };
}

pub(crate) const FILES: &[(&str, &str)] = scenarios![
    "demo",
    "steady",
    "wide",
    "lossy",
    "outage",
    "steps",
    "shallow",
    "policer",
    "key-frames",
    "narrow",
    "heavy-loss",
    "longer-route",
    "lossy-long",
    "wifi",
    "wandering-delay",
    "twelve-tracks",
    "sfu-temporal",
    "latecomer",
    "beside-goog-cc",
    "beside-tcp",
    "l4s",
    "l4s-beside-tcp",
    "group-configured",
    "group-own-bottleneck",
    "group-measured",
    "data-channel",
    "rfc8867-5.1",
    "rfc8867-5.1-100ms",
    "rfc8867-5.2",
    "rfc8867-5.3",
    "rfc8867-5.4",
    "rfc8867-5.5",
    "rfc8867-5.6",
    "rfc8867-5.6-1000ms",
    "rfc8867-5.7",
    "rfc8867-5.8",
    "rfc8867-6.1",
    "rfc8867-6.2",
    "rfc8867-6.3",
];

pub(crate) fn text(name: &str) -> Result<Cow<'static, str>, Error> {
    let lower = name.to_lowercase();
    let member = |prefix: &str, source| {
        let number = lower
            .strip_prefix(prefix)?
            .parse()
            .ok()
            .filter(|&number| number < family::FRESH.end)?;
        Some(family::text(number, source).into())
    };
    let drawn = |prefix: &str, members: std::ops::Range<u64>, text: fn(u64) -> String| {
        let number = lower.strip_prefix(prefix)?.parse().ok();
        Some(text(number.filter(|number| members.contains(number))?).into())
    };
    let file = FILES.iter().find(|&&(known, _)| known == lower).map(|&(_, text)| text.into());
    (file
        .or_else(|| drawn("stream-", streams::MEMBERS, streams::text))
        .or_else(|| drawn("meeting-", meetings::MEMBERS, meetings::text))
        .or_else(|| drawn("priorities-", priorities::MEMBERS, priorities::text))
        .or_else(|| Some(fading::text(lower.strip_prefix("fading-")?.parse().ok()?)?.into()))
        .or_else(|| Some(everyday::text(lower.strip_prefix("everyday-")?.parse().ok()?)?.into()))
        .or_else(|| Some(lossy::text(&lower)?.into()))
        .or_else(|| member("family-", "even"))
        .or_else(|| member("family-statistical-", "statistical")))
    .ok_or_else(|| {
        Error::Invalid(format!(
            "{name:?} is neither a file nor a built-in scenario: see `fse-lab list`"
        ))
    })
}

/// The scenarios that a name stands for: a set's members, or the name itself.
pub(crate) fn expand(name: &str) -> Vec<String> {
    let members = |prefix: &str, numbers: std::ops::Range<u64>| {
        numbers.map(|number| format!("{prefix}-{number}")).collect()
    };
    match name.to_lowercase().as_str() {
        "family" => members("family", family::SEEN),
        "family-tuning" => members("family", family::TUNING),
        "family-fresh" => members("family", family::FRESH),
        "family-statistical" => members("family-statistical", family::SEEN),
        "family-statistical-tuning" => members("family-statistical", family::TUNING),
        "family-statistical-fresh" => members("family-statistical", family::FRESH),
        "fading" => members("fading", fading::REPORTED),
        "fading-tuning" => members("fading", fading::TUNING),
        "everyday" => members("everyday", everyday::REPORTED),
        "everyday-tuning" => members("everyday", everyday::TUNING),
        "loss-grid" => lossy::names(),
        "rfc8867" => FILES
            .iter()
            .filter(|(name, _)| name.starts_with("rfc8867"))
            .map(|&(name, _)| name.to_owned())
            .collect(),
        _ => vec![name.to_owned()],
    }
}
