//! Code points, and which flows they leave coupled.

use std::collections::BTreeSet;

use fse_interceptor::{Bitrate, Builder, Dscp, FlowConfig, Priority, Weight};
use fse_net::link::Link;
use rtc::rtcp::transport_feedbacks::transport_layer_nack::TransportLayerNack;

use integration_tests::rig::{AUDIO, OTHER, Reports, Rig, VIDEO, link, secs, tamper};

const AF41: u8 = 34;

/// A high and a low video track, on a link of 2 Mbit/s.
fn two_tracks(builder: Builder, reports: Reports) -> Rig {
    let mut rig = Rig::with(builder, link(2000), reports);
    rig.add(VIDEO, FlowConfig::new().priority(Priority::High).max(Bitrate::mbps(5)));
    rig.add(OTHER, FlowConfig::new().max(Bitrate::mbps(5)));
    rig
}

/// Those of a track and its RTX in the last two seconds.
fn code_points(rig: &Rig, ssrc: u32) -> Vec<u8> {
    let all: BTreeSet<_> = rig.recent(ssrc..ssrc + 2, 2.0).map(|sent| sent.class >> 2).collect();
    all.into_iter().collect()
}

#[track_caller]
fn assert_rates(rig: &Rig, expected: [u64; 2]) {
    let rates = [VIDEO, OTHER].map(|ssrc| rig.kbps(ssrc, 10.0));
    assert!(rates.iter().zip(expected).all(|(rate, it)| rate.abs_diff(it) < it / 10), "{rates:?}");
}

#[test]
fn nothing_is_marked_unless_asked_for() {
    let mut rig = two_tracks(Builder::new(), Reports::Twcc);
    rig.run(5.0);
    assert!(rig.sent.iter().all(|sent| sent.class == 0));
}

#[test]
fn each_priority_has_rfc_8837s_code_point_and_no_packet_is_lost_in_a_change() {
    for dscp in [Dscp::Coupled, Dscp::CoupledByMeasurement] {
        let mut rig = two_tracks(Builder::new().dscp(dscp), Reports::Twcc);
        rig.add(AUDIO, FlowConfig::new());
        let weights = Priority::ALL.map(Weight::from).into_iter().chain(Weight::new(5.5));
        for (weight, expected) in weights.zip([[1, 1], [0, 0], [36, 46], [34, 46], [36, 46]]) {
            for ssrc in [VIDEO, AUDIO] {
                rig.track(ssrc).flow.set_priority(weight).unwrap();
            }
            rig.run(4.0);
            assert_eq!([VIDEO, AUDIO].map(|ssrc| code_points(&rig, ssrc)), expected.map(|it| [it]));
            assert_eq!(code_points(&rig, OTHER), [0]);
        }
        let stats = rig.control.stats();
        assert!(stats.flows.iter().all(|flow| flow.dropped_packets == 0), "{stats:?}");
    }
}

#[test]
fn code_points_that_share_a_queue_are_coupled_on_the_users_word_or_once_that_is_measured() {
    for (dscp, seconds) in [(Dscp::Coupled, 13.0), (Dscp::CoupledByMeasurement, 40.0)] {
        let mut rig = two_tracks(Builder::new().dscp(dscp), Reports::Twcc);
        rig.run(seconds);
        assert_rates(&rig, [1580, 395]);
    }
}

#[test]
fn code_points_with_queues_of_their_own_each_fill_theirs() {
    for reports in [Reports::Twcc, Reports::Rfc8888] {
        let mut rig = two_tracks(Builder::new().dscp(Dscp::CoupledByMeasurement), reports);
        rig.for_dscp = Some((AF41, Link::new(link(700), 3).unwrap()));
        rig.run(30.0);
        assert_rates(&rig, [690, 1950]);
        let stats = rig.control.stats();
        assert!(stats.group.is_none() && stats.loss == 0.0, "{stats:?}");
    }
}

#[test]
fn a_code_point_that_the_path_blocks_is_given_up_even_in_the_middle_of_a_call() {
    for dscp in [Dscp::Coupled, Dscp::CoupledByMeasurement] {
        for from in [0.0, 10.0] {
            let mut rig = two_tracks(Builder::new().dscp(dscp), Reports::Twcc);
            rig.run(from);
            rig.for_dscp = Some((AF41, Link::new(link(700).loss(1.0), 3).unwrap()));
            rig.run(6.0);
            assert_eq!(code_points(&rig, VIDEO), [0], "{dscp:?} {from}");
            rig.run(30.0);
            assert_rates(&rig, [1580, 395]);
        }
    }
}

#[test]
fn the_maximum_and_the_priorities_hold_for_the_whole_connection() {
    for reports in [Reports::Twcc, Reports::ReceiverReportsOnly] {
        let builder = Builder::new().dscp(Dscp::CoupledByMeasurement).max_rate(Bitrate::mbps(1));
        let mut rig = two_tracks(builder, reports);
        rig.run(40.0);
        assert_rates(&rig, [790, 198]);
    }
}

#[test]
fn the_loss_of_one_code_point_is_seen_in_full_though_another_ends_the_reports() {
    let mut rig = Rig::with(Builder::new().dscp(Dscp::Coupled), link(5000), Reports::Twcc);
    rig.add(VIDEO, FlowConfig::new().priority(Priority::High).max(Bitrate::kbps(200)));
    rig.add(AUDIO, FlowConfig::new().priority(Priority::High));
    rig.run(3.0);
    // Only the feedback can ask for repairs.
    rig.tamper = tamper(|_, _: TransportLayerNack| Vec::new());
    rig.lose = Box::new(|it| it.header.ssrc == VIDEO && it.header.sequence_number % 20 == 0);
    rig.run(20.0);
    let repairs = rig.control.stats().flow(VIDEO).unwrap().sent_repairs;
    assert!(repairs >= 29, "{repairs} of 30");
}

#[test]
fn each_code_point_has_a_congestion_breaker_of_its_own() {
    // The other's clean packets may be few, or so many that they would hide the loss in a mean.
    for other_kbps in [300, 12_000] {
        let builder = Builder::new().dscp(Dscp::CoupledByMeasurement);
        let mut rig = Rig::with(builder, link(20_000).delay(secs(0.2)), Reports::Twcc);
        let congested = link(20_000).delay(secs(0.2)).loss(0.3);
        rig.for_dscp = Some((AF41, Link::new(congested, 3).unwrap()));
        let config = FlowConfig::new().priority(Priority::High).min(Bitrate::mbps(3));
        let high = rig.add(VIDEO, config.max(Bitrate::mbps(3)));
        let other = rig.add(OTHER, FlowConfig::new().max(Bitrate::kbps(other_kbps)));
        assert!(rig.run_until(30.0, |_| high.is_suspended()), "{other_kbps}");
        assert!(!rig.run_until(14.0, |_| other.is_suspended() || !high.is_suspended()));
        assert!(rig.kbps(OTHER, 10.0) > other_kbps * 9 / 10, "{:?}", rig.control.stats());
        assert!(rig.run_until(2.0, |_| !high.is_suspended()));
    }
}

#[test]
fn data_keeps_to_its_share_while_any_code_point_sends_media() {
    for paused in [VIDEO, OTHER] {
        let mut rig = two_tracks(Builder::new().dscp(Dscp::CoupledByMeasurement), Reports::Twcc);
        let upload = rig.control.external_flow(FlowConfig::new()).unwrap();
        rig.run(5.0);
        rig.track(paused).flow.set_paused(true).unwrap();
        rig.run(3.0);
        for _ in 0..200 {
            upload.count(upload.target() * secs(0.01));
            rig.run(0.01);
        }
        assert!(upload.target() < Bitrate::mbps(10), "{:?}", rig.control.stats());
    }
}
