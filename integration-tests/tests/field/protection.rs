//! FEC, and repeats in its place.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use fse_interceptor::{Bitrate, Builder, DataSize, FlowConfig};
use integration_tests::rig::{Reports, Rig, Source, VIDEO, link, media_engine};
use rtc::interceptor::{FlexFec03Decoder, FlexFec03SendBuilder, Registry, Slot};
use rtc::peer_connection::RTCPeerConnectionBuilder;
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::rtp::Packet;
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind};
use rtc::shared::marshal::Marshal;

const FEC: u32 = VIDEO + 2;

/// A round trip of 225 ms leaves no time for a repair.
fn long_path(registry: Registry, builder: Builder, loss: f64, fec: bool) -> Rig {
    let link = link(2000).delay(Duration::from_millis(200)).loss(loss);
    let mut rig = Rig::with_registry(registry, builder, link, Reports::Twcc);
    rig.fec = fec;
    rig
}

fn greedy(mut rig: Rig) -> Rig {
    rig.add(VIDEO, FlowConfig::new());
    rig.run(15.0);
    rig
}

/// What leaves while `run` runs.
fn capture(rig: &mut Rig, run: impl FnOnce(&mut Rig)) -> Vec<Packet> {
    let packets = Rc::new(RefCell::new(Vec::new()));
    let tap = packets.clone();
    rig.lose = Box::new(move |packet| {
        tap.borrow_mut().push(packet.clone());
        false
    });
    run(rig);
    packets.take()
}

/// Withholds `burst` packets in a row of every 50 from the stack's decoder, and checks that it
/// recovers each byte of the media among them.
#[track_caller]
fn assert_recovers(packets: &[Packet], burst: usize) {
    let packets: Vec<_> = packets.iter().filter(|it| it.header.ssrc != VIDEO + 1).collect();
    let mut decoder = FlexFec03Decoder::new(FEC, VIDEO);
    let (mut lost, mut recovered) = (Vec::new(), Vec::new());
    for (at, &packet) in packets.iter().enumerate() {
        if at % 50 < burst && (50..packets.len() - 50).contains(&at) {
            lost.extend((packet.header.ssrc == VIDEO).then(|| packet.marshal().unwrap()));
        } else {
            recovered.extend(decoder.decode(packet.clone()).iter().map(|it| it.marshal().unwrap()));
        }
    }
    let missing = lost.iter().filter(|packet| !recovered.contains(packet)).count();
    assert!(lost.len() > 10 && missing == 0, "{missing} of {}", lost.len());
}

#[test]
fn our_parity_recovers_single_losses_and_bursts_byte_for_byte() {
    let mut rig = greedy(long_path(Registry::new(), Builder::new(), 0.05, true));
    let packets = capture(&mut rig, |rig| rig.run(8.0));
    assert!(packets.iter().all(|it| it.header.extension == (it.header.ssrc != FEC)));
    [1, 2, 4].into_iter().for_each(|burst| assert_recovers(&packets, burst));
}

#[test]
fn the_stacks_fec_recovers_byte_for_byte_though_we_add_an_extension_and_renumber() {
    let encoder = FlexFec03SendBuilder::new().build();
    let mut rig =
        long_path(Registry::new().with(Slot::FecEncoder, encoder), Builder::new(), 0.0, true);
    // Without RTX, the probes' padding shifts the media's numbers.
    rig.rtx = false;
    let mut rig = greedy(rig);
    let packets = capture(&mut rig, |rig| rig.run(8.0));
    assert!(packets.iter().all(|it| it.header.ssrc == FEC || it.header.extension));
    let media =
        packets.iter().find(|it| it.header.ssrc == VIDEO && !it.payload.is_empty()).unwrap();
    assert_ne!(media.header.sequence_number as u8, media.payload[0], "it was not renumbered");
    let is_padding = |packet: &Packet| packet.payload.is_empty();
    assert_recovers(packets.split(is_padding).max_by_key(|run| run.len()).unwrap(), 1);
}

#[test]
fn packets_whose_extensions_lie_in_other_places_get_parity_of_their_own() {
    let mut rig = greedy(long_path(Registry::new(), Builder::new(), 0.05, true));
    let packets = capture(&mut rig, |rig| {
        for frame in 0..60 {
            rig.track(VIDEO).header.csrc = vec![7; frame % 2];
            rig.run(1.0 / 30.0);
        }
    });

    let csrcs = |number: u16| {
        let is_it = |it: &&Packet| (it.header.ssrc, it.header.sequence_number) == (VIDEO, number);
        packets.iter().find(is_it).map(|packet| packet.header.csrc.len())
    };
    let parities: Vec<_> = packets.iter().filter(|packet| packet.header.ssrc == FEC).collect();
    assert!(parities.len() > 50);
    for parity in parities {
        let word = |at: usize| u16::from_be_bytes([parity.payload[at], parity.payload[at + 1]]);
        let covered = (0..15).filter(|offset| word(18) & 0x4000 >> offset != 0);
        let counts: Vec<_> = covered.filter_map(|offset| csrcs(word(16) + offset)).collect();
        assert!(counts.iter().all(|&count| count == counts[0]), "{counts:?}");
    }
}

#[test]
fn extensions_that_no_receiver_zeroes_may_vary_at_no_cost() {
    let parities = [false, true].map(|varies| {
        let mut rig = greedy(long_path(Registry::new(), Builder::new(), 0.05, true));
        let packets = capture(&mut rig, |rig| {
            for frame in 0..240 {
                let value = vec![7; 1 + usize::from(varies) * (frame % 3)];
                rig.track(VIDEO).header.set_extension(2, value.into()).unwrap();
                rig.run(1.0 / 30.0);
            }
        });
        assert_recovers(&packets, 1);
        packets.iter().filter(|packet| packet.header.ssrc == FEC).count()
    });
    assert!(parities[1] <= parities[0] * 21 / 20, "{parities:?}");
}

#[test]
fn rfc_8627s_flexfec_is_sent_no_bytes_of_draft_03() {
    let mut engine = media_engine();
    let rtp_codec = RTCRtpCodec { mime_type: "video/flexfec".to_owned(), ..Default::default() };
    engine
        .register_codec(RTCRtpCodecParameters { rtp_codec, payload_type: 49 }, RtpCodecKind::Video)
        .unwrap();
    let mut rig = long_path(Registry::new(), Builder::new(), 0.05, true);
    let (registry, control) = Builder::new().install(Registry::new(), &mut engine).unwrap();
    (rig.sender, rig.control) = (Box::new(registry.build()), control);
    let rig = greedy(rig);
    assert!(rig.kbps(FEC, 15.0) == 0 && rig.control.stats().flows[0].protection > DataSize::ZERO);
}

#[test]
fn protection_comes_out_of_the_share_is_counted_and_ends_with_the_loss() {
    for (fec, carrier, part) in [(true, FEC, 0.15..0.4), (false, VIDEO + 1, 0.45..0.6)] {
        let mut rig = greedy(long_path(Registry::new(), Builder::new(), 0.04, fec));
        let protection = |rig: &Rig| rig.control.stats().flows[0].protection;
        let before = protection(&rig);
        rig.run(10.0);
        let total: u64 = (VIDEO..=FEC).map(|ssrc| rig.kbps(ssrc, 10.0)).sum();
        let counted = (protection(&rig) - before).as_bytes() * 8 / 10_000;
        assert!((1700..2020).contains(&total), "{total}");
        assert!(part.contains(&(counted as f64 / total as f64)), "{counted} of {total}");
        assert!(counted <= rig.kbps(carrier, 10.0) + 10);

        rig.forward.reconfigure(link(2000).delay(Duration::from_millis(200))).unwrap();
        rig.run(35.0);
        let before = protection(&rig);
        rig.run(5.0);
        assert!(protection(&rig) == before && rig.kbps(VIDEO, 5.0) > 1900);
    }
}

#[test]
fn there_is_no_protection_on_a_clean_path_or_if_it_is_turned_off() {
    for (builder, loss) in [(Builder::new(), 0.0), (Builder::new().without_protection(), 0.05)] {
        let rig = greedy(long_path(Registry::new(), builder, loss, true));
        assert_eq!(rig.control.stats().flows[0].protection, DataSize::ZERO);
    }
}

#[test]
fn protection_gives_way_to_a_stream_that_needs_the_whole_link() {
    for config in [FlowConfig::new(), FlowConfig::new().min(Bitrate::kbps(1500))] {
        let mut rig = long_path(Registry::new(), Builder::new(), 0.03, false);
        let flow = rig.add(VIDEO, config);
        rig.track(VIDEO).source = Source::Fixed(1500);
        rig.run(10.0);
        let dropped = rig.control.stats().flows[0].dropped_packets;
        let harmed = rig.run_until(30.0, |rig| {
            flow.is_suspended() || rig.control.stats().flows[0].pacer_delay.as_millis() > 150
        });
        assert!(!harmed && rig.control.stats().flows[0].dropped_packets == dropped);
    }
}

/// The FlexFEC payload types in an offer, if only this video codec was registered.
fn offered_fec(builder: Builder, mime_type: &str, fmtp: &str, payload_type: u8) -> Vec<String> {
    let (mime_type, sdp_fmtp_line) = (mime_type.to_owned(), fmtp.to_owned());
    let rtp_codec =
        RTCRtpCodec { mime_type, sdp_fmtp_line, clock_rate: 90_000, ..Default::default() };
    let mut media_engine = MediaEngine::default();
    let codec = RTCRtpCodecParameters { rtp_codec, payload_type };
    media_engine.register_codec(codec, RtpCodecKind::Video).unwrap();
    drop(builder.install(Registry::new(), &mut media_engine).unwrap());
    let builder = RTCPeerConnectionBuilder::new().with_media_engine(media_engine);
    let mut connection = builder.build(Instant::now()).unwrap();
    connection.add_transceiver_from_kind(RtpCodecKind::Video, None).unwrap();
    let sdp = connection.create_offer(None).unwrap().sdp;
    let types = sdp.lines().filter_map(|line| line.strip_suffix(" flexfec-03/90000"));
    types.map(|line| line.trim_start_matches("a=rtpmap:").to_owned()).collect()
}

#[test]
fn flexfec_is_offered_under_a_free_payload_type_unless_it_could_displace_the_video_codec() {
    let baseline = "packetization-mode=1;profile-level-id=42e01f";
    assert_eq!(offered_fec(Builder::new(), "video/VP8", "", 96), ["49"]);
    assert_eq!(offered_fec(Builder::new(), "video/H264", baseline, 49), ["50"]);
    assert_eq!(offered_fec(Builder::new(), "video/flexfec-03", "", 110), ["110"]);
    assert!(offered_fec(Builder::new(), "video/H264", "", 96).is_empty());
    assert!(offered_fec(Builder::new().without_protection(), "video/VP8", "", 96).is_empty());
}
