//! A sender's inputs, recorded once against a receiver and then replayed to many interceptor
//! chains, so that nothing but the chains is measured.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use fse_core::{Bitrate, DataSize};
use fse_interceptor::Builder;
use fse_net::link::{Link, LinkConfig};
use rtc::interceptor::{
    Gcc, Interceptor, Packet, RTPHeaderExtension, Registry, Slot, StreamInfo, TaggedPacket,
    TwccReceiverBuilder,
};
use rtc::peer_connection::configuration::interceptor_registry::{
    CongestionFeedback, configure_congestion_control,
};
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind};
use rtc::sansio::Protocol;

use super::CountHeap;
use crate::media::{Packetizer, frame_interval};
use crate::sim::hook::{Hook, Hooked, tagged};
use crate::sim::stack::ssrc;

const FLOW_RATE: Bitrate = Bitrate::kbps(750);
const WARM_UP: Duration = Duration::from_secs(3);
const MEASURED: Duration = Duration::from_secs(2);
/// The stacks' timers are no finer.
const STEP: Duration = Duration::from_millis(1);
const EXTENSION: u8 = 5;
static PAYLOAD: [u8; 1200] = [0; 1200];

/// Whose congestion control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chain {
    /// As `Builder::install` sets it up.
    Ours,
    /// The same, with a maximum that the flows reach, so that it paces as on a full link.
    OursAtLimit,
    /// As `Ours`, with the flight recorder on.
    OursRecording,
    /// As the stack's `configure_congestion_control` does.
    Stock,
    /// None: only the stack's TWCC receiver, which both of the others include.
    Bare,
}

enum Input {
    Write(rtc::rtp::Packet),
    Read(Vec<Box<dyn rtc::rtcp::Packet>>),
    Timeout,
}

struct Event {
    at: Duration,
    input: Input,
    /// How many packets the chain sent in answer.
    sent: usize,
}

/// Video flows of 750 kbit/s each on a link with room, with TWCC feedback every 100 ms.
pub struct Workload {
    chain: Chain,
    flows: usize,
    start: Instant,
    events: Vec<Event>,
}

fn stream(flow: usize) -> StreamInfo {
    let uri = rtc::sdp::extmap::TRANSPORT_CC_URI.to_owned();
    StreamInfo {
        ssrc: ssrc(flow),
        payload_type: 96,
        mime_type: "video/VP8".to_owned(),
        clock_rate: 90_000,
        rtp_header_extensions: vec![RTPHeaderExtension { uri, id: EXTENSION.into() }],
        ..StreamInfo::default()
    }
}

fn twcc_receiver() -> Registry {
    Registry::new().with(Slot::TwccReceiver, TwccReceiverBuilder::new().build())
}

/// Does what a driver does with one input, and passes on each packet that the chain sends.
fn drive(
    chain: &mut dyn Interceptor,
    now: Instant,
    input: Input,
    mut send: impl FnMut(Packet),
) -> Option<Instant> {
    let _ = match input {
        Input::Write(packet) => chain.handle_write(tagged(now, Packet::Rtp(packet))),
        Input::Read(packets) => chain.handle_read(tagged(now, Packet::Rtcp(packets))),
        Input::Timeout => chain.handle_timeout(now),
    };
    while chain.poll_read().is_some() {}
    while let Some(write) = chain.poll_write() {
        send(write.message.packet);
    }
    chain.poll_timeout()
}

impl Input {
    fn duplicate(&self) -> Self {
        match self {
            Self::Write(packet) => Self::Write(packet.clone()),
            Self::Read(packets) => {
                Self::Read(packets.iter().map(|packet| packet.cloned()).collect())
            }
            Self::Timeout => Self::Timeout,
        }
    }
}

impl Workload {
    /// Runs one chain against a receiver, and keeps its inputs.
    pub fn record(chain: Chain, flows: usize) -> Result<Self> {
        let mut workload = Self { chain, flows, start: Instant::now(), events: Vec::new() };
        let (start, mut sender) = (workload.start, workload.new_chain()?);
        let mut receiver = twcc_receiver().build();
        (0..flows).for_each(|flow| receiver.bind_remote_stream(&stream(flow)));
        let mut forward = Link::new(LinkConfig::new().delay(Duration::from_millis(25)), 1)?;
        let mut packetizers: Vec<_> = (0..flows).map(|_| Packetizer::new(false)).collect();
        let (interval, mut frames, mut deadline) = (frame_interval(false), 0, None);

        for at in (0..(WARM_UP + MEASURED).as_millis() as u32).map(|step| STEP * step) {
            let mut inputs = Vec::new();
            while let Some(packet) = forward.receive(at) {
                receiver.handle_read(tagged(start + at, packet))?;
            }
            drive(&mut receiver, start + at, Input::Timeout, |packet| {
                if let Packet::Rtcp(packets) = packet {
                    inputs.push(Input::Read(packets));
                }
            });
            // The flows' frames take turns.
            while interval * frames / flows as u32 <= at {
                let flow = frames as usize % flows;
                for packet in packetizers[flow].frame(at, FLOW_RATE * interval, false) {
                    let mut packet = packet.into_rtp(ssrc(flow), 96, None);
                    packet.payload = Bytes::from_static(&PAYLOAD[..packet.payload.len()]);
                    // As in an SFU, it comes with the publisher's transport number.
                    packet.header.set_extension(EXTENSION, Bytes::from_static(&[0, 0]))?;
                    inputs.push(Input::Write(packet));
                }
                frames += 1;
            }
            inputs.extend(deadline.filter(|&due| due <= start + at).map(|_| Input::Timeout));
            for input in inputs {
                let mut sent = 0;
                deadline = drive(sender.as_mut(), start + at, input.duplicate(), |packet| {
                    sent += 1;
                    forward.send(at, DataSize::bytes(1200), packet);
                });
                workload.events.push(Event { at, input, sent });
            }
        }
        let written = workload
            .measured()
            .iter()
            .filter(|event| matches!(event.input, Input::Write(_)))
            .count();
        let sent = workload.packets();
        ensure!(
            sent.abs_diff(written) < written / 20,
            "{chain:?} sent {sent} of {written} packets"
        );
        Ok(workload)
    }

    fn new_chain(&self) -> Result<Box<dyn Interceptor>> {
        let (rate, media_engine) =
            (FLOW_RATE * (1.5 * self.flows as f64), &mut MediaEngine::default());
        // `install` wants a codec. With one for video, it would add a FEC decoder to the chain.
        let rtp_codec = RTCRtpCodec { mime_type: "audio/opus".to_owned(), ..Default::default() };
        let opus = RTCRtpCodecParameters { rtp_codec, payload_type: 111 };
        media_engine.register_codec(opus, RtpCodecKind::Audio)?;
        let registry = match self.chain {
            Chain::Ours => {
                Builder::new().start_rate(rate).install(Registry::new(), media_engine)?.0
            }
            Chain::OursRecording => {
                let (registry, control) =
                    Builder::new().start_rate(rate).install(Registry::new(), media_engine)?;
                control.record(WARM_UP / 2);
                registry
            }
            Chain::OursAtLimit => {
                let builder = Builder::new().start_rate(rate).max_rate(rate * 0.75);
                builder.install(Registry::new(), media_engine)?.0
            }
            Chain::Bare => twcc_receiver(),
            Chain::Stock => {
                let gcc = Gcc::new(rate.as_bps_f64(), rate.as_bps_f64(), 2.0 * rate.as_bps_f64());
                configure_congestion_control(
                    Registry::new(),
                    gcc,
                    CongestionFeedback::Twcc,
                    media_engine,
                )?
            }
        };
        let mut chain = registry.build();
        (0..self.flows).for_each(|flow| chain.bind_local_stream(&stream(flow)));
        Ok(Box::new(chain))
    }

    fn warm_up(&self) -> &[Event] {
        &self.events[..self.events.partition_point(|event| event.at < WARM_UP)]
    }

    fn measured(&self) -> &[Event] {
        &self.events[self.warm_up().len()..]
    }

    /// How many packets one connection sends while it is measured.
    pub fn packets(&self) -> usize {
        self.measured().iter().map(|event| event.sent).sum()
    }

    /// Gives each event to every chain in turn, so that none finds its state in the cache.
    /// `around` runs the part that is to be measured.
    fn replay(
        &self,
        events: &[Event],
        chains: &mut [Box<dyn Interceptor>],
        mut around: impl FnMut(&Event, &mut dyn FnMut()),
    ) {
        let (mut inputs, mut outputs) = (Vec::with_capacity(chains.len()), Vec::new());
        for event in events {
            inputs.extend(chains.iter().map(|_| event.input.duplicate()));
            outputs.reserve(chains.len() * (event.sent + 1));
            around(event, &mut || {
                for (chain, input) in chains.iter_mut().zip(inputs.drain(..)) {
                    std::hint::black_box(drive(
                        chain.as_mut(),
                        self.start + event.at,
                        input,
                        |packet| outputs.push(packet),
                    ));
                }
            });
            outputs.clear();
        }
    }

    fn warm_chains(&self, connections: usize) -> Result<Vec<Box<dyn Interceptor>>> {
        let mut chains = (0..connections).map(|_| self.new_chain()).collect::<Result<Vec<_>>>()?;
        self.replay(self.warm_up(), &mut chains, |_, work| work());
        Ok(chains)
    }

    /// The time that so many connections take for each event of the measured part.
    pub fn time(&self, connections: usize) -> Result<Vec<Duration>> {
        let mut times = Vec::with_capacity(self.events.len());
        self.replay(self.measured(), &mut self.warm_chains(connections)?, |_, work| {
            let start = Instant::now();
            work();
            times.push(start.elapsed());
        });
        Ok(times)
    }

    /// Allocations per packet beyond those of the chain itself, and the bytes that a connection holds.
    pub fn heap_use(&self, count: CountHeap) -> Result<(f64, u64)> {
        let mut chains = Ok(Vec::new());
        let held = count(&mut || chains = self.warm_chains(1)).kept;
        let mut ours = 0;
        self.replay(self.measured(), &mut chains?, |_, work| ours += count(work).allocations);

        let due = Arc::new(AtomicUsize::new(0));
        let mimic = Hooked::new(Mimic { due: due.clone(), held: VecDeque::new() });
        let (mut chains, mut forced) =
            ([Box::new(Registry::new().with(Slot::Pacer, mimic).build()) as _], 0);
        self.replay(&self.events, &mut chains, |event, work| {
            due.fetch_add(event.sent, Ordering::Relaxed);
            let allocations = count(work).allocations;
            forced += if event.at < WARM_UP { 0 } else { allocations };
        });
        Ok((ours.saturating_sub(forced) as f64 / self.packets() as f64, held.unsigned_abs()))
    }

    /// Over a minute, some time after the last packet.
    pub fn idle_wakeups_per_second(&self) -> Result<f64> {
        let mut chains = self.warm_chains(1)?;
        let span = self.start + Duration::from_secs(30)..self.start + Duration::from_secs(90);
        let first = chains[0].poll_timeout();
        let wakeups = std::iter::successors(first, |&now| {
            drive(chains[0].as_mut(), now, Input::Timeout, drop)
        });
        Ok(wakeups.take_while(|now| *now < span.end).filter(|now| span.contains(now)).count()
            as f64
            / 60.0)
    }
}

impl std::fmt::Debug for Workload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Workload")
            .field("chain", &self.chain)
            .field("flows", &self.flows)
            .finish_non_exhaustive()
    }
}

/// Sends packets when the recorded chain did, and does nothing else.
struct Mimic {
    due: Arc<AtomicUsize>,
    held: VecDeque<TaggedPacket>,
}

impl Hook for Mimic {
    fn on_write(&mut self, packet: TaggedPacket, writes: &mut VecDeque<TaggedPacket>) {
        let now = packet.now;
        self.held.push_back(packet);
        self.on_timeout(now, writes);
    }

    fn on_timeout(&mut self, _: Instant, writes: &mut VecDeque<TaggedPacket>) {
        writes.extend(self.held.drain(..self.due.swap(0, Ordering::Relaxed).min(self.held.len())));
    }
}
