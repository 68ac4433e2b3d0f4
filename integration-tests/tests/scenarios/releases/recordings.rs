//! Flight recordings. Today's engine need not make the decisions that they hold.

use std::collections::BTreeMap;
use std::fmt::Write;

use fse_interceptor::unstable::{Decision, FlowDecision, Recording};

use super::samples;

type Figure<T> = (&'static str, fn(&T) -> u64);

/// What a recording holds, with each figure summed over its decisions.
fn summary(recording: &Recording<'_>) -> String {
    let Recording { settings, length, reports, .. } = recording;
    let figures: [Figure<Decision>; _] = [
        ("estimate", |it| it.estimate),
        ("delivery rate", |it| it.delivery_rate),
        ("rtt", |it| it.rtt_us.unwrap_or(0).into()),
        ("queue", |it| it.queue_us.into()),
        ("jitter", |it| it.jitter_us.into()),
        ("loss", |it| it.loss.into()),
        ("marked", |it| it.marked.into()),
    ];
    let of_flows: [Figure<FlowDecision>; _] = [
        ("share", |it| it.share),
        ("target", |it| it.target),
        ("layer", |it| it.layer.unwrap_or(0).into()),
        ("pacer delay", |it| it.pacer_delay_us.into()),
        ("sent", |it| it.sent_packets),
        ("repairs", |it| it.sent_repairs),
        ("dropped", |it| it.dropped_packets),
    ];
    let mut sums = BTreeMap::<String, u64>::new();
    let mut add = |name: String, value| *sums.entry(name).or_default() += value;
    for (_, decision) in &recording.decisions {
        add(format!("state {:?}", decision.state), 1);
        add(format!("limited by {}", decision.limited_by), 1);
        figures.iter().for_each(|(name, of)| add((*name).to_owned(), of(decision)));
        for flow in &decision.flows {
            add(format!("flows' state {:?}", flow.state), 1);
            of_flows.iter().for_each(|(name, of)| add(format!("flows' {name}"), of(flow)));
        }
    }
    let mut text = format!(
        "{length:?}, {reports:?} reports, {:?} coupled {:?} from {} bit/s, L4S {}\n",
        settings.algorithm, settings.coupling, settings.start_rate, settings.l4s
    );
    for (id, flow) in &recording.flows {
        let written: u64 = flow.written.iter().map(|(_, size)| size.as_bytes()).sum();
        writeln!(text, "flow {id} wrote {written} bytes").unwrap();
        for (at, it) in &flow.settings {
            let limits = (it.min, it.max, it.deadline, it.paused);
            writeln!(text, "  {at:?}: {} {limits:?} {:?} {:?}", it.weight, it.algorithm, it.layers)
                .unwrap();
        }
    }
    sums.iter().for_each(|(name, sum)| writeln!(text, "{name}: {sum}").unwrap());
    text
}

#[test]
fn stored_recordings_open_whole_and_hold_what_their_release_read() {
    for sample in samples("fse") {
        let (place, file) = (sample.display(), std::fs::read(&sample).unwrap());
        let recording = Recording::open(&file).unwrap_or_else(|error| panic!("{place}: {error}"));
        assert!(recording.from_start && !recording.cut_short, "{place}");
        assert!(recording.gaps.is_empty(), "{place}");
        assert!(integration_tests::any_recording::check(&file), "{place} is not drawn");
        let (read, stored) = (summary(&recording), sample.with_extension("txt"));
        // `releases/store.sh` sets this while the reader is still that of the release.
        if std::env::var_os("FSE_STORE_RELEASE").is_some() && !stored.exists() {
            std::fs::write(&stored, &read).unwrap();
        }
        assert_eq!(read, std::fs::read_to_string(stored).unwrap(), "{place}");
    }
}
