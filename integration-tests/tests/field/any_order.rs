//! The engine under any order of binds, sends, feedback, stalls and handle calls.

use std::collections::BTreeMap;

use fse_interceptor::{Algorithm, Bitrate, Builder, FlowConfig, Weight};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtc::rtcp::transport_feedbacks::transport_layer_cc::{
    PacketStatusChunk, RecvDelta, RunLengthChunk, TransportLayerCc,
};
use rtc::rtcp::transport_feedbacks::transport_layer_nack::{NackPair, TransportLayerNack};
use rtc::sansio::Protocol;

use crate::rig::{AUDIO, OTHER, Reports, Rig, Source, VIDEO, link, secs, stream};

const MAX_RATE: Bitrate = Bitrate::mbps(8);

#[derive(Clone, Debug)]
enum Action {
    Run(f64),
    Stall(f64),
    Link { kbps: u64, loss: f64 },
    Unbind,
    Configure { weight: f64, min: u64, room: u64, paused: bool, algorithm: usize },
    Send(u64),
    Frame(usize),
    Report { base: u16, count: u16, symbol: u16, reference_time: u32, delta: i64 },
    Nack(u16),
}

fn action() -> impl Strategy<Value = Action> {
    let weight = prop_oneof![0.1..10.0, Just(f64::MAX), Just(f64::MIN_POSITIVE)];
    prop_oneof![
        6 => (0.0..1.5).prop_map(Action::Run),
        1 => (0.0..20.0).prop_map(Action::Stall),
        1 => (0..5000u64, prop_oneof![Just(0.0), 0.0..1.0]).prop_map(|(kbps, loss)| Action::Link { kbps, loss }),
        1 => Just(Action::Unbind),
        3 => (weight, 0..600u64, 0..4000u64, prop::bool::weighted(0.2), 0..4usize)
            .prop_map(|(weight, min, room, paused, algorithm)| Action::Configure { weight, min, room, paused, algorithm }),
        1 => (0..6000u64).prop_map(Action::Send),
        1 => (1..300_000usize).prop_map(Action::Frame),
        2 => (0..500u16, 0..200u16, 0..4u16, 0..1u32 << 24, -8_000_000..8_000_000i64)
            .prop_map(|(base, count, symbol, reference_time, delta)| Action::Report { base, count, symbol, reference_time, delta }),
        1 => (0..500u16).prop_map(Action::Nack),
    ]
}

fn apply(rig: &mut Rig, ssrc: u32, action: Action) {
    match action {
        Action::Run(seconds) => rig.run(seconds),
        Action::Stall(seconds) => rig.now += secs(seconds),
        Action::Link { kbps, loss } => rig.forward.reconfigure(link(kbps).loss(loss)).unwrap(),
        Action::Unbind => {
            rig.sender.unbind_local_stream(&stream(ssrc, rig.rtx, true));
            rig.tracks.remove(&ssrc);
            rig.sent.retain(|sent| sent.header.ssrc != ssrc);
            // What the engine had already released belongs to the old track too.
            while rig.sender.poll_write().is_some() {}
        }
        Action::Configure { weight, min, room, paused, algorithm } => {
            let algorithm =
                [Algorithm::nada, Algorithm::gcc, Algorithm::nada_rfc, Algorithm::gcc_draft]
                    [algorithm]();
            let config = FlowConfig::new()
                .priority(Weight::new(weight).unwrap())
                .paused(paused)
                .controller(algorithm);
            rig.control
                .flow(ssrc, config.min(Bitrate::kbps(min)).max(Bitrate::kbps(min + room)))
                .unwrap();
        }
        Action::Send(kbps) => rig.track(ssrc).source = Source::Fixed(kbps),
        Action::Frame(bytes) => rig.write_frame(ssrc, bytes),
        Action::Report { base, count, symbol, reference_time, delta } => {
            rig.inject(Box::new(TransportLayerCc {
                base_sequence_number: base,
                packet_status_count: count,
                reference_time,
                packet_chunks: vec![PacketStatusChunk::RunLengthChunk(RunLengthChunk {
                    packet_status_symbol: symbol.into(),
                    run_length: count,
                    ..Default::default()
                })],
                recv_deltas: vec![RecvDelta { delta, ..Default::default() }; count.into()],
                ..Default::default()
            }))
        }
        Action::Nack(packet_id) => rig.inject(Box::new(TransportLayerNack {
            sender_ssrc: 1,
            media_ssrc: ssrc,
            nacks: vec![NackPair { packet_id, lost_packets: !0 }],
        })),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(8699), failure_persistence: None, ..ProptestConfig::default() })]

    /// The rig itself checks that no deadline lies in the past.
    #[test]
    fn rates_and_queues_stay_bounded_and_each_flow_stays_in_order(
        rtx: bool,
        rfc8888: bool,
        actions in prop::collection::vec((prop::sample::select(&[VIDEO, OTHER, AUDIO][..]), action()), 1..60),
    ) {
        let mut rig = Rig::with(Builder::new().max_rate(MAX_RATE), link(2000), if rfc8888 { Reports::Rfc8888 } else { Reports::Twcc });
        rig.rtx = rtx;
        for (ssrc, action) in actions {
            if !rig.tracks.contains_key(&ssrc) {
                rig.add(ssrc, FlowConfig::new());
            }
            apply(&mut rig, ssrc, action);
            let stats = rig.control.stats();
            prop_assert!(stats.estimate <= MAX_RATE && stats.flows.iter().map(|flow| flow.share).sum::<Bitrate>() <= stats.estimate, "{stats:?}");
            prop_assert!(stats.flows.iter().all(|flow| flow.target <= MAX_RATE && flow.queued.as_bytes() <= 4 << 20), "{stats:?}");
        }
        // With RTX, the video streams carry nothing but the application's packets, each once.
        let mut last = BTreeMap::new();
        for sent in rig.sent.iter().filter(|sent| rtx && [VIDEO, OTHER].contains(&sent.header.ssrc)) {
            let sequence = sent.header.sequence_number;
            prop_assert!(last.insert(sent.header.ssrc, sequence).is_none_or(|before| sequence > before));
        }
    }
}
