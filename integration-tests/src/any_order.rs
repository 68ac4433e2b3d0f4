//! The engine under any order of binds, sends, feedback, stalls and handle calls. Seeded property
//! tests and the fuzzer both supply the order.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use fse_interceptor::unstable::{Recording, Rerun};
use fse_interceptor::{
    Algorithm, Bitrate, Builder, DataSize, Dscp, ExternalFlow, FlowConfig, Group, Layers, Weight,
};
use rtc::rtcp::transport_feedbacks::transport_layer_cc::{
    PacketStatusChunk, RecvDelta, RunLengthChunk, TransportLayerCc,
};
use rtc::rtcp::transport_feedbacks::transport_layer_nack::{NackPair, TransportLayerNack};

use crate::rig::{AUDIO, OTHER, Reports, Rig, Source, VIDEO, link, secs, stream};

pub const MAX_RATE: Bitrate = Bitrate::mbps(8);
const MAX_STEPS: usize = 64;
/// Full queues on all three tracks, with the rig's own logs and buffers.
const MAX_HEAP: u64 = 64 << 20;

#[derive(Arbitrary, Debug)]
pub struct Case {
    rtx: bool,
    rfc8888: bool,
    coupled: bool,
    /// Whether to use DSCP and L4S.
    marks: bool,
    #[arbitrary(with = steps)]
    steps: Vec<Step>,
}

/// To the end of the input. A plain `Vec` would end at each step with even odds.
fn steps(input: &mut Unstructured<'_>) -> arbitrary::Result<Vec<Step>> {
    std::iter::from_fn(|| (!input.is_empty()).then(|| input.arbitrary())).take(MAX_STEPS).collect()
}

#[derive(Arbitrary, Debug)]
struct Step {
    track: u8,
    action: Action,
    /// How long to run afterwards. Half of the values mean not at all.
    then: i8,
}

#[derive(Arbitrary, Debug)]
enum Action {
    Stall(u8),
    Link { rate: u8, loss: Option<u8> },
    Unbind,
    Configure(Settings),
    Pause(bool),
    External(Option<Settings>),
    SendExternal(u16),
    Group(Option<bool>),
    Send(u8),
    Frame(u16),
    Report { base: u8, count: u8, symbol: u8, reference_time: u32, delta: i16 },
    Nack(u8),
    RouteChanged,
    Deadline(u8),
}

#[derive(Arbitrary, Debug)]
struct Settings {
    weight: f64,
    min: u8,
    room: u8,
    algorithm: u8,
    layers: Option<u8>,
}

impl Settings {
    fn config(&self) -> FlowConfig {
        let algorithms =
            [Algorithm::nada, Algorithm::gcc, Algorithm::nada_rfc8698, Algorithm::gcc_draft02];
        let min = Bitrate::kbps(2 * u64::from(self.min));
        let config = FlowConfig::new()
            .priority(Weight::new(self.weight).unwrap_or_default())
            .controller(algorithms[usize::from(self.algorithm % 4)]())
            .min(min)
            .max(min + Bitrate::kbps(16 * u64::from(self.room)));
        let layers = |lowest| [1, 3, 9].map(|step| Bitrate::kbps(step * (1 + u64::from(lowest))));
        self.layers
            .map(|lowest| Layers::new(layers(lowest)).unwrap())
            .into_iter()
            .fold(config, FlowConfig::layers)
    }
}

impl Case {
    /// Panics if an invariant fails. The rig itself checks that no deadline lies in the past.
    pub fn check(self) {
        let heap = allocation_counter::measure(|| {
            let builder = Builder::new().max_rate(MAX_RATE);
            let builder = if self.coupled { builder } else { builder.uncoupled() };
            let builder =
                if self.marks { builder.l4s().dscp(Dscp::CoupledByMeasurement) } else { builder };
            let reports = if self.rfc8888 { Reports::Rfc8888 } else { Reports::Twcc };
            let (mut rig, mut external) = (Rig::with(builder, link(2000), reports), None);
            rig.rtx = self.rtx;
            rig.control.record(Duration::MAX);
            let mut heirs = BTreeSet::new();
            for step in self.steps {
                let ssrc = [VIDEO, OTHER, AUDIO][usize::from(step.track % 3)];
                if !rig.tracks.contains_key(&ssrc) {
                    // An ended track may still hold packets, which then leave as the new one's. Those
                    // that the engine has already released are its own.
                    rig.run(0.001);
                    rig.sent.retain(|sent| sent.header.ssrc != ssrc);
                    heirs.extend(rig.control.stats().flow(ssrc).map(|_| ssrc));
                    rig.add(ssrc, FlowConfig::new());
                }
                step.action.apply(&mut rig, ssrc, &mut external);
                rig.run(f64::from(step.then.max(0)) / 100.0);
                check_bounds(&rig, self.coupled);
            }
            check_packets(&mut rig, &heirs);
            let file = rig.control.recording().unwrap();
            let recording = Recording::open(&file).unwrap();
            // Without a step, the engine has had no input.
            if !recording.flows.is_empty() {
                assert_eq!(recording.rerun(), Rerun::Same(recording.decisions.len()));
            }
        });
        assert!(heap.bytes_max < MAX_HEAP, "{heap:?}");
    }
}

impl Action {
    fn apply(self, rig: &mut Rig, ssrc: u32, external: &mut Option<ExternalFlow>) {
        match self {
            Self::Stall(tenths) => rig.now += secs(f64::from(tenths) / 10.0),
            Self::Link { rate, loss } => {
                let loss = loss.map_or(0.0, |loss| f64::from(loss) / 256.0);
                rig.forward.reconfigure(link(20 * u64::from(rate)).loss(loss)).unwrap();
            }
            Self::Unbind => {
                rig.sender.unbind_local_stream(&stream(ssrc, rig.rtx, true));
                rig.tracks.remove(&ssrc);
            }
            Self::Configure(settings) => rig.track(ssrc).flow.configure(settings.config()).unwrap(),
            Self::Pause(paused) => rig.track(ssrc).flow.set_paused(paused).unwrap(),
            Self::External(settings) => {
                let config =
                    settings.map(|settings| Settings { layers: None, ..settings }.config());
                *external = config.map(|config| rig.control.external_flow(config).unwrap());
            }
            Self::SendExternal(bytes) => {
                external.iter().for_each(|flow| flow.count(DataSize::bytes(bytes.into())));
            }
            Self::Group(measured) => {
                let new = |measured| if measured { Group::by_measurement() } else { Group::new() };
                rig.control.set_group(measured.map(new).as_ref()).unwrap();
            }
            Self::Send(rate) => rig.track(ssrc).source = Source::Fixed(24 * u64::from(rate)),
            Self::Frame(size) => rig.write_frame(ssrc, 5 * usize::from(size)),
            Self::Report { base, count, symbol, reference_time, delta } => {
                let delta = RecvDelta { delta: 250 * i64::from(delta), ..Default::default() };
                rig.inject(Box::new(TransportLayerCc {
                    base_sequence_number: 4 * u16::from(base),
                    packet_status_count: count.into(),
                    reference_time: reference_time >> 8,
                    packet_chunks: vec![PacketStatusChunk::RunLengthChunk(RunLengthChunk {
                        packet_status_symbol: u16::from(symbol % 4).into(),
                        run_length: count.into(),
                        ..Default::default()
                    })],
                    recv_deltas: vec![delta; count.into()],
                    ..Default::default()
                }));
            }
            Self::RouteChanged => rig.control.route_changed().unwrap(),
            Self::Deadline(millis) => {
                let deadline = Duration::from_millis(10 + u64::from(millis));
                rig.track(ssrc).flow.update(|it| it.deadline(deadline)).unwrap();
            }
            Self::Nack(back) => {
                let packet_id = rig.track(ssrc).header.sequence_number.wrapping_sub(back.into());
                rig.inject(Box::new(TransportLayerNack {
                    sender_ssrc: 1,
                    media_ssrc: ssrc,
                    nacks: vec![NackPair { packet_id, lost_packets: !0 }],
                }));
            }
        }
    }
}

/// Without coupling, the maximum holds for each flow by itself.
pub fn check_bounds(rig: &Rig, coupled: bool) {
    let stats = rig.control.stats();
    let flows = || stats.flows.iter().chain(&stats.external_flows);
    assert!(!coupled || stats.estimate <= MAX_RATE, "{stats:?}");
    assert!(flows().map(|flow| flow.share).sum::<Bitrate>() <= stats.estimate, "{stats:?}");
    assert!(
        flows().all(|flow| flow.target <= MAX_RATE && flow.queued.as_bytes() <= 4 << 20),
        "{stats:?}"
    );
    assert!((0.0..=1.0).contains(&stats.loss), "{stats:?}");
}

/// Once the queues are empty, each packet has left once and in order, or was counted as dropped.
fn check_packets(rig: &mut Rig, heirs: &BTreeSet<u32>) {
    rig.tracks.values_mut().for_each(|track| track.source = Source::Fixed(0));
    // Without further NACKs, the statistics catch up with the last repair.
    rig.tamper = Box::new(|_, _| Vec::new());
    rig.run(1.0);
    rig.run_until(50.0, |rig| {
        rig.control.stats().flows.iter().all(|it| it.queued == DataSize::ZERO)
    });
    rig.run(6.0);
    let stats = rig.control.stats();
    for (&ssrc, track) in &rig.tracks {
        let flow = stats.flow(ssrc).unwrap();
        // Without RTX, repairs are on the media's stream too.
        let repeated = if rig.rtx && ssrc != AUDIO { 0 } else { flow.sent_repairs };
        let inherited = (track.left - repeated + flow.dropped_packets).checked_sub(track.written);
        assert!(inherited.is_some_and(|it| it == 0 || heirs.contains(&ssrc)), "{flow:?}");
        let protection = flow.sent_packets - flow.sent_repairs - (track.left - repeated);
        assert_eq!(protection == 0, flow.protection == DataSize::ZERO, "{flow:?}");
    }
    let mut last = BTreeMap::new();
    for sent in rig.sent.iter().filter(|sent| rig.rtx && [VIDEO, OTHER].contains(&sent.header.ssrc))
    {
        let sequence = sent.header.sequence_number;
        let step =
            last.insert(sent.header.ssrc, sequence).map(|before| sequence.wrapping_sub(before));
        assert!(step.is_none_or(|step| (1..0x8000).contains(&step)), "{:?}", sent.header);
    }
}
