//! Repairs of what the peer sends, beside the stack's own NACK generator.

use std::time::{Duration, Instant};

use fse_interceptor::Builder;
use integration_tests::rig::{MID, REPAIRED_RID, RID, VIDEO, media_engine, stream};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtc::interceptor::{
    Interceptor, NackGeneratorBuilder, Packet, RTCPFeedback, Registry, Slot, StreamInfo,
    TaggedPacket,
};
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use rtc::rtcp::transport_feedbacks::transport_layer_nack::TransportLayerNack;
use rtc::rtp;
use rtc::sansio::Protocol;

struct Receiver {
    chain: Box<dyn Interceptor>,
    start: Instant,
    /// Times are in milliseconds.
    now: u64,
    nacks: Vec<(u64, u16)>,
    plis: Vec<u64>,
    read: Vec<rtp::Packet>,
}

/// A whole frame.
fn media(sequence_number: u16) -> rtp::Packet {
    let timestamp = 3000 * u32::from(sequence_number);
    let header = rtp::Header {
        version: 2,
        ssrc: VIDEO,
        payload_type: 96,
        marker: true,
        sequence_number,
        timestamp,
        ..Default::default()
    };
    rtp::Packet { header, payload: vec![sequence_number as u8; 10].into() }
}

fn rtx(number: u16) -> rtp::Packet {
    let rtp::Packet { header, payload } = media(number);
    let header = rtp::Header { ssrc: VIDEO + 1, payload_type: 97, sequence_number: 7, ..header };
    rtp::Packet { header, payload: [&number.to_be_bytes()[..], &payload].concat().into() }
}

fn named(mut packet: rtp::Packet, id: u8, rid: &'static str) -> rtp::Packet {
    packet.header.set_extension(MID, "0".into()).unwrap();
    packet.header.set_extension(id, rid.into()).unwrap();
    packet
}

impl Receiver {
    fn new(ssrc_rtx: Option<u32>) -> Self {
        let registry =
            Registry::new().with(Slot::NackGenerator, NackGeneratorBuilder::new().build());
        let mut chain = Builder::new().install(registry, &mut media_engine()).unwrap().0.build();
        let mut info = StreamInfo { ssrc_rtx, ..stream(VIDEO, true, false) };
        info.rtcp_feedback.push(RTCPFeedback { typ: "nack".into(), parameter: "pli".into() });
        chain.bind_remote_stream(&info);
        let (now, nacks, plis, read) = Default::default();
        Self { chain: Box::new(chain), start: Instant::now(), now, nacks, plis, read }
    }

    fn receive(&mut self, packets: impl IntoIterator<Item = rtp::Packet>) {
        for packet in packets {
            let (now, message) =
                (self.start + Duration::from_millis(self.now), Packet::Rtp(packet).into());
            self.chain
                .handle_read(TaggedPacket { now, transport: Default::default(), message })
                .unwrap();
        }
        self.drain();
    }

    fn wait(&mut self, millis: u64) {
        for _ in 0..millis {
            self.now += 1;
            let now = self.start + Duration::from_millis(self.now);
            if self.chain.poll_timeout().is_some_and(|due| due <= now) {
                self.chain.handle_timeout(now).unwrap();
                assert!(self.chain.poll_timeout().is_none_or(|due| due > now));
            }
            self.drain();
        }
    }

    fn drain(&mut self) {
        while let Some(read) = self.chain.poll_read() {
            if let Packet::Rtp(packet) = read.message.packet {
                self.read.push(packet);
            }
        }
        while let Some(write) = self.chain.poll_write() {
            let Packet::Rtcp(packets) = write.message.packet else { continue };
            for packet in packets.iter().map(|it| it.as_any()) {
                self.plis.extend(packet.is::<PictureLossIndication>().then_some(self.now));
                let pairs = packet
                    .downcast_ref::<TransportLayerNack>()
                    .into_iter()
                    .flat_map(|it| &it.nacks);
                self.nacks
                    .extend(pairs.flat_map(|it| it.packet_list()).map(|lost| (self.now, lost)));
            }
        }
    }
}

#[test]
fn a_loss_is_asked_for_at_once_again_each_round_trip_and_not_after_its_repair() {
    let mut receiver = Receiver::new(Some(VIDEO + 1));
    receiver.receive([65534, 0].map(media));
    receiver.wait(50);
    receiver.receive([rtx(65535), media(2)]);
    receiver.wait(190);
    receiver.receive([rtx(1), rtx(1), media(1)]);
    receiver.wait(3000);
    assert_eq!(receiver.nacks, [(0, 65535), (50, 1), (120, 1), (190, 1)]);
    assert_eq!((receiver.read, receiver.plis), ([65534, 0, 65535, 2, 1].map(media).into(), vec![]));
}

#[test]
fn the_rtx_of_a_simulcast_encoding_is_found_by_its_rid() {
    let mut receiver = Receiver::new(None);
    receiver.receive([named(media(1), RID, "h"), media(3), named(rtx(2), REPAIRED_RID, "q")]);
    receiver.receive([named(rtx(2), REPAIRED_RID, "h")]);
    let read: Vec<_> =
        receiver.read.iter().map(|it| (it.header.ssrc, it.header.sequence_number)).collect();
    assert_eq!(read, [(VIDEO, 1), (VIDEO, 3), (VIDEO + 1, 7), (VIDEO, 2)]);
    assert_eq!(receiver.read[3].payload, media(2).payload);
}

/// Chromium probes on the largest encoding's RTX stream before it has made a picture.
#[test]
fn rtx_that_gave_its_rid_only_before_the_encoding_began_is_found() {
    for (rid, repaired) in [("h", true), ("q", false)] {
        let mut receiver = Receiver::new(None);
        receiver.receive([named(rtx(0), REPAIRED_RID, rid), rtx(0)]);
        receiver.wait(15_000);
        receiver.receive([named(media(1), RID, "h"), media(3), rtx(2)]);
        assert_eq!(receiver.read.last(), Some(&if repaired { media(2) } else { rtx(2) }));
    }
}

#[test]
fn a_burst_that_is_beyond_repair_costs_few_requests_and_one_key_frame() {
    let mut receiver = Receiver::new(None);
    receiver.receive([1, 3, 2, 500].map(media));
    receiver.wait(20_000);
    assert_eq!(receiver.plis, [700]);
    assert!(receiver.nacks.len() <= 10 * 497 && receiver.nacks.iter().all(|it| it.0 < 700));
}

#[test]
fn lost_padding_is_made_up_and_media_that_was_taken_for_it_costs_a_key_frame() {
    let padding = |number| rtp::Packet {
        header: rtp::Header { sequence_number: number, ..media(1).header },
        payload: Default::default(),
    };
    let numbers = |it: &Receiver| {
        Vec::from_iter(it.read.iter().map(|it| (it.header.sequence_number, it.payload.len())))
    };
    let mut receiver = Receiver::new(None);
    receiver.receive([media(1), padding(3)]);
    assert_eq!((numbers(&receiver), &receiver.nacks[..]), (vec![(1, 10), (3, 0), (2, 0)], &[][..]));

    // The last padding before a frame cannot be told from that frame's start.
    receiver.receive([media(5)]);
    receiver.wait(2000);
    assert_eq!((&numbers(&receiver)[3..], receiver.plis.len()), (&[(5, 10), (4, 0)][..], 0));
    receiver.receive([media(4)]);
    assert_eq!((numbers(&receiver)[5], receiver.plis), ((4, 10), vec![2000]));
}

#[test]
fn a_frames_lost_end_is_asked_for_though_no_packet_follows() {
    let part = |number, frame, marker| {
        let mut packet = media(frame);
        (packet.header.sequence_number, packet.header.marker) = (number, marker);
        packet
    };
    let mut receiver = Receiver::new(None);
    receiver.receive([part(1, 1, false), part(2, 1, true), part(3, 2, false)]);
    receiver.wait(50);
    receiver.receive([part(4, 2, true)]);
    receiver.wait(2000);
    assert_eq!((receiver.nacks, receiver.plis), (vec![(20, 4)], vec![]));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(4588), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_numbers_end_in_silence(events in vec((prop_oneof![9 => -4..9i16, 1 => -1100..1100i16, 1 => any::<i16>()], 0..4, any::<bool>(), 0..40u64), 0..60)) {
        let (mut receiver, mut number) = (Receiver::new(Some(VIDEO + 1)), 0u16);
        for (step, kind, marker, wait) in events {
            number = number.wrapping_add_signed(step);
            let mut packet = if kind == 0 { rtx(number) } else { media(number) };
            (packet.header.marker, packet.header.timestamp) = (marker, u32::from(number / 4));
            packet.payload.truncate(if kind == 1 { 0 } else { 3 });
            receiver.receive([packet]);
            receiver.wait(wait);
        }
        receiver.wait(4000);
        let last = receiver.nacks.iter().map(|it| it.0).chain(receiver.plis).max();
        prop_assert!(last < Some(receiver.now - 500), "{last:?}");
    }
}
