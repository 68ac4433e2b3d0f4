//! The flight recorder.

use std::io::{self, Write};
use std::sync::mpsc;
use std::time::Duration;

use fse_interceptor::unstable::{Recording, Rerun};
use fse_interceptor::{
    Bitrate, Builder, DataSize, FlowConfig, Group, Layers, Priority, State, fse_core,
};
use fse_net::link::LinkConfig;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtc::interceptor::{FlexFec03SendBuilder, Registry, Slot};
use rtc::rtcp::receiver_report::ReceiverReport;
use rtc::rtp;

use integration_tests::rig::{
    AUDIO, MID, OTHER, RID, Reports, Rig, Source, VIDEO, link, secs, stream, tamper,
};

/// Of a connection with two tracks, an external flow and a group, made when format 1 was new.
const FORMAT_1: &[u8] = include_bytes!("format-1.fse");

fn recorded(builder: Builder, reports: Reports) -> Rig {
    let rig = Rig::with(builder, link(1500).loss(0.02).jitter(secs(0.004)), reports);
    rig.control.record(Duration::MAX);
    rig
}

fn close(mut rig: Rig) -> Vec<u8> {
    rig.sender.close().unwrap();
    rig.control.recording().unwrap()
}

#[track_caller]
fn assert_runs_again(file: &[u8]) {
    let recording = Recording::open(file).unwrap();
    assert!(recording.decisions.len() > 20 && !recording.cut_short);
    assert_eq!(recording.rerun(), Rerun::Same(recording.decisions.len()));
}

/// Two connections in a group, one of them recorded, with all that the engine reads from outside.
fn busy_call(seconds: u32) -> Vec<u8> {
    let group = Group::new();
    let mut other = Rig::with(Builder::new().group(&group), link(1500), Reports::Twcc);
    other.add(VIDEO, FlowConfig::new());
    let mut rig = recorded(Builder::new().group(&group), Reports::Twcc);
    let layers = Layers::measured(3).unwrap();
    rig.add(VIDEO, FlowConfig::new().priority(Priority::High).layers(layers.clone()));
    rig.track(VIDEO).source = Source::Layers([100, 300, 900], Some(layers));
    rig.add(AUDIO, FlowConfig::new());
    let upload = rig.control.external_flow(FlowConfig::new()).unwrap();
    for _ in 0..seconds * 100 {
        upload.count(upload.target() * secs(0.01));
        rig.run(0.01);
        other.run(0.01);
    }
    close(rig)
}

#[test]
fn the_engine_decides_the_same_again_with_layers_an_external_flow_and_a_group() {
    assert_runs_again(&busy_call(15));
}

#[test]
fn the_engine_decides_the_same_again_with_the_stacks_fec_and_named_encodings() {
    let registry = Registry::new().with(Slot::FecEncoder, FlexFec03SendBuilder::new().build());
    let mut rig = Rig::with_registry(registry, Builder::new(), link(900).loss(0.05), Reports::Twcc);
    rig.control.record(Duration::MAX);
    rig.fec = true;
    for (ssrc, mid, rid) in [(VIDEO, "0", "q"), (OTHER, "0", "f"), (100, "1", "q")] {
        rig.add(ssrc, FlowConfig::new());
        for (id, name) in [(MID, mid), (RID, rid)] {
            rig.track(ssrc).header.set_extension(id, name.into()).unwrap();
        }
    }
    rig.run(10.0);
    assert!(rig.control.stats().flows[0].protection > DataSize::ZERO);
    assert_runs_again(&close(rig));
}

#[test]
fn the_engine_decides_the_same_again_with_each_coupling_and_kind_of_feedback() {
    for (builder, reports) in [
        (Builder::new().coupling(fse_core::Conservative::new()), Reports::Rfc8888),
        (Builder::new().coupling(fse_core::Passive::new()), Reports::Twcc),
        (Builder::new().without_protection(), Reports::ReceiverReportsOnly),
    ] {
        let mut rig = recorded(builder, reports);
        rig.add(VIDEO, FlowConfig::new());
        rig.add(OTHER, FlowConfig::new());
        rig.run(8.0);
        assert_runs_again(&close(rig));
    }
}

#[test]
fn a_decision_that_the_engine_would_not_make_is_found() {
    let mut file = busy_call(3);
    // The start rate of 300 kbit/s, as a varint.
    let at = file.windows(3).position(|bytes| bytes == [0xE0, 0xA7, 0x12]).unwrap();
    file[at + 2] += 1;
    assert_eq!(Recording::open(&file).unwrap().rerun(), Rerun::Differs(Duration::ZERO));
}

#[test]
fn no_payload_and_no_extensions_value_is_recorded() {
    let files = [0x11, 0xEE].map(|byte| {
        let mut rig = recorded(Builder::new(), Reports::Twcc);
        (rig.rtx, rig.fec) = (false, true);
        // The stack sends these in a random order.
        rig.tamper = tamper(|_, _: ReceiverReport| Vec::new());
        rig.add(VIDEO, FlowConfig::new());
        rig.track(VIDEO).source = Source::Fixed(0);
        let mut header = rtp::Header { csrc: vec![byte.into()], ..rig.track(VIDEO).header.clone() };
        header.set_extension(3, vec![byte; 9].into()).unwrap();
        for number in 0..400 {
            (header.sequence_number, header.timestamp) = (number, u32::from(number) * 900);
            rig.write(rtp::Packet { header: header.clone(), payload: vec![byte; 700].into() });
            // The same numbers on other content are no retransmission.
            let mut other = header.clone();
            other.sequence_number = number.saturating_sub(20);
            other.timestamp = u32::from(other.sequence_number) * 900;
            rig.write(rtp::Packet { header: other, payload: vec![!byte; 700].into() });
            rig.run(0.01);
        }
        assert!(rig.control.stats().flows[0].sent_repairs > 0);
        close(rig)
    });
    assert!(files[0] == files[1], "the recording depends on what the packets hold");
    assert_runs_again(&files[0]);
}

#[test]
fn a_ring_keeps_its_last_seconds_and_the_settings_and_recording_changes_nothing() {
    let [(ring, with), (none, without)] = [true, false].map(|record| {
        let mut rig = Rig::new(link(1000));
        record.then(|| rig.control.record(secs(10.0)));
        rig.add(VIDEO, FlowConfig::new().max(Bitrate::mbps(3)));
        rig.run(40.0);
        (rig.control.recording(), rig.control.stats())
    });
    assert_eq!((none, with), (None, without));
    let ring = ring.unwrap();
    let recording = Recording::open(&ring).unwrap();
    assert!((secs(10.0)..secs(10.5)).contains(&recording.length) && ring.len() < 60_000);
    assert_eq!(recording.flows[&0].settings[0].1.max, Some(3_000_000));
    assert!(matches!(recording.rerun(), Rerun::Impossible(why) if why.contains("start")));
}

#[test]
fn a_recording_can_start_and_stop_in_the_middle_of_a_call() {
    let mut rig = Rig::settled(link(1000), Reports::Twcc);
    rig.control.record(Duration::MAX);
    rig.run(2.0);
    let file = rig.control.recording().unwrap();
    let recording = Recording::open(&file).unwrap();
    assert!(!recording.from_start && recording.flows.len() == 1 && recording.decisions.len() > 15);
    rig.control.stop_recording();
    rig.run(1.0);
    assert_eq!(rig.control.recording(), None);
}

/// Passes each write on when the test takes it, and fails once the test has stopped listening.
struct Disk(mpsc::SyncSender<Vec<u8>>);

impl Write for Disk {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes.to_vec()).map(|()| bytes.len()).map_err(|_| io::Error::other("disk full"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_writer_that_hangs_or_fails_holds_up_no_media() {
    for fails in [false, true] {
        let (mut rig, (disk, written)) = (Rig::new(link(1000)), mpsc::sync_channel(0));
        let writer = rig.control.record_to(Disk(disk)).unwrap();
        let written = Some(written).filter(|_| !fails);
        rig.add(VIDEO, FlowConfig::new());
        rig.run(10.0);
        rig.assert_holds(1000, 2.0);
        rig.sender.close().unwrap();
        written.inspect(|it| assert_runs_again(&it.iter().flatten().collect::<Vec<_>>()));
        let error = writer.join().unwrap().err().map(|error| error.to_string());
        assert_eq!(error.as_deref(), fails.then_some("disk full"));
    }
}

#[test]
fn a_writer_that_falls_far_behind_leaves_a_gap_and_not_a_growing_heap() {
    let (mut rig, (disk, written)) = (Rig::new(link(1000)), mpsc::sync_channel(0));
    rig.control.record_to(Disk(disk)).unwrap();
    rig.add(VIDEO, FlowConfig::new());
    rig.run(2.0);
    let mut file: Vec<u8> = written.iter().take(2).flatten().collect();
    // A packet with many extensions makes a large record.
    let mut header = rtp::Header { ssrc: 999, extension: true, ..Default::default() };
    header.extensions = vec![Default::default(); 32];
    for _ in 0..500_000 {
        rig.write(rtp::Packet { header: header.clone(), payload: Default::default() });
        rig.sender.poll_write();
    }
    rig.sender.unbind_local_stream(&stream(VIDEO, true, true));
    rig.sender.close().unwrap();
    file.extend(written.iter().flatten());
    let recording = Recording::open(&file).unwrap();
    assert!(file.len() < 33 << 20 && recording.gaps.len() == 1, "{}", file.len());
    assert!(matches!(recording.rerun(), Rerun::Same(1..)));
}

#[test]
fn a_file_opens_and_runs_up_to_wherever_it_is_cut() {
    let (file, mut decided) = (busy_call(1), 0);
    for len in (0..file.len()).step_by(7) {
        match Recording::open(&file[..len]) {
            Ok(recording) if recording.from_start => {
                let Rerun::Same(count) = recording.rerun() else { panic!("{len}") };
                assert!(recording.cut_short && count >= std::mem::replace(&mut decided, count));
            }
            Ok(_) => assert!(len < 50),
            Err(error) => assert!(len < 50 && error.to_string().contains("ends after"), "{error}"),
        }
    }
    assert!(decided > 10);
    let zeroed = [&file[..file.len() / 2], &[0; 4096]].concat();
    assert!(matches!(Recording::open(&zeroed).unwrap().rerun(), Rerun::Same(5..)));
}

#[test]
fn a_file_that_ends_in_zeros_opens_up_to_wherever_they_start() {
    let (whole, mut decided) = (Recording::open(FORMAT_1).unwrap(), 0);
    for len in 50..=FORMAT_1.len() {
        let file = [&FORMAT_1[..len], &[0; 512]].concat();
        let recording = Recording::open(&file).unwrap_or_else(|error| panic!("{len}: {error}"));
        assert!(whole.decisions.starts_with(&recording.decisions), "{len}");
        assert!(recording.gaps.is_empty() && recording.cut_short == (len < FORMAT_1.len()));
        let count = recording.decisions.len();
        assert!((decided..=decided + 1).contains(&count), "{len}: {count} after {decided}");
        decided = count;
    }
    assert_eq!(decided, whole.decisions.len());
}

/// The scenario that `fse-lab replay` makes of a call, and the results of running it.
fn scenario_of(rig: Rig) -> (String, fse_lab::Results) {
    let text = fse_lab::cli::replay::replay("call", &close(rig)).unwrap().scenario.unwrap();
    let results = text.parse::<fse_lab::Scenario>().unwrap().run().unwrap();
    (text, results)
}

fn recorded_video(link: LinkConfig, config: FlowConfig) -> Rig {
    let mut rig = Rig::new(link);
    rig.control.record(Duration::MAX);
    rig.add(VIDEO, config);
    rig
}

/// The times that a key of a scenario has, to the nearest second.
fn times(scenario: &str, key: &str) -> Vec<f64> {
    let lines = scenario.lines().filter_map(|line| line.strip_prefix(key));
    let times = lines.flat_map(|line| line.split('"')).filter_map(|it| it.strip_suffix('s'));
    times.map(|it| it.parse::<f64>().unwrap().round()).collect()
}

#[test]
fn the_scenario_of_a_screen_share_moves_when_it_did() {
    let mut rig = recorded_video(link(2000), FlowConfig::new());
    for (kbps, seconds) in [(30, 4.0), (5000, 4.0), (30, 6.0), (5000, 2.0), (30, 4.0)] {
        rig.track(VIDEO).source = Source::AtMost(kbps);
        rig.run(seconds);
    }
    let (text, results) = scenario_of(rig);
    assert_eq!(times(&text, "motion"), [4.0, 8.0, 14.0, 16.0], "{text}");
    assert!(results.tracks[0].frames_played_pct > Some(95.0), "{text}");
}

#[test]
fn the_scenario_of_a_slow_track_has_its_frame_rate() {
    let mut rig = recorded_video(link(2000), FlowConfig::new());
    rig.track(VIDEO).source = Source::Fixed(0);
    for _ in 0..25 {
        rig.write_frame(VIDEO, 5000);
        rig.run(0.2);
    }
    let (text, _) = scenario_of(rig);
    assert!(text.contains("frame_rate = \"5fps\""), "{text}");
}

#[test]
fn the_scenario_of_a_layered_track_has_its_layers_and_pauses() {
    let layers = Layers::measured(3).unwrap();
    let mut rig = recorded_video(link(600), FlowConfig::new().layers(layers.clone()));
    rig.track(VIDEO).source = Source::Layers([100, 300, 900], Some(layers));
    for (paused, seconds) in [(false, 6.0), (true, 3.0), (false, 6.0)] {
        rig.track(VIDEO).flow.set_paused(paused).unwrap();
        rig.run(seconds);
    }
    let (text, results) = scenario_of(rig);
    let layers = text.lines().find(|line| line.starts_with("layers")).unwrap();
    let kbps = layers.split('"').filter_map(|it| it.strip_suffix("kbit")?.parse::<f64>().ok());
    assert!(kbps.map(|it| (it / 50.0).round() * 50.0).eq([100.0, 300.0, 900.0]), "{text}");
    assert_eq!(times(&text, "pause"), [6.0, 9.0], "{text}");
    assert!(results.tracks[0].frames_played_pct > Some(95.0), "{text}");
}

#[test]
fn a_scenario_tells_a_stopped_sender_from_an_outage() {
    let mut stopped = recorded_video(link(500), FlowConfig::new());
    stopped.run(5.0);
    stopped.now += secs(30.0);
    stopped.run(5.0);
    let (text, _) = scenario_of(stopped);
    assert_eq!(
        [times(&text, "pause"), times(&text, "outage")],
        [vec![5.0, 35.0], vec![]],
        "{text}"
    );

    let mut cut_off = recorded_video(link(500).outage(secs(5.0)..secs(35.0)), FlowConfig::new());
    cut_off.track(VIDEO).source = Source::Budgeted;
    cut_off.run(45.0);
    let (text, _) = scenario_of(cut_off);
    assert!(times(&text, "pause").is_empty() && times(&text, "outage")[0] == 5.0, "{text}");
}

#[test]
fn a_scenario_tells_a_fixed_rate_from_an_encoders_ceiling() {
    for (source, kind) in [(Source::Fixed(900), "fixed"), (Source::AtMost(150), "even")] {
        let mut rig = recorded_video(link(500), FlowConfig::new());
        rig.track(VIDEO).source = source;
        rig.run(6.0);
        let (text, _) = scenario_of(rig);
        assert!(text.contains(&format!("source = {kind:?}")), "{text}");
    }
}

#[test]
fn format_1_still_opens_whole() {
    let recording = Recording::open(FORMAT_1).unwrap();
    let (_, last) = recording.decisions.last().unwrap();
    let weights: Vec<_> = recording.flows.values().map(|flow| flow.settings[0].1.weight).collect();
    assert_eq!(
        (weights, recording.length, recording.cut_short),
        (vec![8.0, 2.0, 2.0], secs(1.999), false)
    );
    assert_eq!(
        (last.state, last.limited_by.to_string(), last.estimate),
        (State::Steady, "near_capacity".into(), 3_363_455)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(9331), failure_persistence: None, max_shrink_iters: 60, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_file_gives_an_error_or_a_report_and_never_a_panic(
        edits in prop::collection::vec((0..FORMAT_1.len(), any::<u8>()), 1..4),
    ) {
        let mut file = FORMAT_1.to_vec();
        edits.iter().for_each(|&(at, byte)| file[at] = byte);
        let opened = integration_tests::any_recording::check(&file);
        prop_assert_eq!(opened, Recording::open(&file).is_ok());
    }
}
