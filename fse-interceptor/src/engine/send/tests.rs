//! The send stage alone, in virtual time.

use std::time::{Duration, Instant};

use fse_core::unstable::Train;
use fse_core::{Bitrate, DataSize, Path};

use super::{Circumstances, FlowSender, Ledger, Numbering, Pacer, Plan, TIMER_STEP};
use crate::engine::allocate::{Allocation, Grant};
use crate::engine::estimate::Envelope;
use crate::engine::feedback::{Condition, Deliveries, History};
use crate::engine::packet::{RtpPacket, Stream, TRANSPORT_OVERHEAD, Track};

/// Makes 1000 bytes on the wire, which take 10 ms at 800 kbit/s.
const PACKET_LEN: usize = 1000 - TRANSPORT_OVERHEAD;
const HEADER_LEN: usize = 20;
const RTX: Stream = Stream { ssrc: 99, payload_type: 97 };

#[derive(Clone, Debug, Default)]
struct Packet {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    marker: bool,
    transport_number: Option<u16>,
    payload: Vec<u8>,
    padding: usize,
}

impl RtpPacket for Packet {
    fn padding(stream: Stream, timestamp: u32, len: usize) -> Self {
        Self { ssrc: stream.ssrc, timestamp, padding: len - HEADER_LEN, ..Self::default() }
    }

    fn ssrc(&self) -> u32 {
        self.ssrc
    }

    fn payload_type(&self) -> u8 {
        96
    }

    fn sequence(&self) -> u16 {
        self.sequence
    }

    fn set_sequence(&mut self, sequence: u16) {
        self.sequence = sequence;
    }

    fn timestamp(&self) -> u32 {
        self.timestamp
    }

    fn marker(&self) -> bool {
        self.marker
    }

    fn payload(&self) -> &[u8] {
        &self.payload
    }

    fn set_payload(&mut self, payload: Vec<u8>) {
        self.payload = payload;
    }

    fn has_layout_of(&self, _: &Self, _: Option<u8>) -> bool {
        true
    }

    fn parity(_: Stream, _: Vec<Self>) -> Option<Self> {
        None
    }

    fn shape(&self, _: impl FnMut(u8, usize)) -> crate::recording::format::Shape {
        Default::default()
    }

    fn len(&self) -> usize {
        HEADER_LEN + self.payload.len() + self.padding
    }

    fn set_transport_number(&mut self, _extension: u8, number: u16) -> bool {
        self.transport_number = Some(number);
        true
    }

    fn extension(&self, _: u8) -> Option<&[u8]> {
        None
    }

    fn set_extension(&mut self, _: u8, _: bytes::Bytes) -> bool {
        false
    }

    fn remove_extension(&mut self, _: u8) {}

    fn wrap(&mut self, rtx: Stream) {
        self.ssrc = rtx.ssrc;
        self.payload.splice(..0, self.sequence.to_be_bytes());
    }
}

fn video() -> Track {
    Track { extension: Some(1), ..Track::default() }
}

fn grant(kbps: u64) -> Grant {
    Grant {
        pace: Bitrate::kbps(kbps),
        suspended: kbps == 0,
        encoding: kbps > 0,
        deadline: Duration::from_millis(150),
        ..Grant::default()
    }
}

/// A pacer whose flows have their positions as SSRCs. Times are milliseconds from the start.
///
/// An idle pacer has 1 ms of credit, so the first gap between packets is that much shorter.
struct Rig {
    pacer: Pacer<Packet>,
    history: History,
    deliveries: Deliveries,
    start: Instant,
    now: Instant,
    /// The application's next sequence number for each flow.
    written: Vec<u16>,
    sent: Vec<(u64, Packet)>,
}

impl Rig {
    /// Each flow may use the whole pacing rate.
    fn new(tracks: &[Track], kbps: u64) -> Self {
        let now = Instant::now();
        let mut rig = Self {
            pacer: Pacer::default(),
            history: History::default(),
            deliveries: Deliveries::default(),
            start: now,
            now,
            written: vec![0; tracks.len()],
            sent: Vec::new(),
        };
        for (&track, ssrc) in tracks.iter().zip(0..) {
            let track = Track { media: Stream { ssrc, payload_type: 96 }, ..track };
            rig.pacer.flows.push(FlowSender::new(track, Numbering::default()));
        }
        rig.grant(&vec![kbps; tracks.len()]);
        rig.plan(kbps, Envelope::default());
        rig
    }

    fn grant(&mut self, kbps: &[u64]) {
        self.pacer.apply(Some(self.now), kbps.iter().copied().map(grant));
    }

    /// The flows' minimums, which set the pace behind a full window, are a tenth of the rate.
    fn plan(&mut self, kbps: u64, envelope: Envelope) {
        let room = Bitrate::kbps(kbps);
        let allocation =
            Allocation { room, used: room, floors: room * 0.1, ..Allocation::default() };
        let plan =
            Plan::new(&envelope, &allocation, Condition::Live, DataSize::ZERO, Bitrate::MAX, false);
        self.pacer.set_plan(plan, envelope.probe);
    }

    /// Starts a probe of six packets at 1600 kbit/s.
    fn probe(&mut self) {
        let train = Train {
            rate: Bitrate::kbps(1600),
            size: DataSize::bytes(6000),
            deadline: self.now + Duration::from_secs(1),
        };
        self.plan(800, Envelope { probe: Some(train), ..Envelope::default() });
    }

    fn millis(&self) -> u64 {
        (self.now - self.start).as_millis() as u64
    }

    /// A frame's timestamp is the application's number for the packet after its last.
    fn write_frame(&mut self, flow: usize, packets: u16) {
        let first = self.written[flow];
        let end = first + packets;
        self.written[flow] = end;
        for sequence in first..end {
            self.write(flow, sequence, end.into(), sequence + 1 == end);
        }
    }

    fn write(&mut self, flow: usize, sequence: u16, timestamp: u32, marker: bool) {
        let (ssrc, payload) = (flow as u32, vec![0; PACKET_LEN - HEADER_LEN]);
        let packet = Packet { ssrc, sequence, timestamp, marker, payload, ..Packet::default() };
        let Self { now, history, deliveries, pacer, .. } = self;
        let mut ledger = Ledger { now: *now, history, pipeline: 0, deliveries };
        match pacer.write(flow, packet, &mut ledger, &Path::new()) {
            Ok(packet) => self.sent.push((self.millis(), packet)),
            Err(_) => self.release(),
        }
    }

    fn release(&mut self) {
        let millis = self.millis();
        let Self { now, history, deliveries, pacer, sent, .. } = self;
        let mut ledger = Ledger { now: *now, history, pipeline: 0, deliveries };
        pacer.release(&mut ledger, |packet, _| sent.push((millis, packet)));
    }

    /// Wakes the pacer only when it asks for that.
    fn run_until(&mut self, millis: u64) {
        let end = self.start + Duration::from_millis(millis);
        self.release();
        while let Some(next) = self.pacer.next_send().map(|next| next.max(self.now + TIMER_STEP))
            && next <= end
        {
            self.now = next;
            self.release();
        }
        self.now = end;
    }

    /// Runs until then, and returns whether the first flow then asks for a key frame.
    fn tick_at(&mut self, millis: u64) -> bool {
        self.run_until(millis);
        let pace = self.pacer.pace(self.deliveries.in_flight());
        self.pacer.flows[0].tick(self.now, Some(pace), &self.history).pli
    }

    fn times(&self) -> Vec<u64> {
        self.sent.iter().map(|&(millis, _)| millis).collect()
    }

    fn each<T>(&self, read: impl Fn(&Packet) -> T) -> Vec<T> {
        self.sent.iter().map(|(_, packet)| read(packet)).collect()
    }
}

/// Ten frames of four packets, written at once, that would take four seconds to leave.
fn overloaded() -> Rig {
    let mut rig = Rig::new(&[video()], 80);
    (0..10).for_each(|_| rig.write_frame(0, 4));
    rig
}

#[test]
fn packets_leave_at_the_planned_rate_with_consecutive_transport_numbers() {
    let mut rig = Rig::new(&[video()], 800);
    rig.write_frame(0, 4);
    rig.run_until(1000);
    // A pause earns no burst.
    rig.write_frame(0, 3);
    rig.run_until(2000);
    assert_eq!(rig.times(), [0, 9, 19, 29, 1000, 1009, 1019]);
    assert_eq!(rig.each(|packet| packet.transport_number.unwrap()), [0, 1, 2, 3, 4, 5, 6]);
    assert_eq!((rig.deliveries.sent(), rig.pacer.next_send()), (DataSize::bytes(7000), None));
}

#[test]
fn backlogged_flows_are_each_held_to_their_grant() {
    let mut rig = Rig::new(&[video(); 2], 8000);
    rig.grant(&[200, 800]);
    (0..2).for_each(|flow| rig.write_frame(flow, 300));
    rig.run_until(505);
    rig.sent.clear();
    rig.run_until(1505);
    let count = |ssrc| rig.sent.iter().filter(|(_, packet)| packet.ssrc == ssrc).count();
    assert_eq!([0, 1].map(count), [25, 100]);
}

#[test]
fn audio_passes_waiting_video() {
    let mut rig = Rig::new(&[video(), Track { audio: true, ..video() }], 800);
    rig.write_frame(0, 3);
    rig.run_until(5);
    rig.write_frame(1, 1);
    rig.run_until(100);
    assert_eq!(rig.each(|packet| packet.ssrc), [0, 1, 0, 0]);
    // Video makes up for the time that the audio took.
    assert_eq!(rig.times(), [0, 5, 19, 29]);
}

#[test]
fn a_full_window_slows_packets_to_the_minimum_rate_until_it_opens() {
    let mut rig = Rig::new(&[video()], 800);
    // 5 ms at this rate, and 4000 bytes for a frame.
    rig.plan(800, Envelope { window: Some(Duration::from_millis(5)), ..Envelope::default() });
    rig.write_frame(0, 9);
    rig.run_until(189);
    assert_eq!(rig.times(), [0, 9, 19, 29, 39, 139]);
    assert!(rig.pacer.is_blocked(rig.deliveries.in_flight()));
    rig.deliveries.write_off();
    rig.run_until(300);
    assert_eq!(rig.times()[6..], [194, 204, 214]);
}

#[test]
fn frames_that_have_waited_over_a_second_are_dropped_whole_for_one_key_frame() {
    let mut rig = overloaded();
    assert!(!rig.tick_at(1000));
    assert!(rig.tick_at(1001));
    assert!(!rig.tick_at(5000));
    // The third frame had begun to leave, so it is finished.
    assert_eq!(rig.each(|packet| packet.timestamp), [[4; 4], [8; 4], [12; 4]].concat());
}

#[test]
fn one_large_frame_is_not_dropped_for_a_key_frame_that_would_take_as_long() {
    let mut rig = Rig::new(&[video()], 80);
    rig.write_frame(0, 30);
    rig.write_frame(0, 1);
    assert!(!(1..=40).any(|n| rig.tick_at(100 * n)));
    assert_eq!(rig.sent.len(), 31);
}

#[test]
fn sequence_numbers_stay_continuous_after_drops_and_nacks_map_back() {
    let mut rig = overloaded();
    rig.tick_at(1001);
    rig.write_frame(0, 2);
    rig.run_until(1400);
    assert_eq!(rig.each(|packet| packet.sequence), Vec::from_iter(0..14));
    assert_eq!(rig.each(|packet| packet.timestamp)[11..], [12, 42, 42]);

    rig.history.update_streams();
    let Rig { now, history, pacer, .. } = &mut rig;
    let known = Circumstances { now: *now, history, path: &Path::new() };
    // Packet 3 left before the key frame was asked for, so its repair would be of no use.
    assert_eq!(pacer.on_nack(0, &[13, 3, 12], known), [40, 41]);
}

#[test]
fn a_frame_cut_off_by_suspension_leaves_one_gap_and_a_key_frame_request_on_resuming() {
    let mut rig = Rig::new(&[video()], 800);
    rig.write_frame(0, 10);
    rig.run_until(10);
    rig.grant(&[0]);
    assert!(!rig.tick_at(2000));
    rig.grant(&[800]);
    assert!(rig.tick_at(2001));
    rig.write_frame(0, 2);
    rig.run_until(3000);
    // Without the gap, the receiver could take the first two packets for a whole frame.
    assert_eq!(rig.each(|packet| packet.sequence), [0, 1, 3, 4]);
}

#[test]
fn a_probe_sends_waiting_media_and_fills_the_rest_with_padding_on_rtx() {
    let mut rig = Rig::new(&[Track { rtx: Some(RTX), ..video() }], 800);
    rig.probe();
    rig.write_frame(0, 2);
    rig.run_until(500);
    assert_eq!(rig.times(), [0, 4, 9, 14, 19, 24]);
    assert_eq!(rig.each(|packet| packet.ssrc), [0, 0, RTX.ssrc, RTX.ssrc, RTX.ssrc, RTX.ssrc]);
    assert_eq!(rig.pacer.padding, DataSize::bytes(4176));
    assert_eq!(rig.pacer.progress().last.map(|last| (last - rig.start).as_millis()), Some(24));
}

#[test]
fn without_rtx_padding_waits_for_the_end_of_a_frame_and_later_media_moves_up() {
    let mut rig = Rig::new(&[video()], 800);
    rig.probe();
    rig.write(0, 0, 3000, false);
    rig.run_until(50);
    rig.write(0, 1, 3000, true);
    rig.run_until(100);
    rig.write(0, 2, 6000, true);
    assert_eq!(
        rig.each(|packet| packet.padding > 0),
        [false, false, true, true, true, true, false]
    );
    assert_eq!(rig.each(|packet| packet.sequence), [0, 1, 2, 3, 4, 5, 6]);
}

#[test]
fn a_first_packet_with_sequence_number_and_timestamp_zero_is_sent() {
    let mut rig = Rig::new(&[video()], 800);
    rig.write(0, 0, 0, true);
    rig.run_until(100);
    assert_eq!(rig.each(|packet| packet.sequence), [0]);
}

#[test]
fn without_rtx_a_repair_that_a_renegotiation_would_change_is_not_sent() {
    for (extension, sequences) in [(1, &[0, 1, 0][..]), (2, &[0, 1])] {
        let mut rig = Rig::new(&[Track { needs_copies: true, ..video() }], 800);
        rig.write_frame(0, 2);
        rig.run_until(10);
        rig.write(0, 0, 2, false);
        let track = Track { extension: Some(extension), ..*rig.pacer.flows[0].track() };
        rig.pacer.flows[0].renegotiate(track);
        rig.run_until(100);
        assert_eq!(rig.each(|packet| packet.sequence), sequences);
    }
}

#[test]
fn a_packet_that_is_written_late_begins_no_frame() {
    let mut rig = Rig::new(&[video()], 8000);
    for (at, sequence, timestamp) in
        [(0, 1, 0), (40, 3, 3600), (41, 2, 0), (42, 4, 3600), (80, 5, 7200)]
    {
        rig.run_until(at);
        rig.write(0, sequence, timestamp, false);
    }
    let load = rig.pacer.flows[0].take_load();
    assert_eq!((load.frame_interval.as_millis(), load.largest_frame.as_bytes()), (40, 2000));
}
