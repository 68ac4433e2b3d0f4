//! The `[[track]]` that is like a recorded flow: its settings, its kind of source, and its pauses.

use std::ops::Range;
use std::time::Duration;

use fse_interceptor::unstable::{Decision, FlowDecision, FlowSettings, RecordedFlow, Recording};
use fse_interceptor::{FlowState, State};

use super::values::{controller, kbit, list, median, seconds, spans};
use crate::cli::replay::page::name;
use crate::cli::report::mean;

const SECOND: Duration = Duration::from_secs(1);
/// What the lab's publisher can send: its layers, their temporal layers, and their kbit/s.
const MAX_LAYERS: usize = 4;
const MAX_TEMPORAL_LAYERS: usize = 3;
const LAYER_RATES: (f64, f64) = (1.0, 100e3);

/// `None` if the flow has no time in which it was on.
pub(super) fn track(recording: &Recording<'_>, flow: &RecordedFlow) -> Option<Vec<String>> {
    let (_, last) = flow.settings.last()?;
    let kind = match last.ssrc {
        None => "data",
        Some(_) if last.audio => "audio",
        Some(_) => "video",
    };
    let mut lines = vec![
        "\n[[track]]".to_owned(),
        format!("name = \"{} #{}\"", name(last), last.id),
        format!("kind = {kind:?}"),
    ];
    let mut weights: Vec<_> =
        flow.settings.iter().map(|(at, it)| (at.as_secs(), it.weight)).collect();
    weights[0].0 = 0;
    // Of the changes within one second, the last holds.
    weights.dedup_by(|next, kept| {
        kept.1 = if next.0 == kept.0 { next.1 } else { kept.1 };
        next.1 == kept.1
    });
    let steps = weights.iter().map(|(at, it)| format!("[\"{at}s\", \"{it}\"]"));
    lines.push(format!("priority = {}", list(steps)));
    for (key, rate) in [("min", last.min), ("max", last.max)] {
        lines.extend(rate.map(|rate| format!("{key} = {}", kbit(rate as f64))));
    }
    lines.extend(
        last.deadline.map(|it| format!("deadline = {}", seconds(Duration::from_nanos(it)))),
    );
    lines.extend(last.algorithm.map(|name| format!("controller = {:?}", controller(name))));

    let mut pauses = pauses(recording, flow, last.id);
    let stop = pauses.pop_if(|it| it.end >= recording.length).map(|it| it.start);
    let start = pauses.first().is_some_and(|it| it.start.is_zero()).then(|| pauses.remove(0).end);
    for (key, time) in [("start", start), ("stop", stop)] {
        lines.extend(time.map(|time| format!("{key} = {}", seconds(time))));
    }
    lines.extend(spans("pause", pauses));
    if kind != "data" {
        lines.extend(layers(flow).unwrap_or_else(|| source(recording, flow, last)));
    }
    lines.extend(frame_rate(flow).filter(|_| kind == "video"));
    let on = stop.unwrap_or(recording.length).saturating_sub(start.unwrap_or_default());
    (on > Duration::from_millis(10)).then_some(lines)
}

/// The decisions within a span of time, each with what it gave the flow if the flow was there.
fn decided<'a>(
    recording: &'a Recording<'_>,
    id: u64,
    span: &Range<Duration>,
) -> impl Iterator<Item = (&'a Decision, Option<&'a FlowDecision>)> + Clone + use<'a> {
    let before = |time| recording.decisions.partition_point(|&(at, _)| at < time);
    let within = recording.decisions[before(span.start)..before(span.end)].iter();
    within.map(move |(_, it)| (it, it.flows.iter().find(|flow| flow.id == id)))
}

/// Joins the spans that touch or overlap.
fn merged(spans: impl Iterator<Item = Range<Duration>>) -> Vec<Range<Duration>> {
    let mut spans: Vec<_> = spans.collect();
    spans.sort_unstable_by_key(|span| span.start);
    spans.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        kept.end = if touches { kept.end.max(next.end) } else { kept.end };
        touches
    });
    spans
}

/// When the application had paused the flow, or wrote nothing though it was free to.
fn pauses(recording: &Recording<'_>, flow: &RecordedFlow, id: u64) -> Vec<Range<Duration>> {
    let ends = flow.settings.iter().skip(1).map(|&(at, _)| at).chain([recording.length]);
    let paused = flow.settings.iter().zip(ends).filter(|((_, it), _)| it.paused);

    let written = || flow.written.iter().map(|&(second, _)| second);
    let from = [Duration::ZERO].into_iter().chain(written().map(|second| second + SECOND));
    let silences = from.zip(written().chain([recording.length])).map(|(from, to)| from..to);
    let is_own_choice = |silence: &Range<Duration>| {
        let all = decided(recording, id, silence);
        let held_back = all.clone().filter(|&(decision, flow)| {
            let no_path = matches!(decision.state, State::NoFeedback | State::Stopped);
            flow.is_some_and(|flow| no_path || flow.state == FlowState::Suspended)
        });
        let unrecorded = recording.gaps.partition_point(|&gap| gap + SECOND < silence.start);
        held_back.count() * 2 <= all.count()
            && recording.gaps.get(unrecorded).is_none_or(|&gap| gap >= silence.end)
    };
    let silences = silences.filter(|it| !it.is_empty()).filter(is_own_choice);
    merged(paused.map(|(&(from, _), to)| from..to).chain(silences))
}

/// The frames of a busy second, since frames may have been skipped in the others.
fn frame_rate(flow: &RecordedFlow) -> Option<String> {
    let mut counts = flow.frames.clone();
    counts.sort_unstable();
    let busy = *counts.get(counts.len() * 3 / 4)?;
    // With temporal layers, the forwarder may never have written every frame.
    let mut layers = flow.counted.iter().flat_map(|(_, sums)| sums);
    (busy > 0 && layers.all(|sums| sums[1] == 0))
        .then(|| format!("frame_rate = \"{}fps\"", busy.min(120)))
}

/// The layers of a forwarded track, at the rates that were counted, or else declared.
fn layers(flow: &RecordedFlow) -> Option<Vec<String>> {
    let (_, settings) = flow.settings.iter().rfind(|(_, it)| !it.audio && !it.layers.is_empty())?;
    let counted = |layer: usize, temporal: Range<usize>| {
        let rates = flow.counted.windows(2).filter_map(|pair| {
            let [(from, before), (to, after)] = pair else { return None };
            let (before, after) = (before.get(layer)?, after.get(layer)?);
            let bytes = temporal.clone().map(|at| after[at].saturating_sub(before[at]) as f64);
            Some(bytes.sum::<f64>() * 8.0 / (*to - *from).as_secs_f64())
        });
        median(rates.filter(|&rate| rate > 0.0).collect())
    };
    let highest = settings.highest_step.map_or(usize::MAX, |(layer, _)| layer as usize);
    let allowed = settings.layers.iter().enumerate().filter(|&(layer, _)| layer <= highest);
    let rates = allowed.filter_map(|(layer, declared)| {
        let rate = counted(layer, 0..4).or(declared.map(|rate| rate as f64))?;
        Some((rate / 1e3).round().clamp(LAYER_RATES.0, LAYER_RATES.1) * 1e3)
    });
    let mut rates: Vec<_> = rates.collect();
    rates.sort_unstable_by(f64::total_cmp);
    rates.dedup();
    let top = rates.pop()?;
    let rates = rates.into_iter().take(MAX_LAYERS - 1).chain([top]);
    let has = |&temporal: &usize| {
        (0..settings.layers.len()).any(|layer| counted(layer, temporal..temporal + 1).is_some())
    };
    let temporal = 1 + (1..MAX_TEMPORAL_LAYERS).filter(has).count();
    Some(vec![
        format!("layers = {}", list(rates.map(kbit))),
        format!("temporal_layers = {temporal}"),
    ])
}

/// The kind of source, from what it wrote in each second beside its highest target then.
fn source(recording: &Recording<'_>, flow: &RecordedFlow, settings: &FlowSettings) -> Vec<String> {
    let with_target = flow.written.iter().filter_map(|&(second, size)| {
        let decided = decided(recording, settings.id, &(second..second + SECOND));
        let target = decided.filter_map(|(_, flow)| Some(flow?.target)).max()?;
        Some((second, size.as_bits_f64(), target as f64))
    });
    let all: Vec<_> = with_target.collect();
    let rates: Vec<_> = flow.written.iter().map(|(_, size)| size.as_bits_f64()).collect();
    let most = rates.iter().copied().fold(1e3, f64::max);
    let often = |test: &dyn Fn(f64, f64) -> bool, part: f64| {
        all.iter().filter(|it| test(it.1, it.2)).count() as f64 > part * all.len() as f64
    };
    let is_still = |written: f64, target: f64| written < (most / 5.0).min(target / 2.0);
    let source = |name: &str, rate| vec![format!("source = {name:?}\nrate = {}", kbit(rate))];

    if !settings.audio && often(&is_still, 0.2) {
        let moving = all.iter().filter(|it| !is_still(it.1, it.2)).map(|it| it.0..it.0 + SECOND);
        source("screen", most).into_iter().chain(spans("motion", merged(moving))).collect()
    } else if often(&|written, target| written > 1.5 * target, 0.1) {
        source("fixed", mean(&rates).max(1e3))
    } else if settings.audio || often(&|written, target| written < 0.7 * target, 0.25) {
        source("even", most)
    } else {
        Vec::new()
    }
}
