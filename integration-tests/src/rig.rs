//! The interceptor chain of a sender and of a receiver, joined by two links. There is no SRTP,
//! so a test can read, forge and tamper with every packet.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use fse_interceptor::{Bitrate, Builder, Control, DataSize, Flow, FlowConfig, Layers};
use fse_net::link::{Link, LinkConfig};
use rtc::interceptor::{
    Interceptor, NackGeneratorBuilder, NackResponderBuilder, Packet, RTCPFeedback,
    RTPHeaderExtension, ReceiverReportBuilder, Registry, Rfc8888Builder, Slot, StreamInfo,
    TaggedPacket, TwccReceiverBuilder,
};
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::rtcp::sender_report::SenderReport;
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind};
use rtc::sansio::Protocol;
use rtc::shared::marshal::MarshalSize;
use rtc::{rtcp, rtp};

pub type Rtcp = Box<dyn rtcp::Packet>;
type Tamper = Box<dyn FnMut(Duration, Rtcp) -> Vec<Rtcp>>;

pub const EXTENSION: u8 = 5;
pub const PLAYOUT_DELAY: u8 = 6;
pub const MID: u8 = 11;
pub const RID: u8 = 12;
pub const REPAIRED_RID: u8 = 13;
pub const VIDEO: u32 = 10;
pub const OTHER: u32 = 20;
pub const AUDIO: u32 = 30;
/// The SSRCs that carry audio.
pub const VOICES: Range<u32> = AUDIO..90;
const STEP: Duration = Duration::from_millis(1);

pub fn secs(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

pub fn link(kbps: u64) -> LinkConfig {
    LinkConfig::new().capacity(Bitrate::kbps(kbps)).delay(Duration::from_millis(25))
}

/// Enough for `install`. A rig negotiates nothing, and wants no FEC decoder.
pub fn media_engine() -> MediaEngine {
    let rtp_codec = RTCRtpCodec { mime_type: "audio/opus".to_owned(), ..Default::default() };
    let (mut engine, payload_type) = (MediaEngine::default(), 111);
    let opus = RTCRtpCodecParameters { rtp_codec, payload_type };
    engine.register_codec(opus, RtpCodecKind::Audio).unwrap();
    engine
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reports {
    Twcc,
    Rfc8888,
    ReceiverReportsOnly,
}

/// What the application sends, given its target.
pub enum Source {
    Times(f64),
    /// Its target, within each frame's budget.
    Budgeted,
    AtMost(u64),
    Fixed(u64),
    /// The layer that the flow names, and where to count all three.
    Layers([u64; 3], Option<Layers>),
}

pub struct Track {
    pub flow: Flow,
    pub source: Source,
    pub header: rtp::Header,
    /// Added to the sequence number after each frame.
    pub gap: u16,
    /// Packets written, and those with a payload that have left on its SSRC.
    pub written: u64,
    pub left: u64,
    interval: Duration,
    next_frame: Duration,
}

pub struct Sent {
    pub at: Duration,
    pub header: rtp::Header,
    /// The start of the payload, and its whole length.
    pub lead: Option<u16>,
    pub payload_len: usize,
    pub size: DataSize,
    /// Its DSCP and ECN field.
    pub class: u8,
}

pub struct Rig {
    pub now: Duration,
    pub control: Control,
    pub sender: Box<dyn Interceptor>,
    pub forward: Link<rtp::Packet>,
    /// A link that packets with this DSCP take instead.
    pub for_dscp: Option<(u8, Link<rtp::Packet>)>,
    pub reverse: Link<Rtcp>,
    pub tracks: BTreeMap<u32, Track>,
    /// The last two minutes.
    pub sent: VecDeque<Sent>,
    /// The RTCP that has reached the application.
    pub delivered: Vec<Vec<Rtcp>>,
    /// The last on each SSRC, if the sender has that interceptor.
    pub sender_reports: BTreeMap<u32, SenderReport>,
    /// Turns each of the receiver's RTCP packets into those that are sent.
    pub tamper: Tamper,
    /// Sees each packet that leaves, and returns whether to lose it.
    pub lose: Box<dyn FnMut(&rtp::Packet) -> bool>,
    /// Every packet that has reached the receiver since this was set.
    pub arrived: Option<Vec<(Duration, rtp::Packet)>>,
    pub drift: f64,
    pub rtx: bool,
    /// Whether tracks added from now on have FlexFEC, two SSRCs above their own.
    pub fec: bool,
    pub extension_on_audio: bool,
    pub wakeups: u64,
    start: Instant,
    receiver: Box<dyn Interceptor>,
    /// As SRTP does, the receiver discards a sequence number that it has just seen.
    seen: BTreeMap<u32, Vec<bool>>,
}

pub fn stream(ssrc: u32, rtx: bool, extension: bool) -> StreamInfo {
    let (audio, uri) = (
        VOICES.contains(&ssrc),
        "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01",
    );
    StreamInfo {
        ssrc,
        ssrc_rtx: (!audio).then_some(ssrc + 1),
        payload_type: 96,
        payload_type_rtx: (rtx && !audio).then_some(97),
        mime_type: if audio { "audio/opus" } else { "video/VP8" }.to_owned(),
        clock_rate: 90_000,
        rtp_header_extensions: extension
            .then(|| RTPHeaderExtension { uri: uri.to_owned(), id: EXTENSION.into() })
            .into_iter()
            .chain(
                [(MID, "mid"), (RID, "rtp-stream-id"), (REPAIRED_RID, "repaired-rtp-stream-id")]
                    .map(|(id, name)| RTPHeaderExtension {
                        uri: format!("urn:ietf:params:rtp-hdrext:sdes:{name}"),
                        id: id.into(),
                    }),
            )
            .chain([RTPHeaderExtension {
                uri: "http://www.webrtc.org/experiments/rtp-hdrext/playout-delay".to_owned(),
                id: PLAYOUT_DELAY.into(),
            }])
            .collect(),
        rtcp_feedback: (!audio)
            .then(|| RTCPFeedback { typ: "nack".to_owned(), parameter: String::new() })
            .into_iter()
            .collect(),
        ..StreamInfo::default()
    }
}

impl Rig {
    pub fn new(forward: LinkConfig) -> Self {
        Self::with(Builder::new(), forward, Reports::Twcc)
    }

    /// With one greedy video track, after ten seconds.
    pub fn settled(forward: LinkConfig, reports: Reports) -> Self {
        let mut rig = Self::with(Builder::new(), forward, reports);
        rig.add(VIDEO, FlowConfig::new());
        rig.run(10.0);
        rig
    }

    pub fn with(builder: Builder, forward: LinkConfig, reports: Reports) -> Self {
        Self::with_registry(Registry::new(), builder, forward, reports)
    }

    /// With further interceptors on the sender's side.
    pub fn with_registry(
        registry: Registry,
        builder: Builder,
        forward: LinkConfig,
        reports: Reports,
    ) -> Self {
        let registry = registry.with(Slot::NackResponder, NackResponderBuilder::new().build());
        let (registry, control) = builder.install(registry, &mut media_engine()).unwrap();
        let receiver =
            Registry::new().with(Slot::NackGenerator, NackGeneratorBuilder::new().build());
        let receiver = receiver.with(Slot::ReceiverReport, ReceiverReportBuilder::new().build());
        let receiver = match reports {
            Reports::Twcc => receiver.with(Slot::TwccReceiver, TwccReceiverBuilder::new().build()),
            Reports::Rfc8888 => receiver.with(Slot::Rfc8888, Rfc8888Builder::new().build()),
            Reports::ReceiverReportsOnly => receiver,
        };
        Self {
            now: Duration::ZERO,
            control,
            sender: Box::new(registry.build()),
            forward: Link::new(forward, 1).unwrap(),
            for_dscp: None,
            reverse: Link::new(LinkConfig::new().delay(Duration::from_millis(25)), 2).unwrap(),
            tracks: BTreeMap::new(),
            sent: VecDeque::new(),
            delivered: Vec::new(),
            sender_reports: BTreeMap::new(),
            tamper: Box::new(|_, packet| vec![packet]),
            lose: Box::new(|_| false),
            fec: false,
            arrived: None,
            drift: 0.0,
            rtx: true,
            extension_on_audio: true,
            wakeups: 0,
            start: Instant::now(),
            receiver: Box::new(receiver.build()),
            seen: BTreeMap::new(),
        }
    }

    /// A track that follows its target.
    pub fn add(&mut self, ssrc: u32, config: FlowConfig) -> Flow {
        let flow = self.control.flow(ssrc, config).unwrap();
        let info = StreamInfo {
            ssrc_fec: Some(ssrc + 2),
            payload_type_fec: self.fec.then_some(49),
            ..stream(ssrc, self.rtx, ssrc != AUDIO || self.extension_on_audio)
        };
        self.sender.bind_local_stream(&info);
        self.receiver.bind_remote_stream(&info);
        self.receiver.bind_remote_stream(&StreamInfo {
            ssrc: ssrc + 1,
            rtcp_feedback: Vec::new(),
            ..info
        });
        let header = rtp::Header { version: 2, ssrc, payload_type: 96, ..Default::default() };
        let (source, interval) = if VOICES.contains(&ssrc) {
            (Source::AtMost(32), secs(0.02))
        } else {
            (Source::Times(1.0), secs(1.0 / 30.0))
        };
        self.tracks.insert(
            ssrc,
            Track {
                flow: flow.clone(),
                source,
                header,
                gap: 0,
                written: 0,
                left: 0,
                interval,
                next_frame: self.now,
            },
        );
        flow
    }

    /// Ends a track at both ends.
    pub fn remove(&mut self, ssrc: u32) {
        self.sender.unbind_local_stream(&stream(ssrc, self.rtx, true));
        self.tracks.remove(&ssrc);
        // What is still on its way would make the receiver remember the stream again.
        self.run(1.0);
        for ssrc in [ssrc, ssrc + 1] {
            self.receiver.unbind_remote_stream(&stream(ssrc, self.rtx, true));
            self.seen.remove(&ssrc);
        }
    }

    pub fn track(&mut self, ssrc: u32) -> &mut Track {
        self.tracks.get_mut(&ssrc).unwrap()
    }

    pub fn instant(&self) -> Instant {
        self.start + self.now
    }

    pub fn write_frame(&mut self, ssrc: u32, bytes: usize) {
        let (now, count) = (self.instant(), bytes.div_ceil(1150));
        let track = self.tracks.get_mut(&ssrc).unwrap();
        track.written += count as u64;
        track.header.timestamp = track.header.timestamp.wrapping_add(3000);
        for index in 0..count {
            track.header.sequence_number = track.header.sequence_number.wrapping_add(1);
            track.header.marker = index + 1 == count;
            let packet = rtp::Packet {
                header: track.header.clone(),
                payload: vec![track.header.sequence_number as u8; (bytes + index) / count].into(),
            };
            self.sender.handle_write(tagged(now, Packet::Rtp(packet))).unwrap();
        }
        track.header.sequence_number = track.header.sequence_number.wrapping_add(track.gap);
    }

    pub fn write(&mut self, packet: rtp::Packet) {
        self.sender.handle_write(tagged(self.instant(), Packet::Rtp(packet))).unwrap();
    }

    /// Hands the sender an RTCP packet at once.
    pub fn inject(&mut self, packet: Rtcp) {
        self.inject_compound(vec![packet]);
    }

    pub fn inject_compound(&mut self, packets: Vec<Rtcp>) {
        self.sender.handle_read(tagged(self.instant(), Packet::Rtcp(packets))).unwrap();
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + secs(seconds);
        while self.now < end {
            self.now += STEP;
            self.step();
        }
    }

    /// Runs for up to `limit` seconds, and returns whether `done` came true.
    pub fn run_until(&mut self, limit: f64, mut done: impl FnMut(&Self) -> bool) -> bool {
        (0..(limit * 100.0) as u32).any(|_| {
            self.run(0.01);
            done(self)
        })
    }

    fn step(&mut self) {
        let (now, instant) = (self.now, self.instant());
        while let Some(packet) = self.reverse.receive(now) {
            self.inject(packet);
        }
        while let Some(track) = self.tracks.values_mut().find(|track| track.next_frame <= now) {
            track.next_frame = (track.next_frame + track.interval).max(now + STEP);
            let rate = match track.source {
                Source::Times(factor) => track.flow.target() * factor,
                Source::Budgeted => {
                    let size =
                        track.flow.frame_budget().limit(track.flow.target() * track.interval);
                    size.unwrap_or_default() / track.interval
                }
                Source::AtMost(kbps) => track.flow.target().min(Bitrate::kbps(kbps)),
                Source::Fixed(kbps) => Bitrate::kbps(kbps),
                Source::Layers(rates, ref counter) => {
                    for (counter, layer) in counter.iter().cycle().zip(0..3) {
                        counter.count(layer, Bitrate::kbps(rates[layer]) * track.interval);
                    }
                    Bitrate::kbps(track.flow.layer().map_or(0, |layer| rates[layer]))
                }
            };
            let (ssrc, size) = (track.flow.ssrc(), rate * track.interval);
            self.write_frame(ssrc, size.as_bytes() as usize);
        }
        if self.sender.poll_timeout().is_some_and(|deadline| deadline <= instant) {
            self.wakeups += 1;
            self.sender.handle_timeout(instant).unwrap();
            assert!(
                self.sender.poll_timeout().is_none_or(|deadline| deadline > instant),
                "a deadline lies in the past"
            );
        }
        while let Some(read) = self.sender.poll_read() {
            if let Packet::Rtcp(packets) = read.message.packet {
                self.delivered.extend(Some(packets).filter(|packets| !packets.is_empty()));
            }
        }
        while let Some(write) = self.sender.poll_write() {
            if let Packet::Rtcp(packets) = &write.message.packet {
                let reports =
                    packets.iter().filter_map(|it| it.as_any().downcast_ref::<SenderReport>());
                self.sender_reports.extend(reports.map(|it| (it.ssrc, it.clone())));
            }
            let Packet::Rtp(packet) = write.message.packet else { continue };
            let (size, lead) = (
                DataSize::bytes(packet.marshal_size() as u64 + 44),
                packet.payload.first_chunk().copied().map(u16::from_be_bytes),
            );
            if let Some(track) = self.tracks.get_mut(&packet.header.ssrc) {
                track.left += u64::from(!packet.payload.is_empty());
            }
            let mut start = [0x80; 12];
            start[2..4].copy_from_slice(&packet.header.sequence_number.to_be_bytes());
            start[8..].copy_from_slice(&packet.header.ssrc.to_be_bytes());
            let class = self.control.traffic_class(&start);
            self.sent.push_back(Sent {
                class,
                at: now,
                header: packet.header.clone(),
                lead,
                payload_len: packet.payload.len(),
                size,
            });
            if !(self.lose)(&packet) {
                let own = self.for_dscp.as_mut().filter(|(dscp, _)| *dscp == class >> 2);
                own.map_or(&mut self.forward, |(_, link)| link).send(now, size, packet);
            }
        }
        while self.sent.front().is_some_and(|sent| now - sent.at > secs(120.0)) {
            self.sent.pop_front();
        }
        self.receive();
    }

    fn receive(&mut self) {
        let clock = self.start + self.now.mul_f64(1.0 + self.drift);
        while let Some(packet) =
            (self.forward.receive(self.now)).or_else(|| self.for_dscp.as_mut()?.1.receive(self.now))
        {
            self.arrived.iter_mut().for_each(|all| all.push((self.now, packet.clone())));
            let (seen, sequence) = (
                self.seen.entry(packet.header.ssrc).or_insert_with(|| vec![false; 1 << 16]),
                packet.header.sequence_number,
            );
            (0..64)
                .for_each(|back| seen[usize::from(sequence.wrapping_add(0x8000 - back))] = false);
            if !std::mem::replace(&mut seen[usize::from(sequence)], true) {
                self.receiver.handle_read(tagged(clock, Packet::Rtp(packet))).unwrap();
            }
        }
        while self.receiver.poll_read().is_some() {}
        self.receiver.handle_timeout(clock).unwrap();
        while let Some(write) = self.receiver.poll_write() {
            let Packet::Rtcp(packets) = write.message.packet else { continue };
            for packet in packets.into_iter().flat_map(|packet| (self.tamper)(self.now, packet)) {
                self.reverse.send(self.now, DataSize::bytes(100), packet);
            }
        }
    }

    /// What has left on these SSRCs in the last `seconds`.
    pub fn recent(&self, ssrcs: Range<u32>, seconds: f64) -> impl Iterator<Item = &Sent> {
        let since = self.now.saturating_sub(secs(seconds));
        self.sent
            .range(self.sent.partition_point(|sent| sent.at <= since)..)
            .filter(move |sent| ssrcs.contains(&sent.header.ssrc))
    }

    /// The rate of a media stream on the wire in the last `seconds`.
    pub fn kbps(&self, ssrc: u32, seconds: f64) -> u64 {
        (self.recent(ssrc..ssrc + 1, seconds).map(|sent| sent.size).sum::<DataSize>()
            / secs(seconds))
        .as_bps()
            / 1000
    }

    pub fn estimate_kbps(&self) -> u64 {
        self.control.stats().estimate.as_bps() / 1000
    }

    /// Runs on, and checks that the estimate stays within 5% of `kbps` with a short queue.
    #[track_caller]
    pub fn assert_holds(&mut self, kbps: u64, seconds: f64) {
        let strays = self.run_until(seconds, |rig| {
            rig.estimate_kbps().abs_diff(kbps) > kbps / 20
                || rig.control.stats().queuing_delay > secs(0.03)
        });
        assert!(!strays, "at {:?}: {:?}", self.now, self.control.stats());
    }
}

fn tagged(now: Instant, packet: Packet) -> TaggedPacket {
    TaggedPacket { now, transport: Default::default(), message: packet.into() }
}

/// A tamper function that edits packets of one type, and passes the rest.
pub fn tamper<T: rtcp::Packet + Clone + 'static>(
    mut edit: impl FnMut(Duration, T) -> Vec<T> + 'static,
) -> Tamper {
    Box::new(move |now, packet| match packet.as_any().downcast_ref::<T>() {
        Some(typed) => {
            edit(now, typed.clone()).into_iter().map(|packet| Box::new(packet) as Rtcp).collect()
        }
        None => vec![packet],
    })
}
