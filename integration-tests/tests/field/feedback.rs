//! Feedback that wraps, repeats, goes missing or lies.

use fse_interceptor::{Bitrate, Builder, FlowConfig, State};
use rtc::rtcp::transport_feedbacks::cc_feedback_report::CcFeedbackReport;
use rtc::rtcp::transport_feedbacks::transport_layer_cc::SymbolTypeTcc::{
    PacketNotReceived as Missing, PacketReceivedSmallDelta as Small,
};
use rtc::rtcp::transport_feedbacks::transport_layer_cc::{
    PacketStatusChunk, RecvDelta, RunLengthChunk, StatusVectorChunk, SymbolTypeTcc,
    TransportLayerCc,
};
use rtc::sansio::Protocol;

use integration_tests::rig::{
    EXTENSION, OTHER, Reports, Rig, Source, VIDEO, link, secs, stream, tamper,
};

/// Statuses from `base` on, with each arrival `delta_ms` after the last. A chunk has room for 14.
fn report(base: u16, symbols: &[SymbolTypeTcc], delta_ms: i64) -> TransportLayerCc {
    let chunk = |symbols: &[_]| {
        PacketStatusChunk::StatusVectorChunk(StatusVectorChunk {
            symbol_list: [symbols, &[Missing; 14][symbols.len()..]].concat(),
            ..Default::default()
        })
    };
    TransportLayerCc {
        base_sequence_number: base,
        packet_status_count: symbols.len() as u16,
        packet_chunks: symbols.chunks(14).map(chunk).collect(),
        recv_deltas: symbols
            .iter()
            .filter(|&&symbol| symbol == Small)
            .map(|_| RecvDelta { type_tcc_packet: Small, delta: delta_ms * 1000 })
            .collect(),
        ..Default::default()
    }
}

/// A sender that has sent for a second, and hears only what the test injects.
fn unanswered() -> Rig {
    let mut rig = Rig::with(Builder::new(), link(2000), Reports::ReceiverReportsOnly);
    rig.add(VIDEO, FlowConfig::new());
    rig.run(1.0);
    rig
}

fn last_number(rig: &Rig) -> u16 {
    let bytes = rig.sent.back().unwrap().header.get_extension(EXTENSION).unwrap();
    u16::from_be_bytes([bytes[0], bytes[1]])
}

#[test]
fn the_twcc_reference_time_wraps() {
    for wrap in [0x80_0000, 0x100_0000] {
        let mut rig = Rig::new(link(2000));
        // The wrap comes after 12.8 s.
        rig.tamper = tamper(move |_, report: TransportLayerCc| {
            vec![TransportLayerCc {
                reference_time: (report.reference_time + wrap - 200) & 0xFF_FFFF,
                ..report
            }]
        });
        rig.add(VIDEO, FlowConfig::new());
        rig.run(10.0);
        rig.assert_holds(2000, 10.0);
    }
}

#[test]
fn the_rfc_8888_timestamp_wraps() {
    let mut rig = Rig::with(Builder::new(), link(2000), Reports::Rfc8888);
    rig.tamper = tamper(|now, report: CcFeedbackReport| {
        vec![CcFeedbackReport {
            report_timestamp: ((now.as_secs_f64() - 13.0) * 65536.0) as i64 as u32,
            ..report
        }]
    });
    rig.add(VIDEO, FlowConfig::new());
    rig.run(10.0);
    rig.assert_holds(2000, 10.0);
}

#[test]
fn the_receivers_clock_steps_by_an_hour() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    for hours in [1, -1] {
        rig.tamper = tamper(move |_, report: TransportLayerCc| {
            vec![TransportLayerCc {
                reference_time: report.reference_time.wrapping_add_signed(hours * 56_250)
                    & 0xFF_FFFF,
                ..report
            }]
        });
        rig.assert_holds(2000, 10.0);
    }
}

#[test]
fn the_receivers_clock_drifts_for_an_hour() {
    for drift in [200e-6, -200e-6] {
        let mut rig = Rig::new(link(1000));
        rig.drift = drift;
        rig.add(VIDEO, FlowConfig::new());
        rig.run(3600.0);
        assert!(rig.kbps(VIDEO, 60.0) > 980, "{drift}");
        // The round trip is on our own clock, so it shows the true queue.
        assert!(rig.control.stats().rtt < Some(secs(0.095)), "{:?}", rig.control.stats());
    }
}

#[test]
fn every_sequence_number_wraps() {
    for reports in [Reports::Twcc, Reports::Rfc8888] {
        let mut rig = Rig::settled(link(10_000), reports);
        // Over 65536 packets, in over 256 reports.
        let wrong = rig.run_until(70.0, |rig| {
            rig.control.stats().loss > 0.0 || rig.estimate_kbps().abs_diff(10_000) > 500
        });
        let stats = rig.control.stats();
        assert!(
            !wrong
                && stats.flows[0].sent_packets > 70_000
                && stats.reports > 700
                && stats.malformed_reports == 0,
            "{stats:?}"
        );
    }
}

#[test]
fn symbols_beyond_the_status_count_are_ignored() {
    let mut rig = unanswered();
    rig.inject(Box::new(report(0, &[Small; 3], 10)));
    rig.inject(Box::new(TransportLayerCc { reference_time: 1, ..report(3, &[Small; 11], 10) }));
    assert_eq!((rig.control.stats().reports, rig.control.stats().loss), (2, 0.0));
}

#[test]
fn the_deltas_of_forgotten_packets_still_count() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    // Each report is made to start 1000 packets early, with 64 ms moved from its reference time
    // into their deltas. Only some are, so that dropping those deltas would make the delay jump.
    rig.tamper = tamper(|now, mut report: TransportLayerCc| {
        if now.as_secs() % 2 == 0 {
            report.base_sequence_number = report.base_sequence_number.wrapping_sub(1000);
            report.packet_status_count += 1000;
            report.reference_time -= 1;
            report.packet_chunks.insert(
                0,
                PacketStatusChunk::RunLengthChunk(RunLengthChunk {
                    packet_status_symbol: Small,
                    run_length: 1000,
                    ..Default::default()
                }),
            );
            report.recv_deltas.splice(
                ..0,
                (0..1000).map(|index| RecvDelta {
                    type_tcc_packet: Small,
                    delta: if index < 256 { 250 } else { 0 },
                }),
            );
        }
        vec![report]
    });
    rig.assert_holds(2000, 10.0);
    assert_eq!(rig.control.stats().malformed_reports, 0);
}

#[test]
fn reports_repeat_overlap_and_arrive_swapped() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    let (mut held, mut count) = (None, 0);
    rig.tamper = tamper(move |_, report: TransportLayerCc| {
        count += 1;
        match (count % 5, held.take()) {
            (0, _) => {
                held = Some(report);
                Vec::new()
            }
            (_, Some(earlier)) => vec![report.clone(), earlier, report],
            _ => vec![
                TransportLayerCc {
                    packet_status_count: report.packet_status_count / 2,
                    ..report.clone()
                },
                report.clone(),
                report,
            ],
        }
    });
    rig.assert_holds(2000, 20.0);
    assert_eq!(rig.control.stats().loss, 0.0);
}

#[test]
fn a_packet_that_arrives_after_all_stops_counting_as_lost() {
    let mut rig = unanswered();
    rig.inject(Box::new(report(0, &[Small, Small, Missing, Small, Small], 10)));
    assert_eq!(rig.control.stats().loss, 0.25);
    rig.inject(Box::new(report(2, &[Small; 4], 15)));
    assert_eq!(rig.control.stats().loss, 0.0);
}

#[test]
fn one_report_in_five_is_lost() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    rig.tamper = tamper(|_, report: TransportLayerCc| {
        Some(report).filter(|report| report.fb_pkt_count % 5 != 0).into_iter().collect()
    });
    assert!(!rig.run_until(20.0, |rig| rig.control.stats().loss > 0.0));
    assert!(rig.kbps(VIDEO, 20.0) > 1960);
}

#[test]
fn reports_of_packets_never_sent_are_counted_and_dropped() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    let run = |run_length| {
        PacketStatusChunk::RunLengthChunk(RunLengthChunk {
            packet_status_symbol: Missing,
            run_length,
            ..Default::default()
        })
    };
    let last = last_number(&rig);
    let forged = [
        report(last + 1, &[Missing; 14], 0),
        report(last.wrapping_add(40_000), &[Missing; 14], 0),
        TransportLayerCc {
            packet_status_count: 65535,
            packet_chunks: vec![run(8191); 9],
            ..Default::default()
        },
        TransportLayerCc { packet_status_count: 20, ..report(last - 20, &[Missing; 14], 0) },
        TransportLayerCc { recv_deltas: Vec::new(), ..report(last - 20, &[Small; 14], 0) },
    ];
    forged.into_iter().for_each(|report| rig.inject(Box::new(report)));
    assert_eq!(rig.control.stats().malformed_reports, 5);
    rig.assert_holds(2000, 5.0);
}

#[test]
fn a_lying_receiver_cannot_push_the_rate_out_of_its_limits() {
    for absurd in [false, true] {
        let mut rig = Rig::with(
            Builder::new().max_rate(Bitrate::mbps(5)),
            link(1000),
            Reports::ReceiverReportsOnly,
        );
        let flow = rig.add(VIDEO, FlowConfig::new());
        let mut next = 0;
        for round in 0..2000_u32 {
            rig.run(0.04);
            let count = last_number(&rig).wrapping_add(1).wrapping_sub(next);
            let reference_time = if absurd { round.wrapping_mul(0x9E37_79B9) >> 8 } else { 0 };
            let delta_ms = if absurd { i64::from(round % 3) * 4000 - 4000 } else { 0 };
            rig.inject(Box::new(TransportLayerCc {
                reference_time,
                ..report(next, &vec![Small; count.into()], delta_ms)
            }));
            next = next.wrapping_add(count);
            assert!(flow.target() <= Bitrate::mbps(5) && rig.estimate_kbps() <= 5000);
        }
        assert!(rig.kbps(VIDEO, 20.0) <= 5050);
    }
}

#[test]
fn feedback_after_the_end_is_ignored() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    let flow = rig.track(VIDEO).flow.clone();
    rig.track(VIDEO).source = Source::Fixed(0);
    rig.sender.unbind_local_stream(&stream(VIDEO, true, true));
    rig.run(1.0);
    assert!(
        flow.has_ended() && flow.target() == Bitrate::ZERO && rig.control.stats().flows.is_empty()
    );

    rig.sender.close().unwrap();
    rig.inject(Box::new(report(last_number(&rig) - 3, &[Small; 3], 1)));
    rig.run(2.0);
    assert_eq!((rig.control.stats().state, rig.sender.poll_timeout()), (State::Closed, None));
}

#[test]
fn a_stream_that_the_receiver_leaves_out_is_named_once_and_an_outage_is_not() {
    let warnings = |lose: fn(u32) -> bool| {
        let mut rig = Rig::settled(link(4000), Reports::Twcc);
        rig.add(OTHER, FlowConfig::new());
        crate::log::warnings("reads the track", || {
            rig.lose = Box::new(move |packet| lose(packet.header.ssrc));
            rig.run(8.0);
            rig.lose = Box::new(|_| false);
            rig.run(5.0);
        })
    };
    let unread = warnings(|ssrc| ssrc >= OTHER);
    assert!(unread.len() == 1 && unread[0].contains(&format!("ssrc={OTHER}")), "{unread:?}");
    assert!(warnings(|_| true).is_empty());
}
