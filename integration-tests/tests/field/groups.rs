//! Connections that join and leave a group while they run.

use std::io;
use std::time::Duration;

use fse_interceptor::unstable::{Recording, Rerun};
use fse_interceptor::{Bitrate, Builder, Flow, FlowConfig, Group, Limit, Priority};
use rtc::sansio::Protocol;

use integration_tests::rig::{Reports, Rig, Source, VIDEO, link, secs};

fn run(rigs: &mut [Rig], seconds: u32) {
    for _ in 0..seconds * 100 {
        rigs.iter_mut().for_each(|rig| rig.run(0.01));
    }
}

#[test]
fn a_member_that_leaves_takes_nothing_from_those_who_stay() {
    for goes_silent in [false, true] {
        let group = Group::new();
        let mut rigs = [Priority::High, Priority::Low, Priority::Low].map(|priority| {
            let mut rig = Rig::with(Builder::new().group(&group), link(2000), Reports::Twcc);
            rig.add(VIDEO, FlowConfig::new().priority(priority));
            rig
        });
        run(&mut rigs, 10);
        if goes_silent {
            rigs[0].tamper = Box::new(|_, _| Vec::new());
        }
        run(&mut rigs, 10);
        let staying =
            |rigs: &[Rig]| rigs[1].control.stats().estimate + rigs[2].control.stats().estimate;
        let before = staying(&rigs);

        rigs[0].control.set_group(None).unwrap();
        rigs.iter_mut().for_each(|rig| rig.run(0.1));
        let connections = rigs[1].control.stats().group.unwrap().connections;
        assert_eq!((connections, rigs[0].control.stats().group), (2, None));
        assert!((staying(&rigs) / before - 1.0).abs() < 0.1, "{before} {}", staying(&rigs));
    }
}

/// A member with a thin track.
fn member(group: &Group) -> Rig {
    let mut rig = Rig::with(Builder::new().group(group), link(2000), Reports::Twcc);
    rig.add(VIDEO, FlowConfig::new().max(Bitrate::kbps(30)));
    rig
}

/// 128 members, and one more that has found no room.
fn full_group() -> Vec<Rig> {
    let group = Group::new();
    let mut rigs: Vec<_> = (0..=128).map(|_| member(&group)).collect();
    let warnings = crate::log::warnings("the group is full", || run(&mut rigs, 1));
    assert!(warnings.len() == 1 && rigs[128].control.stats().group.is_none(), "{warnings:?}");
    rigs
}

#[test]
fn a_connection_joins_a_full_group_once_there_is_room() {
    let mut rigs = full_group().split_off(127);
    run(&mut rigs, 1);
    assert_eq!(rigs[1].control.stats().group.map(|group| group.connections), Some(2));
}

#[test]
fn a_connection_that_was_never_closed_gives_up_its_place_and_its_thread() {
    let mut rigs = full_group();
    let writer = rigs[0].control.record_to(io::sink()).unwrap();
    rigs[0].track(VIDEO).source = Source::Fixed(0);
    rigs[0].tamper = Box::new(|_, _| Vec::new());
    // Only these two are run, so the others keep their places.
    rigs.swap(1, 128);
    run(&mut rigs[..2], 55);
    assert!(!writer.is_finished() && rigs[1].control.stats().group.is_none());
    run(&mut rigs[..2], 10);
    writer.join().unwrap().unwrap();

    // The newcomer has its place, and it finds the group full when it sends again.
    rigs[0].track(VIDEO).source = Source::Times(1.0);
    let warnings = crate::log::warnings("the group is full", || run(&mut rigs[..2], 1));
    assert!(warnings.len() == 1 && rigs[0].kbps(VIDEO, 0.5) > 30, "{warnings:?}");
}

#[test]
fn a_connection_with_only_data_is_paced_seen_and_recorded_until_no_member_measures() {
    let group = Group::new();
    let mut rigs =
        [(); 2].map(|()| Rig::with(Builder::new().group(&group), link(2000), Reports::Twcc));
    let camera = rigs[0].add(VIDEO, FlowConfig::new().priority(Priority::High));
    rigs[1].control.record(Duration::MAX);
    let upload = rigs[1].control.external_flow(FlowConfig::new()).unwrap();
    // The stack's first timer.
    let start = rigs[1].instant();
    rigs[1].sender.handle_timeout(start).unwrap();
    let send = |rigs: &mut [Rig], seconds: u32| {
        for _ in 0..seconds * 200 {
            let payload = upload.target().min(Bitrate::mbps(2)) * secs(0.005);
            upload.count(payload);
            // It crosses the camera's link, whose receiver knows nothing of this SSRC.
            let header = rtc::rtp::Header { ssrc: 999, ..Default::default() };
            let now = rigs[0].now;
            rigs[0].forward.send(
                now,
                payload * 1.09,
                rtc::rtp::Packet { header, ..Default::default() },
            );
            rigs.iter_mut().for_each(|rig| rig.run(0.005));
        }
        rigs[1].control.stats()
    };
    let stats = send(&mut rigs, 10);
    let share = stats.external_flow(upload.id()).unwrap().share.as_bps();
    assert!(
        (360_000..440_000).contains(&share) && stats.limited_by != Limit::Unmeasured,
        "{stats:?}"
    );
    assert_eq!(stats.group.map(|group| group.connections), Some(2));

    camera.set_paused(true).unwrap();
    let stats = send(&mut rigs, 2);
    assert!(
        stats.limited_by == Limit::Unmeasured && upload.target() > Bitrate::mbps(4),
        "{stats:?}"
    );
    rigs[1].sender.close().unwrap();
    let file = rigs[1].control.recording().unwrap();
    let recording = Recording::open(&file).unwrap();
    assert!(recording.decisions.len() > 40);
    assert_eq!(recording.rerun(), Rerun::Same(recording.decisions.len()));
}

/// A greedy member on 4 Mbit/s, and a second one with these settings.
fn beside_a_greedy_member(builder: Builder, config: FlowConfig) -> ([Rig; 2], Flow) {
    let group = Group::new();
    let mut rigs =
        [Builder::new(), builder].map(|it| Rig::with(it.group(&group), link(4000), Reports::Twcc));
    rigs[0].add(VIDEO, FlowConfig::new());
    let flow = rigs[1].add(VIDEO, config);
    run(&mut rigs, 10);
    (rigs, flow)
}

#[test]
fn a_member_that_has_long_been_idle_stays_out_and_can_start_again() {
    for pauses in [false, true] {
        let (mut rigs, flow) = beside_a_greedy_member(Builder::new(), FlowConfig::new());
        flow.set_paused(pauses).unwrap();
        rigs[1].track(VIDEO).source = Source::Fixed(0);
        run(&mut rigs, 65);
        for _ in 0..5 {
            run(&mut rigs, 1);
            assert!(!flow.is_suspended() && rigs[0].control.stats().group.is_none());
        }
        flow.set_paused(false).unwrap();
        rigs[1].track(VIDEO).source = Source::Times(1.0);
        run(&mut rigs, 1);
        assert!(rigs[1].kbps(VIDEO, 0.5) > 200, "{:?}", rigs[1].control.stats());
    }
}

#[test]
fn a_member_keeps_to_its_own_maximum_rate() {
    let builder = Builder::new().max_rate(Bitrate::kbps(500));
    let (mut rigs, flow) =
        beside_a_greedy_member(builder, FlowConfig::new().max(Bitrate::kbps(400)));
    // A member that has paused is in step.
    flow.set_paused(true).unwrap();
    run(&mut rigs, 3);
    flow.set_paused(false).unwrap();
    rigs[1].track(VIDEO).source = Source::Fixed(2000);
    run(&mut rigs, 3);
    assert!((300..=510).contains(&rigs[1].kbps(VIDEO, 3.0)), "{}", rigs[1].kbps(VIDEO, 3.0));
}
