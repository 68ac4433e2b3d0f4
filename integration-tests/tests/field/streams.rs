//! Streams as real sources make them: large key frames, low frame rates, pauses and restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc;

use fse_interceptor::{Bitrate, Builder, FlowConfig, FlowState, Layers, State};
use rtc::rtcp::receiver_report::ReceiverReport;
use rtc::rtcp::transport_feedbacks::transport_layer_nack::{NackPair, TransportLayerNack};
use rtc::rtp;

use integration_tests::rig::{AUDIO, OTHER, Reports, Rig, Sent, Source, VIDEO, link, secs, tamper};

/// A rig whose video track sends only the frames that the test writes.
fn by_hand(mut rig: Rig, config: FlowConfig) -> Rig {
    rig.add(VIDEO, config);
    rig.track(VIDEO).source = Source::Fixed(0);
    rig
}

fn media(rig: &Rig) -> impl Iterator<Item = &Sent> {
    rig.sent.iter().filter(|sent| sent.header.ssrc == VIDEO)
}

fn nack(packet_id: u16) -> Box<TransportLayerNack> {
    let nacks = vec![NackPair { packet_id, lost_packets: 0 }];
    Box::new(TransportLayerNack { sender_ssrc: 1, media_ssrc: VIDEO, nacks })
}

/// SRTP needs each number to follow the one before closely, and none to come twice.
#[track_caller]
fn assert_numbers_run_on(rig: &Rig) {
    let numbers: Vec<_> = media(rig).map(|sent| sent.header.sequence_number).collect();
    let jump = numbers.windows(2).find(|pair| !(1..=2).contains(&pair[1].wrapping_sub(pair[0])));
    assert_eq!(jump, None);
}

#[test]
fn a_slow_screens_rate_is_measured_right_and_its_pauses_are_no_silence() {
    for fps in [0.2, 1.0, 5.0, 60.0] {
        let mut rig = by_hand(Rig::new(link(4000)), FlowConfig::new());
        rig.add(OTHER, FlowConfig::new());
        for frame in 0..(60.0 * fps) as u32 {
            rig.write_frame(VIDEO, (25_000.0 / fps) as usize);
            for _ in 0..4 {
                rig.run(0.25 / fps);
                let stats = rig.control.stats();
                let settled = frame > 3 && rig.now > secs(5.0);
                let quiet =
                    stats.state == State::NoFeedback || stats.flows[0].state == FlowState::Idle;
                assert!(!(settled && quiet), "{fps}: {stats:?}");
            }
        }
        let (screen, other) = (rig.control.stats().flows.remove(0), rig.kbps(OTHER, 30.0));
        assert!(screen.dropped_packets == 0 && other > 3300, "{fps}: {other} beside {screen:?}");
        // Between slow frames it keeps only its minimum.
        let share = if fps < 10.0 { 30..40 } else { 170..320 };
        assert!(share.contains(&(screen.share.as_bps() / 1000)), "{fps}: {screen:?}");
    }
}

#[test]
fn a_layer_of_one_frame_in_two_seconds_is_measured_right_and_not_taken_for_stopped() {
    let layers = Layers::new([100, 400].map(Bitrate::kbps)).unwrap();
    let mut rig = by_hand(Rig::new(link(4000)), FlowConfig::new().layers(layers.clone()));
    for tenth in 0..400 {
        layers.count(0, Bitrate::kbps(100) * secs(0.1));
        if tenth % 20 == 0 {
            layers.count(1, Bitrate::kbps(300) * secs(2.0));
            rig.write_frame(VIDEO, 75_000);
        }
        rig.run(0.1);
        assert!(tenth < 150 || rig.track(VIDEO).flow.layer() == Some(1), "{tenth}");
    }
    let share = rig.control.stats().flows[0].share.as_bps() / 1000;
    assert!((330..380).contains(&share), "{share}");
}

#[test]
fn a_key_frame_that_is_larger_than_what_was_dropped_gets_through() {
    // It takes 2.4 s, and 12 s, on this link.
    for (key_frame, most_requests) in [(150_000, 1), (750_000, 3)] {
        let mut rig = by_hand(Rig::new(link(500)), FlowConfig::new());
        rig.track(VIDEO).source = Source::Fixed(3000);
        assert!(rig.run_until(10.0, |rig| rig.control.stats().flows[0].dropped_packets > 0));
        rig.track(VIDEO).source = Source::Fixed(60);
        let (mut requests, mut newest) = (0, 0);
        for _ in 0..1200 {
            if rig.track(VIDEO).flow.take_key_frame_request() {
                rig.write_frame(VIDEO, key_frame);
                (requests, newest) = (requests + 1, rig.track(VIDEO).header.timestamp);
            }
            rig.run(0.05);
        }
        let frame = media(&rig).filter(|sent| sent.header.timestamp == newest);
        assert_eq!(frame.map(|sent| sent.payload_len).sum::<usize>(), key_frame);
        assert!((1..=most_requests).contains(&requests), "{requests}");
        assert!(rig.control.stats().flows[0].pacer_delay < secs(0.1));
    }
}

#[test]
fn a_flow_plays_at_once_however_much_was_written_while_it_was_paused() {
    for (packets, rtx) in [(100, true), (32_768, false), (65_536, true), (70_000, false)] {
        let mut rig = Rig::new(link(2000));
        rig.rtx = rtx;
        let flow = rig.add(VIDEO, FlowConfig::new());
        rig.run(3.0);
        flow.set_paused(true).unwrap();
        (0..packets).for_each(|_| rig.write_frame(VIDEO, 100));
        rig.run(1.0);
        flow.set_paused(false).unwrap();
        rig.run(0.2);
        assert!(rig.kbps(VIDEO, 0.2) > 1000 && flow.take_key_frame_request(), "{packets}");
        assert_numbers_run_on(&rig);
    }
}

#[test]
fn a_repair_names_the_number_that_the_packet_had_on_the_wire() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    rig.track(VIDEO).flow.set_paused(true).unwrap();
    rig.write_frame(VIDEO, 50_000);
    rig.track(VIDEO).flow.set_paused(false).unwrap();
    rig.run(1.0);
    let lost = media(&rig).last().unwrap().header.clone();
    assert!(lost.sequence_number.abs_diff(rig.track(VIDEO).header.sequence_number) > 40);
    rig.inject(nack(lost.sequence_number));
    rig.run(0.1);
    let repairs = rig.recent(VIDEO + 1..VIDEO + 2, 0.1).filter(|sent| sent.payload_len > 0);
    let repairs: Vec<_> = repairs.map(|sent| (sent.lead, sent.header.timestamp)).collect();
    assert_eq!(repairs, [(Some(lost.sequence_number), lost.timestamp)]);
}

#[test]
fn a_source_that_restarts_its_numbers_or_timestamps_plays_on() {
    type Restart = fn(u16, u32) -> (u16, u32);
    let restarts: [Restart; 6] = [
        |_, _| (0, 0),
        |_, timestamp| (0, timestamp),
        |sequence, _| (sequence, 0),
        |sequence, _| (sequence + 500, 1 << 31),
        |sequence, timestamp| (sequence + 32_768, timestamp),
        |sequence, timestamp| (sequence - 40, timestamp - 90_000),
    ];
    for (case, restart) in restarts.into_iter().enumerate() {
        let mut rig = Rig::settled(link(2000), Reports::Twcc);
        // Repeats of the last second would be repairs, had anybody asked for them.
        rig.tamper = tamper(|_, _: TransportLayerNack| Vec::new());
        let header = &mut rig.track(VIDEO).header;
        (header.sequence_number, header.timestamp) =
            restart(header.sequence_number, header.timestamp);
        rig.run(1.0);
        assert!(rig.kbps(VIDEO, 0.5) > 1500, "{case}: {:?}", rig.control.stats());
        assert_numbers_run_on(&rig);
        assert!(case > 0 || rig.track(VIDEO).flow.take_key_frame_request());
    }
}

#[test]
fn without_rtx_only_the_very_same_bytes_leave_under_a_number_that_was_used() {
    let edits: [fn(&mut rtp::Packet); 4] = [
        |_| {},
        |it| it.payload = [&[1; 100][..], &it.payload[100..]].concat().into(),
        |it| it.header.set_extension(1, vec![2].into()).unwrap(),
        |it| it.header.padding = true,
    ];
    for (case, edit) in edits.into_iter().enumerate() {
        let mut rig = Rig::new(link(2000));
        rig.rtx = false;
        let mut rig = by_hand(rig, FlowConfig::new());
        let (keep, left) = mpsc::channel();
        rig.lose = Box::new(move |packet| keep.send(packet.clone()).is_err());
        let header = rtp::Header { marker: true, ..rig.track(VIDEO).header.clone() };
        let mut packet = rtp::Packet { header, payload: vec![0; 500].into() };
        packet.header.set_extension(1, vec![1].into()).unwrap();
        rig.write(packet.clone());
        rig.run(0.01);
        edit(&mut packet);
        rig.write(packet);
        rig.run(0.1);
        let left: Vec<_> = left.try_iter().filter(|it| it.header.sequence_number == 0).collect();
        assert!(left.len() == 2 && left[0] == left[1], "{case}: {} left", left.len());
    }
}

#[test]
fn the_end_of_a_frame_can_be_repaired_when_the_next_comes_seconds_later() {
    let mut rig = by_hand(Rig::new(link(2000)), FlowConfig::new());
    rig.add(AUDIO, FlowConfig::new());
    rig.write_frame(VIDEO, 5000);
    rig.run(5.0);
    let last = media(&rig).last().unwrap().header.sequence_number;
    rig.write_frame(VIDEO, 5000);
    rig.run(0.2);
    rig.inject(nack(last));
    rig.run(0.6);
    assert_eq!(rig.control.stats().flows[0].sent_repairs, 1);
}

#[test]
fn a_packet_that_fills_a_gap_does_not_wait_behind_later_frames() {
    let builder = Builder::new().max_rate(Bitrate::mbps(1));
    let mut rig = by_hand(Rig::with(builder, link(2000), Reports::Twcc), FlowConfig::new());
    rig.track(VIDEO).gap = 1;
    rig.write_frame(VIDEO, 5000);
    let header = rig.track(VIDEO).header.clone();
    rig.write_frame(VIDEO, 60_000);
    rig.run(0.2);
    let overtaken = media(&rig).count();
    rig.write(rtp::Packet { header, payload: vec![0; 77].into() });
    rig.run(3.0);
    let lengths: Vec<_> = media(&rig).skip(overtaken).map(|it| it.payload_len).collect();
    assert!(overtaken > 5 && lengths.len() > 20 && lengths[0] == 77, "{overtaken} {lengths:?}");
}

#[test]
fn lost_padding_on_the_media_stream_is_sent_again() {
    let mut rig = Rig::new(link(2000));
    rig.rtx = false;
    rig.add(VIDEO, FlowConfig::new());
    rig.run(0.5);
    let padding = media(&rig).find(|sent| sent.payload_len == 0).unwrap();
    let (header, size) = (padding.header.clone(), padding.size);
    rig.inject(nack(header.sequence_number));
    rig.run(0.1);
    let copies = media(&rig).filter(|sent| sent.header.sequence_number == header.sequence_number);
    let copies: Vec<_> = copies.map(|sent| (&sent.header, sent.size)).collect();
    assert_eq!(copies, [(&header, size); 2]);
}

#[test]
fn receiver_reports_that_stay_at_zero_trip_no_breaker() {
    for reports in [Reports::Twcc, Reports::ReceiverReportsOnly] {
        let mut rig = Rig::with(Builder::new(), link(2000), reports);
        rig.tamper = tamper(|_, mut report: ReceiverReport| {
            report.reports.iter_mut().for_each(|block| block.last_sequence_number = 0);
            vec![report]
        });
        rig.add(VIDEO, FlowConfig::new().max(Bitrate::mbps(1)));
        assert!(!rig.run_until(60.0, |rig| rig.control.stats().state == State::Stopped));
        assert!(rig.kbps(VIDEO, 10.0) > 1000);
    }
}

#[test]
fn without_feedback_neither_our_drops_nor_a_publishers_gaps_are_the_paths_loss() {
    let builder = Builder::new().max_rate(Bitrate::mbps(1));
    let mut rig = Rig::with(builder, link(20_000), Reports::ReceiverReportsOnly);
    rig.add(VIDEO, FlowConfig::new());
    (rig.track(VIDEO).source, rig.track(VIDEO).gap) = (Source::Fixed(3000), 2);
    rig.run(10.0);
    assert!(!rig.run_until(30.0, |rig| rig.control.stats().loss > 0.05));
    assert!(rig.control.stats().flows[0].dropped_packets > 1000 && rig.kbps(VIDEO, 20.0) > 950);
}

#[test]
fn the_connections_maximum_holds_for_audio_and_video_that_ignore_their_targets() {
    let mut rig = Rig::with(Builder::new().max_rate(Bitrate::kbps(200)), link(5000), Reports::Twcc);
    for ssrc in [AUDIO, AUDIO + 2, VIDEO] {
        rig.add(ssrc, FlowConfig::new());
        rig.track(ssrc).source = Source::Fixed(300);
    }
    rig.run(30.0);
    let mut by_ssrc = BTreeMap::new();
    for sent in rig.recent(0..100, 20.0) {
        *by_ssrc.entry(sent.header.ssrc).or_insert(0) += sent.size.as_bytes() * 8 / 20;
    }
    assert!((180_000..=206_000).contains(&by_ssrc.values().sum::<u64>()), "{by_ssrc:?}");
}

#[test]
fn video_stops_before_audio_when_its_minimum_trips_the_congestion_breaker() {
    let mut rig = Rig::new(link(20_000).delay(secs(0.2)).loss(0.3));
    let video = rig.add(VIDEO, FlowConfig::new().min(Bitrate::mbps(3)));
    let audio = rig.add(AUDIO, FlowConfig::new());
    let mut seen = BTreeSet::new();
    assert!(!rig.run_until(90.0, |rig| {
        seen.insert((rig.now.as_secs() / 45, video.is_suspended()));
        audio.is_suspended()
    }));
    assert!([(0, false), (0, true), (1, false), (1, true)].iter().all(|it| seen.contains(it)));
    assert!(rig.recent(AUDIO..AUDIO + 1, 80.0).count() >= 3999);
}
