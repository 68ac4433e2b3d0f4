//! Applications, receivers and processes that misbehave towards the pacer.

use std::collections::BTreeMap;

use fse_interceptor::{Bitrate, Builder, DataSize, FlowConfig};
use rtc::rtcp::payload_feedbacks::full_intra_request::{FirEntry, FullIntraRequest};
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use rtc::rtcp::transport_feedbacks::transport_layer_nack::{
    TransportLayerNack, nack_pairs_from_sequence_numbers,
};

use integration_tests::rig::{AUDIO, OTHER, Reports, Rig, Source, VIDEO, link, secs};

fn two_videos_and_audio() -> Rig {
    let mut rig = Rig::new(link(2000));
    for ssrc in [VIDEO, OTHER, AUDIO] {
        rig.add(ssrc, FlowConfig::new());
    }
    rig.run(10.0);
    rig
}

#[track_caller]
fn assert_audio_never_waited(rig: &Rig, seconds: f64) {
    let times: Vec<_> = rig.recent(AUDIO..AUDIO + 1, seconds).map(|sent| sent.at).collect();
    assert_eq!(times.len(), (seconds * 50.0) as usize);
    assert!(times.iter().all(|at| at.as_millis() % 20 == 0), "{times:?}");
}

#[test]
fn a_flow_that_sends_three_times_its_share_harms_only_itself() {
    let mut rig = two_videos_and_audio();
    rig.track(VIDEO).source = Source::Fixed(2800);
    let overflows = rig.run_until(30.0, |rig| {
        let flow = rig.control.stats().flows.swap_remove(0);
        flow.pacer_delay > secs(1.2) || flow.queued > DataSize::bytes(450_000)
    });
    let stats = rig.control.stats();
    assert!(
        !overflows && stats.flows[0].dropped_packets > 1000 && stats.flows[1].dropped_packets == 0,
        "{stats:?}"
    );
    let (other, both) = (rig.kbps(OTHER, 25.0), rig.kbps(OTHER, 25.0) + rig.kbps(VIDEO, 25.0));
    assert!(both > 1900 && other * 200 > both * 95, "{other} of {both}");
    assert_audio_never_waited(&rig, 25.0);

    let mut frames = BTreeMap::new();
    rig.recent(VIDEO..VIDEO + 1, 25.0)
        .for_each(|sent| *frames.entry(sent.header.timestamp).or_insert(0) += sent.payload_len);
    let sizes: Vec<_> = frames.into_values().collect();
    assert!(
        sizes[1..sizes.len() - 1].iter().all(|&size| size == 11_667),
        "a frame was cut: {sizes:?}"
    );

    assert!(
        rig.track(VIDEO).flow.take_key_frame_request()
            && !rig.track(OTHER).flow.take_key_frame_request()
    );
    let asked = |message: &Vec<integration_tests::rig::Rtcp>| {
        message[0].as_any().downcast_ref::<PictureLossIndication>().map(|pli| pli.media_ssrc)
    };
    assert!(
        (10..60).contains(&rig.delivered.len())
            && rig.delivered.iter().all(|message| asked(message) == Some(VIDEO))
    );
}

#[test]
fn a_flow_that_triples_its_target_is_told_less_until_it_fits() {
    let mut rig = two_videos_and_audio();
    rig.track(VIDEO).source = Source::Times(3.0);
    assert!(!rig.run_until(30.0, |rig| rig.control.stats().flows[0].pacer_delay > secs(1.2)));
    let (other, own) = (rig.kbps(OTHER, 25.0), rig.kbps(VIDEO, 25.0));
    assert!(other > 920 && own < 1030, "{other} {own}");
}

#[test]
fn a_frame_larger_than_the_queue_is_dropped_whole() {
    let mut rig = two_videos_and_audio();
    rig.write_frame(VIDEO, 6_000_000);
    rig.run(0.3);
    let flow = rig.control.stats().flows.swap_remove(0);
    assert!(flow.queued < DataSize::bytes(20_000) && flow.dropped_packets > 5000, "{flow:?}");
}

#[test]
fn audio_does_not_wait_behind_a_key_frame() {
    let mut rig = two_videos_and_audio();
    rig.write_frame(VIDEO, 200_000);
    let timestamp = rig.track(VIDEO).header.timestamp;
    rig.run(3.0);
    assert_audio_never_waited(&rig, 3.0);
    let frame = rig.recent(VIDEO..VIDEO + 1, 3.0).filter(|sent| sent.header.timestamp == timestamp);
    assert_eq!(frame.map(|sent| sent.payload_len).sum::<usize>(), 200_000);
}

#[test]
fn repairs_stay_within_the_share_and_once_per_round_trip() {
    let mut rig = two_videos_and_audio();
    for _ in 0..2000 {
        let newest = rig.track(VIDEO).header.sequence_number;
        let lost: Vec<_> = (newest - 20..=newest).collect();
        rig.inject(Box::new(TransportLayerNack {
            sender_ssrc: 1,
            media_ssrc: VIDEO,
            nacks: nack_pairs_from_sequence_numbers(&lost),
        }));
        rig.run(0.01);
    }
    let (media, repairs) = (rig.kbps(VIDEO, 15.0), rig.kbps(VIDEO + 1, 15.0));
    assert!(
        repairs > 100 && media > 400 && media + repairs < 1030 && rig.kbps(OTHER, 15.0) > 920,
        "{media} {repairs}"
    );
    let mut last = BTreeMap::new();
    for sent in rig.recent(VIDEO + 1..VIDEO + 2, 20.0).filter(|sent| sent.payload_len > 0) {
        assert!(
            last.insert(sent.lead, sent.at).is_none_or(|before| sent.at - before >= secs(0.05))
        );
    }
}

#[test]
fn a_connection_with_nothing_to_send_wakes_twice_a_second() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    rig.track(VIDEO).flow.set_paused(true).unwrap();
    rig.run(5.0);
    let before = rig.wakeups;
    rig.run(10.0);
    assert!(
        rig.wakeups - before <= 20 && rig.recent(0..100, 14.0).count() == 0,
        "{}",
        rig.wakeups - before
    );
}

#[test]
fn probes_that_are_never_acknowledged_expire() {
    let mut rig = Rig::new(link(2000).outage(secs(0.0)..secs(8.0)));
    rig.add(VIDEO, FlowConfig::new());
    rig.run(8.0);
    assert!(rig.control.stats().padding < DataSize::bytes(20_000));
    assert!(rig.run_until(8.0, |rig| rig.kbps(VIDEO, 0.5) > 1700), "{:?}", rig.control.stats());
}

#[test]
fn a_probe_smaller_than_a_packet_is_rounded_up() {
    // Six times this rate is under 200 bytes in the time that a probe takes.
    let mut rig =
        Rig::with(Builder::new().start_rate(Bitrate::kbps(10)), link(2000), Reports::Twcc);
    rig.add(VIDEO, FlowConfig::new().min(Bitrate::kbps(5)));
    rig.run(0.3);
    assert!(
        rig.recent(VIDEO + 1..VIDEO + 2, 0.3)
            .next()
            .is_some_and(|sent| sent.size >= DataSize::bytes(200))
    );
    assert!(rig.run_until(3.0, |rig| rig.estimate_kbps() > 1700));
}

#[test]
fn no_burst_follows_a_stall() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    rig.now += secs(2.0);
    (0..20).for_each(|_| rig.write_frame(VIDEO, 8000));
    rig.run(0.05);
    assert!(rig.kbps(VIDEO, 0.05) < 2900, "{}", rig.kbps(VIDEO, 0.05));
    // The rig stalls the receiver too, so the sender first sees two seconds of delay.
    assert!(rig.run_until(10.0, |rig| rig.kbps(VIDEO, 1.0) > 1800), "{:?}", rig.control.stats());
}

#[test]
fn a_fir_for_two_tracks_reaches_the_application_as_two() {
    let mut rig = two_videos_and_audio();
    let fir = [VIDEO, OTHER].map(|ssrc| FirEntry { ssrc, sequence_number: 1 }).to_vec();
    rig.inject(Box::new(FullIntraRequest { fir, ..Default::default() }));
    rig.run(0.01);
    let tracks: Vec<_> =
        rig.delivered.iter().map(|message| message[0].destination_ssrc()).collect();
    assert_eq!(tracks, [[VIDEO], [OTHER]]);
}
