//! What encoders and their applications really do, without the adapter.

use std::time::Duration;

use fse_interceptor::{Bitrate, Builder, FlowConfig};
use integration_tests::rig::{AUDIO, PLAYOUT_DELAY, Reports, Rig, Source, VIDEO, link, secs};
use rtc::interceptor::{Registry, SenderReportBuilder, Slot};
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;

#[test]
fn an_encoder_that_overshoots_its_target_does_not_wait_in_the_pacer() {
    for (kbps, factor) in [(800, 1.6), (3000, 1.3), (3000, 1.6), (6000, 1.9)] {
        let mut rig = Rig::new(link(kbps));
        rig.add(VIDEO, FlowConfig::new());
        rig.track(VIDEO).source = Source::Times(factor);
        rig.run(20.0);
        let waits =
            rig.run_until(20.0, |rig| rig.control.stats().flows[0].pacer_delay > secs(0.08));
        assert!(
            !waits && rig.kbps(VIDEO, 20.0) > kbps * 9 / 10,
            "{kbps} {factor}: {:?}",
            rig.control.stats()
        );
    }
}

#[test]
fn repairs_and_padding_have_the_type_of_media_that_is_not_of_the_bound_type() {
    let mut rig = Rig::new(link(2000).loss(0.03));
    rig.add(VIDEO, FlowConfig::new());
    rig.track(VIDEO).header.payload_type = 108;
    rig.arrived = Some(Vec::new());
    rig.run(20.0);
    let first = rig.sent.iter().position(|it| it.payload_len > 0).unwrap();
    assert!(
        rig.sent.range(first..).all(|it| (it.header.ssrc, it.header.payload_type) == (VIDEO, 108))
    );
    assert!(rig.sent.range(first..).any(|it| it.payload_len == 0));
    let mut numbers: Vec<_> =
        rig.arrived.unwrap().iter().map(|it| it.1.header.sequence_number).collect();
    numbers.sort_unstable();
    numbers.dedup();
    let settled = &numbers[100..numbers.len() - 200];
    assert!(settled.len() > 2000 && settled.windows(2).all(|pair| pair[1] == pair[0] + 1));
}

#[test]
fn a_repair_that_waits_when_the_type_changes_does_not_leave_on_the_media_stream() {
    let mut rig = Rig::settled(link(500), Reports::Twcc);
    rig.track(VIDEO).source = Source::Fixed(0);
    rig.run(0.2);
    // More than go ahead of new media, and with other bytes than their originals had.
    let media = rig.recent(VIDEO..VIDEO + 1, 0.9).filter(|it| it.payload_len > 0);
    for header in media.map(|it| it.header.clone()).collect::<Vec<_>>() {
        rig.write(rtc::rtp::Packet { header, payload: vec![0xAB; 999].into() });
    }
    rig.track(VIDEO).header.payload_type = 108;
    rig.write_frame(VIDEO, 500);
    rig.run(3.0);
    assert!(rig.recent(VIDEO + 1..VIDEO + 2, 3.1).any(|it| it.payload_len == 1001));
    assert!(rig.recent(VIDEO..VIDEO + 1, 3.1).all(|it| it.payload_len != 999));
}

#[test]
fn sender_reports_follow_a_source_that_restarts_at_a_lower_number() {
    let registry = Registry::new().with(Slot::SenderReport, SenderReportBuilder::new().build());
    let mut rig = Rig::with_registry(registry, Builder::new(), link(2000), Reports::Twcc);
    rig.add(VIDEO, FlowConfig::new());
    rig.track(VIDEO).header.sequence_number = 20_000;
    rig.run(3.0);
    let header = &mut rig.track(VIDEO).header;
    (header.sequence_number, header.timestamp) = (100, 1 << 30);
    rig.run(0.1);
    rig.sender_reports.clear();
    assert!(rig.run_until(2.0, |rig| !rig.sender_reports.is_empty()));
    let (reported, written) =
        (rig.sender_reports[&VIDEO].rtp_time, rig.track(VIDEO).header.timestamp);
    assert!(reported.abs_diff(written) <= 3100, "{reported} {written}");
}

#[test]
fn a_flow_that_resumes_is_asked_for_one_key_frame() {
    for pauses in [false, true] {
        let mut rig = Rig::new(link(2000));
        let flow = rig.add(VIDEO, FlowConfig::new().min(Bitrate::kbps(500)));
        rig.run(5.0);
        // It stops with frames in the pacer, and the receiver asks while it is off.
        rig.write_frame(VIDEO, 200_000);
        flow.set_paused(pauses).unwrap();
        rig.forward.reconfigure(link(if pauses { 2000 } else { 100 })).unwrap();
        assert!(rig.run_until(10.0, |_| flow.target() == Bitrate::ZERO));
        rig.run(10.0);
        rig.inject(Box::new(PictureLossIndication { sender_ssrc: 0, media_ssrc: VIDEO }));
        assert!(!flow.take_key_frame_request() && rig.control.stats().flows[0].dropped_frames > 0);

        rig.forward.reconfigure(link(2000)).unwrap();
        flow.set_paused(false).unwrap();
        let mut requests = Vec::new();
        for _ in 0..30_000 {
            requests.extend((flow.target() > Bitrate::ZERO).then(|| flow.take_key_frame_request()));
            rig.run(0.001);
        }
        assert!(requests[0] && !requests[1..].contains(&true), "{pauses}");
    }
}

#[test]
fn the_stats_have_the_rate_that_left_and_the_frames_that_did_not() {
    let mut rig = Rig::new(link(2000));
    let flow = rig.add(VIDEO, FlowConfig::new());
    rig.track(VIDEO).source = Source::AtMost(700);
    rig.run(10.0);
    let stats = |rig: &Rig| rig.control.stats().flows[0].clone();
    let sent = stats(&rig).sent_rate.as_bps() / 1000;
    assert!(sent.abs_diff(rig.kbps(VIDEO, 2.0)) < 25 && stats(&rig).dropped_frames == 0, "{sent}");
    flow.set_paused(true).unwrap();
    (0..7).for_each(|_| rig.write_frame(VIDEO, 5000));
    rig.run(4.0);
    assert_eq!((stats(&rig).dropped_frames, stats(&rig).dropped_packets), (7, 35));
    assert!(stats(&rig).sent_rate < Bitrate::kbps(5));
}

#[test]
fn a_short_deadline_and_its_end_reach_the_receiver_of_video() {
    let mut rig = Rig::new(link(2000));
    let flow = rig.add(VIDEO, FlowConfig::new());
    rig.add(AUDIO, FlowConfig::new().deadline(secs(0.05)));
    let delays = |rig: &mut Rig, ssrc| {
        rig.run(1.0);
        let media = rig.recent(ssrc..ssrc + 1, 0.5).filter(|it| it.payload_len > 0);
        let mut delays: Vec<_> =
            media.map(|it| it.header.get_extension(PLAYOUT_DELAY).map(|it| it.to_vec())).collect();
        delays.dedup();
        delays
    };
    assert_eq!([delays(&mut rig, VIDEO), delays(&mut rig, AUDIO)], [[None], [None]]);
    // From 0 to 5 units of 10 ms, and then to 1000.
    for (millis, expected) in [(50, [0, 0, 5]), (150, [0, 3, 232])] {
        flow.update(|it| it.deadline(Duration::from_millis(millis))).unwrap();
        assert_eq!(delays(&mut rig, VIDEO), [Some(expected.to_vec())]);
    }
    rig.track(VIDEO).header.set_extension(PLAYOUT_DELAY, vec![1, 2, 3].into()).unwrap();
    assert_eq!(delays(&mut rig, VIDEO), [Some(vec![1, 2, 3])]);
}
