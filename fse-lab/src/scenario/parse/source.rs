//! The keys of a `[[track]]` that describe its frames.

use std::path::Path;
use std::time::Duration;

use fse_core::Bitrate;

use super::link;
use crate::Error;
use crate::media::{Cadence, KeyFrameSize, SourceKind, frame_interval};
use crate::scenario::Layering;
use crate::scenario::fields::Fields;
use crate::scenario::traces;
use crate::scenario::values::{self, one_of, rate, time};

/// What audio sends if it has no maximum.
const VOICE_RATE: Bitrate = Bitrate::kbps(64);
const CADENCE: [&str; 3] = ["frame_rate", "key_frame_interval", "key_frame_size"];

/// The source, its cadence, and the most that it produces if it follows its target.
pub(super) fn read(
    fields: &Fields<'_>,
    (audio, data): (bool, bool),
    max: Option<Bitrate>,
    folder: &Path,
) -> Result<(SourceKind, Cadence, Bitrate), Error> {
    let mut for_media = ["source", "rate", "frames", "motion"].into_iter().chain(CADENCE);
    if let Some(key) = for_media.find(|key| data && fields.has(key)) {
        return Err(fields.error(key, r#"has no effect with kind = "data""#));
    }
    if let Some(key) = CADENCE.into_iter().find(|key| audio && fields.has(key)) {
        return Err(fields.error(key, r#"has no effect with kind = "audio""#));
    }
    let source = kind(fields, audio, folder)?;
    let unlimited = if audio && max.is_none() { VOICE_RATE } else { Bitrate::MAX };
    let ceiling = fields.get("rate", rate)?.unwrap_or(unlimited);
    let cadence = cadence(fields, audio, &source)?;
    Ok((source, cadence, ceiling))
}

/// The layers of a track that is forwarded from a simulcast publisher.
pub(super) fn layering(
    fields: &Fields<'_>,
    not_video: bool,
    folder: &Path,
) -> Result<Option<Layering>, Error> {
    let temporal =
        fields.get("temporal_layers", |text| one_of(text, &[("1", 1), ("2", 2), ("3", 3)]))?;
    let Some(rates) = fields.list("layers", rate)? else {
        let stray =
            ["temporal_layers", "uplink", "publisher"].into_iter().find(|key| fields.has(key));
        return stray
            .map_or(Ok(None), |key| Err(fields.error(key, "has no effect without layers")));
    };
    if not_video {
        return Err(fields.error("layers", "are for video"));
    }
    if let Some(key) = ["source", "rate", "frames", "motion", "frame_budget"]
        .into_iter()
        .find(|key| fields.has(key))
    {
        return Err(fields.error(key, "has no effect with layers"));
    }
    let is_usable = |rate: &Bitrate| (Bitrate::kbps(1)..=Bitrate::mbps(100)).contains(rate);
    if !(1..=4).contains(&rates.len())
        || !rates.is_sorted_by(|a, b| a < b)
        || !rates.iter().all(is_usable)
    {
        let given: Vec<_> = rates.iter().take(5).map(Bitrate::to_string).collect();
        return Err(fields.error(
            "layers",
            format!("{given:?} are not one to four rising rates from 1 kbit/s to 100 Mbit/s"),
        ));
    }
    let keys = [link::SHAPE, &["reverse"]].concat();
    let uplink = fields.tables("uplink", &keys, 1)?;
    let uplink = uplink.first().map(|it| link::hop(it, "uplink".to_owned(), folder)).transpose()?;
    let publisher = fields.get("publisher", |text| Ok(text.to_owned()))?;
    Ok(Some(Layering { rates, temporal: temporal.unwrap_or(1), uplink, publisher }))
}

fn kind(fields: &Fields<'_>, audio: bool, folder: &Path) -> Result<SourceKind, Error> {
    let sources =
        ["even", "statistical", "trace", "screen", "fixed", "forwarded", "encoder", "film"]
            .map(|name| (name, name));
    let implied = [("frames", "trace"), ("motion", "screen"), ("rate", "fixed")]
        .into_iter()
        .filter(|(key, _)| fields.has(key));
    let source = fields
        .get("source", |text| one_of(text, &sources))?
        .or(implied.clone().next().map(|(_, source)| source))
        .unwrap_or("even");
    let misplaced = |&(key, needs): &(&str, &str)| {
        key != "rate" && needs != source && (key, source) != ("motion", "film")
    };
    if let Some((key, needs)) = implied.into_iter().find(misplaced) {
        return Err(fields.error(key, format!("has no effect unless source = {needs:?}")));
    }
    let missing = |key, example| {
        fields.error(
            key,
            format!("missing: source = {source:?} needs a line such as {key} = {example:?}"),
        )
    };
    let own_rate = || fields.get("rate", rate)?.ok_or_else(|| missing("rate", "700kbit"));
    let motion = || fields.has("motion").then(|| fields.spans("motion")).transpose();
    Ok(match source {
        "even" => SourceKind::Even,
        "fixed" => SourceKind::Fixed(own_rate()?),
        _ if audio => {
            return Err(fields.error(
                "source",
                format!("{source:?} is for video; audio is \"even\" or \"fixed\""),
            ));
        }
        "forwarded" => SourceKind::Forwarded(own_rate()?),
        "statistical" => SourceKind::Statistical,
        "encoder" => SourceKind::Encoder,
        "film" => SourceKind::Film(own_rate()?, motion()?),
        "screen" => SourceKind::Screen(motion()?),
        _ => {
            let frames = fields.get("frames", traces::named(folder, traces::frames))?;
            SourceKind::Trace(frames.ok_or_else(|| missing("frames", "traces/video"))?)
        }
    })
}

fn cadence(fields: &Fields<'_>, audio: bool, source: &SourceKind) -> Result<Cadence, Error> {
    let (key_frame_interval, key_frame_size) = match source {
        SourceKind::Statistical => (Some(Duration::from_secs(10)), None),
        SourceKind::Forwarded(_) => (Some(Duration::from_secs(2)), Some(KeyFrameSize::Times(10.0))),
        SourceKind::Trace(_) if fields.has("key_frame_size") => {
            return Err(fields.error("key_frame_size", "has no effect: the trace gives the sizes"));
        }
        SourceKind::Film(..) => (Some(Duration::from_secs(4)), Some(KeyFrameSize::Times(8.0))),
        SourceKind::Encoder if fields.has("key_frame_size") => {
            return Err(fields.error("key_frame_size", "has no effect: the encoder decides"));
        }
        _ if fields.has("layers") => (None, Some(KeyFrameSize::Times(5.0))),
        _ => (None, None),
    };
    Ok(Cadence {
        interval: fields.get("frame_rate", values::frame_rate)?.unwrap_or(frame_interval(audio)),
        key_frame_interval: fields.get("key_frame_interval", time)?.or(key_frame_interval),
        key_frame_size: fields.get("key_frame_size", values::key_frame_size)?.or(key_frame_size),
    })
}
