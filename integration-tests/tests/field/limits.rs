//! Receivers that lie, and each stated limit at its edge.

use fse_interceptor::{Algorithm, Bitrate, Builder, DataSize, FlowConfig, Group};
use rtc::rtcp::transport_feedbacks::transport_layer_cc::{
    PacketStatusChunk, RecvDelta, RunLengthChunk, SymbolTypeTcc, TransportLayerCc,
};
use rtc::rtcp::transport_feedbacks::transport_layer_nack::{NackPair, TransportLayerNack};

use integration_tests::rig::{EXTENSION, Reports, Rig, Sent, Source, VIDEO, link};

fn number(sent: &Sent) -> u16 {
    u16::from_be_bytes(sent.header.get_extension(EXTENSION).unwrap()[..].try_into().unwrap())
}

/// Says that so many packets all arrived at the same instant.
fn all_at_once(base: u16, count: u16) -> Box<TransportLayerCc> {
    let run = |from: u16| {
        PacketStatusChunk::RunLengthChunk(RunLengthChunk {
            packet_status_symbol: SymbolTypeTcc::PacketReceivedSmallDelta,
            run_length: (count - from).min(8191),
            ..Default::default()
        })
    };
    Box::new(TransportLayerCc {
        base_sequence_number: base,
        packet_status_count: count,
        packet_chunks: (0..count).step_by(8191).map(run).collect(),
        recv_deltas: vec![RecvDelta::default(); count.into()],
        ..Default::default()
    })
}

/// A sender whose only feedback is what the test injects.
fn deaf(builder: Builder) -> Rig {
    let mut rig = Rig::with(builder, link(500), Reports::Twcc);
    rig.tamper = Box::new(|_, _| Vec::new());
    rig
}

#[test]
fn a_receiver_that_acknowledges_everything_at_once_cannot_pass_the_maximum() {
    for algorithm in
        [Algorithm::nada(), Algorithm::gcc(), Algorithm::nada_rfc8698(), Algorithm::gcc_draft02()]
    {
        let mut rig = deaf(Builder::new().controller(algorithm.clone()).max_rate(Bitrate::mbps(4)));
        let (flow, mut next) = (rig.add(VIDEO, FlowConfig::new()), 0);
        for _ in 0..3000 {
            rig.run(0.005);
            let end = rig.sent.back().map_or(0, |sent| number(sent).wrapping_add(1));
            let base = std::mem::replace(&mut next, end);
            // And says so again and again.
            (0..5).for_each(|_| rig.inject(all_at_once(base, end.wrapping_sub(base))));
            assert!(
                flow.target() <= Bitrate::mbps(4) && rig.estimate_kbps() <= 4000,
                "{algorithm:?}"
            );
        }
        let sent: DataSize = rig.recent(0..100, 10.0).map(|sent| sent.size).sum();
        assert!(sent.as_bytes() * 8 / 10 <= 4_040_000, "{algorithm:?}: {sent:?}");
        assert!(rig.control.stats().reports <= 3000, "a repeat counted as a report");
    }
}

#[test]
fn feedback_counts_for_the_last_32768_packets_and_no_more() {
    let mut rig = deaf(Builder::new().start_rate(Bitrate::mbps(400)));
    rig.add(VIDEO, FlowConfig::new());
    assert!(rig.run_until(1.5, |rig| rig.sent.len() > 33_000));
    let end = number(rig.sent.back().unwrap()).wrapping_add(1);
    let mut used = |back: u16, count: u16| {
        let before = rig.control.stats().reports;
        rig.inject(all_at_once(end.wrapping_sub(back), count));
        rig.control.stats().reports > before
    };
    assert!(!used(32_769, 1) && !used(32_767, u16::MAX) && used(32_767, 1) && used(32_767, 32_767));
}

#[test]
fn a_queue_holds_4_mib_and_no_more() {
    // Each packet of 1150 bytes counts as 1206 on the wire.
    for (packets, dropped) in [(3477, false), (3500, true)] {
        let mut rig = Rig::settled(link(500), Reports::Twcc);
        rig.track(VIDEO).source = Source::Fixed(0);
        rig.run(0.2);
        rig.write_frame(VIDEO, packets * 1150);
        rig.run(0.3);
        let flow = rig.control.stats().flows.remove(0);
        assert!(
            (flow.dropped_packets > 0) == dropped && flow.queued.as_bytes() <= 4 << 20,
            "{flow:?}"
        );
    }
}

#[test]
fn a_group_holds_128_connections_and_a_further_one_runs_by_itself() {
    let group = Group::new();
    let member = |_| {
        let mut rig = Rig::with(Builder::new().group(&group), link(300), Reports::Twcc);
        rig.add(VIDEO, FlowConfig::new());
        rig
    };
    let mut rigs: Vec<_> = (0..129).map(member).collect();
    for _ in 0..5 {
        rigs.iter_mut().for_each(|rig| rig.run(0.1));
    }
    let [last, beyond] = [127, 128].map(|index| rigs[index].control.stats());
    assert_eq!((last.group.map(|group| group.connections), beyond.group), (Some(128), None));
    assert!(beyond.reports > 0);
}

#[test]
fn one_datagram_may_name_32768_packets_and_no_more() {
    let mut rig = deaf(Builder::new().start_rate(Bitrate::mbps(100)));
    rig.add(VIDEO, FlowConfig::new());
    assert!(rig.run_until(1.5, |rig| rig.sent.len() > 4096));
    for (reports, refused) in [(8, 0), (9, 1), (40, 33)] {
        rig.inject_compound((0..reports).map(|_| all_at_once(0, 4096) as _).collect());
        assert_eq!(rig.control.stats().malformed_reports, refused);
    }
}

fn nack(numbers: impl Iterator<Item = u16>) -> Box<TransportLayerNack> {
    let nacks = numbers.map(|packet_id| NackPair { packet_id, lost_packets: 0 }).collect();
    Box::new(TransportLayerNack { sender_ssrc: 1, media_ssrc: VIDEO, nacks })
}

#[test]
fn a_flow_queues_512_repairs_and_no_more() {
    for (asked, dropped) in [(512, 0), (600, 88)] {
        let mut rig = Rig::settled(link(10_000), Reports::Twcc);
        let newest = rig.track(VIDEO).header.sequence_number - 100;
        // The pacer is busy with this while they are queued.
        rig.write_frame(VIDEO, 20_000);
        rig.inject(nack(newest - asked..newest));
        rig.run(0.9);
        assert_eq!(rig.control.stats().flows[0].dropped_repairs, dropped);
    }
}

#[test]
fn a_nack_for_a_forgotten_packet_sends_nothing() {
    let mut rig = Rig::new(link(2000));
    rig.rtx = false;
    rig.add(VIDEO, FlowConfig::new());
    rig.track(VIDEO).source = Source::Fixed(0);
    // So few that the stack's responder still has the first, which is over a minute old.
    for _ in 0..70 {
        rig.write_frame(VIDEO, 500);
        rig.run(1.0);
    }
    let before = rig.track(VIDEO).left;
    rig.inject(nack(0..1000));
    rig.run(1.0);
    let repairs = rig.control.stats().flows[0].sent_repairs;
    assert!(repairs <= 2 && rig.track(VIDEO).left == before + repairs, "{repairs}");
}
