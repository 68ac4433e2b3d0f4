//! Writes a scenario whose link and tracks are like those of a recording.
//!
//! A sender sees the link's capacity only while it has a queue. At other times the scenario has the
//! most that the sender knew the link to carry, so other traffic shows as lower capacity.

mod tracks;
mod values;

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fse_interceptor::State;
use fse_interceptor::unstable::{CouplingName, Decision, RecordedFlow, Recording};

use super::steps::Steps;
use crate::Scenario;
use crate::cli::output::SCENARIO;
use crate::cli::report::mean;
use crate::scenario::MAX_MEGABYTES;
use tracks::track;
use values::{controller, kbit, median, seconds, spans};

/// In microseconds, beyond the jitter: a queue that shows the link to be full.
const FULL_QUEUE: u32 = 12_000;
/// The capacity takes a new step once it is this far from the last.
const STEP_CHANGE: f64 = 0.12;
/// In bit/s.
const MIN_CAPACITY: f64 = 20e3;
/// A running engine decides more often than this.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

fn is_full(decision: &Decision) -> bool {
    decision.queue_us > FULL_QUEUE.saturating_add(decision.jitter_us)
}

pub(super) fn approximate(recording: &Recording<'_>, steps: &Steps<'_>) -> Result<String> {
    let (settings, length) = (&recording.settings, recording.length);
    ensure!(length >= Duration::from_secs(1), "{length:?} is too short to make a scenario of");
    let coupling = match settings.coupling {
        CouplingName::Custom | CouplingName::Active => "active",
        CouplingName::Off => "off",
        CouplingName::Conservative => "conservative",
        CouplingName::Passive => "passive",
    };
    let mut lines = vec![
        SCENARIO.start.to_owned(),
        format!("duration = {}", seconds(length)),
        format!("controller = {:?}", controller(settings.algorithm)),
        format!("coupling = {coupling:?}"),
    ];
    lines.extend(link(recording, steps)?);
    lines.extend(connection(recording));
    let flows = recording.flows.values().filter(|flow| !flow.written.is_empty());
    // A connection of the lab has one data track at most.
    let is_track = |flow: &&RecordedFlow| flow.settings.iter().any(|(_, it)| it.ssrc.is_some());
    let flows = flows.clone().filter(is_track).chain(flows.clone().find(|it| !is_track(it)));
    lines.extend(flows.filter_map(|flow| track(recording, flow)).flatten());
    let text = lines.join("\n") + "\n";
    ensure!(
        text.len() as u64 <= MAX_MEGABYTES * 1_000_000,
        "the scenario would be over {MAX_MEGABYTES} MB: replay the recording's start, by `head -c`"
    );
    text.parse::<Scenario>().context("the recording makes no valid scenario")?;
    Ok(text)
}

fn link(recording: &Recording<'_>, steps: &Steps<'_>) -> Result<Vec<String>> {
    let live = || {
        let all = recording.decisions.iter().map(|(_, decision)| decision);
        all.filter(|it| it.rtt_us.is_some() && it.state != State::NoFeedback)
    };
    let base = live().filter_map(|it| Some(f64::from(it.rtt_us?.saturating_sub(it.queue_us))));
    let rtt = median(base.collect())
        .context("the recording has no transport feedback, so it says nothing of the path")?;
    let jitter = median(live().map(|it| it.jitter_us.into()).collect()).unwrap_or(0.0);
    // Loss lasts a second in the figures, so the loss of a full queue is in a minority of them.
    let calm: Vec<_> =
        live().filter(|it| !is_full(it)).map(|it| f64::from(it.loss) / 1e4).collect();
    let loss = median(calm.clone()).filter(|&it| it > 0.0).map_or(0.0, |_| mean(&calm).min(0.5));
    let longest = live().map(|it| it.queue_us).max().unwrap_or(0) / 1000;
    let overflowed = live().any(|it| is_full(it) && f64::from(it.loss) / 1e4 > 2.0 * loss + 0.02);
    let queue = if overflowed { longest } else { longest.max(300) };

    let mut lines = vec!["\n[link]".to_owned(), "capacity = [".to_owned()];
    let capacities = capacities(steps, loss).into_iter();
    lines.extend(capacities.map(|(at, bps)| format!("    [{}, {}],", seconds(at), kbit(bps))));
    lines.push("]".to_owned());
    lines.push(format!("delay = \"{:.1}ms\"", (rtt - jitter / 2.0).max(0.0) / 2e3));
    lines.push(format!("queue = \"{queue}ms\""));
    lines.extend((jitter > 2e3).then(|| format!("jitter = \"{:.1}ms\"", jitter / 1e3)));
    lines.extend((loss > 0.0).then(|| format!("loss = \"{:.2}%\"", (loss * 100.0).min(100.0))));
    if live().any(|it| it.marked > 0) {
        let aqm = if recording.settings.l4s { "dualpi2" } else { "codel" };
        lines.push(format!("aqm = {aqm:?}\necn = true"));
    }
    lines.extend(spans("outage", outages(recording)));
    Ok(lines)
}

/// The times at which the capacity changes, and its value from each on. `loss` is random loss, which
/// comes after the bottleneck.
fn capacities(steps: &Steps<'_>, loss: f64) -> Vec<(Duration, f64)> {
    let mut runs: Vec<(Duration, Vec<f64>)> = Vec::new();
    for (step, decisions) in (0..).zip(&steps.decisions) {
        let decisions = decisions.iter().map(|(_, decision)| decision);
        let known = decisions.filter(|it| it.rtt_us.is_some() && it.state != State::NoFeedback);
        let carried = known.map(|it| match it.delivery_rate as f64 / (1.0 - loss) {
            delivered if is_full(it) => delivered.min(it.estimate as f64 * 1.25),
            delivered => delivered.max(it.estimate as f64),
        });
        let Some(rate) = median(carried.collect()).map(|it| it.max(MIN_CAPACITY)) else { continue };
        match runs.last_mut() {
            Some((_, run)) if (rate / run[0] - 1.0).abs() < STEP_CHANGE => run.push(rate),
            Some(_) => runs.push((steps.length * step, vec![rate])),
            None => runs.push((Duration::ZERO, vec![rate])),
        }
    }
    runs.into_iter().filter_map(|(at, run)| Some((at, median(run)?))).collect()
}

/// The spans from the last report before each silence until the first after it. A sender that was
/// itself stopped hears nothing either, but it also decides nothing.
fn outages(recording: &Recording<'_>) -> Vec<Range<Duration>> {
    let heard: Vec<_> = recording.decisions.chunk_by(|a, b| a.1.reports == b.1.reports).collect();
    let silences = heard.iter().enumerate().filter(|(_, run)| {
        run.iter().any(|(_, it)| it.state == State::NoFeedback && it.reports > 0)
            && run.windows(2).all(|pair| pair[1].0 - pair[0].0 < LONGEST_WAIT)
    });
    let end = |at: usize| heard.get(at + 1).map_or(recording.length, |next| next[0].0);
    silences.map(|(at, run)| run[0].0..end(at)).collect()
}

fn connection(recording: &Recording<'_>) -> Vec<String> {
    let [twcc, rfc8888] = recording.reports;
    // One that starts later starts at the rate that it had reached.
    let first = recording.decisions.first().filter(|_| !recording.from_start);
    let start = first.map_or(recording.settings.start_rate, |(_, it)| it.estimate).max(10_000);
    let mut lines =
        vec!["\n[[connection]]".to_owned(), format!("start_rate = {}", kbit(start as f64))];
    if rfc8888 > 0 && (recording.settings.ecn || rfc8888 >= twcc) {
        lines.push(format!("feedback = \"rfc8888\"\nl4s = {}", recording.settings.l4s));
    }
    let heard = recording.decisions.chunk_by(|a, b| a.1.reports == b.1.reports);
    let times: Vec<_> = heard.map(|run| run[0].0.as_secs_f64()).collect();
    if let Some(gap) = median(times.windows(2).map(|pair| pair[1] - pair[0]).collect()) {
        lines.push(format!("feedback_interval = \"{:.0}ms\"", (gap * 1e3).clamp(1.0, 1e4)));
    }
    lines
}
