//! `fse-forward` between made-up encoders and a real flow, in virtual time.

mod audio;
mod call;
mod encoder;
mod headers;
mod meeting;
mod x265;

use std::collections::{BTreeSet, VecDeque};

use arbitrary::{Arbitrary, Unstructured};
use fse_forward::{Cap, Codec, Packet, Publisher};
use fse_interceptor::{Bitrate, FlowConfig};
use integration_tests::any_packets::Case;
use integration_tests::rig::{VIDEO, link, secs};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;

use call::Call;
use encoder::{Encoder, Layout};

const KINDS: [(Codec, Layout); 7] = [
    (Codec::Av1, Layout::Simulcast),
    (Codec::Vp8, Layout::Simulcast),
    (Codec::H264, Layout::Simulcast),
    (Codec::Vp9, Layout::KeySvc),
    (Codec::Vp9, Layout::FullSvc),
    (Codec::Av1, Layout::KeySvc),
    (Codec::Av1, Layout::FullSvc),
];

fn vp8() -> Call {
    Call::new(Codec::Vp8, Layout::Simulcast, link(10_000))
}

/// Sets a cap, and returns how many key frames the move took.
#[track_caller]
fn expect(call: &mut Call, cap: Cap, layer: usize, frame_rate: usize) -> usize {
    let before = call.requests;
    call.subscriber.set_cap(cap).unwrap();
    call.run(90);
    assert_eq!(call.run(60), vec![layer; 2 * frame_rate], "{cap:?}");
    call.requests - before
}

#[test]
fn every_move_plays_and_only_a_new_layer_takes_a_key_frame() {
    for (codec, layout) in KINDS {
        println!("{codec:?} {layout:?}");
        let mut call = Call::new(codec, layout, link(10_000));
        assert_eq!(expect(&mut call, Cap::new().frame_rate(15.0), 2, 15), 0);
        assert_eq!(expect(&mut call, Cap::new(), 2, 30), 0);
        let down = usize::from(layout != Layout::FullSvc);
        assert_eq!(expect(&mut call, Cap::new().height(400), 1, 30), down);
        assert_eq!(expect(&mut call, Cap::new().width(1).frame_rate(20.0), 0, 15), down);
        assert_eq!(expect(&mut call, Cap::new(), 2, 30), 1);
        call.assert_plays();
        assert!(codec != Codec::Vp8 || call.picture_id_steps() == BTreeSet::from([1]));
    }
}

#[test]
fn packets_that_come_late_or_twice_keep_their_places() {
    for (codec, layout) in KINDS {
        println!("{codec:?} {layout:?}");
        let mut call = Call::new(codec, layout, link(10_000));
        let (mut held, mut count) = ([const { VecDeque::new() }; 3], 0);
        call.uplink = Box::new(move |encoding, packets| {
            let mut arriving = Vec::from_iter(held[encoding].drain(..));
            for packet in packets {
                count += 1;
                match count % 7 {
                    0 if count < 3000 => held[encoding].push_back(packet),
                    3 => arriving.extend([packet.clone(), packet]),
                    _ => arriving.push(packet),
                }
            }
            let by = usize::from(arriving.len() > 1);
            arriving.rotate_left(by);
            arriving
        });
        for cap in [Cap::new().frame_rate(8.0), Cap::new().height(360), Cap::new().frame_rate(15.0)]
        {
            call.subscriber.set_cap(cap).unwrap();
            call.run(150);
        }
        // The packets that are still held arrive.
        call.run(60);
        call.assert_plays();
    }
}

#[test]
fn a_loss_inside_a_frame_that_is_left_out_leaves_no_gap_and_nor_does_padding() {
    let mut call = vp8();
    expect(&mut call, Cap::new().frame_rate(15.0), 2, 15);
    call.uplink = Box::new(|encoding, mut packets| {
        if encoding == 2 && packets[0].payload[4] >> 6 == 2 {
            packets.remove(1);
            packets[1].payload.clear();
        }
        packets
    });
    assert_eq!(call.run(60), [2; 30]);
    call.assert_plays();
}

#[test]
fn a_fade_is_first_answered_without_a_key_frame() {
    let shape = link(1000).capacity_from(secs(10.0), Bitrate::kbps(330));
    let mut call = Call::new(Codec::Vp8, Layout::Simulcast, shape);
    assert_eq!(call.run(110), [2; 110]);
    let before = call.requests;
    while call.picture(3000).is_some() {}
    assert!(call.rig.now < secs(11.0) && call.requests - before <= 1, "{:?}", call.rig.now);
    assert!(call.run(300).len() >= 150);
    call.assert_plays();
}

#[test]
fn a_publisher_may_restart_with_any_numbers_and_a_stray_packet_changes_nothing() {
    for (back, ticks) in [(30_000, 0), (20, 1), (0u16.wrapping_sub(5), 90_000_000), (900, 1 << 31)]
    {
        let mut call = vp8();
        let encoder = &mut call.encoders[2];
        encoder.sequence = encoder.sequence.wrapping_sub(back);
        (encoder.timestamp, encoder.key_wanted) = (encoder.timestamp.wrapping_add(ticks), true);
        assert_eq!(call.run(30), [2; 30], "{back}");
        let (before, stray) = (call.requests, Packet::new(12_345, 1, true, vec![0x10, 1].into()));
        assert!(call.publisher.receive(call.rig.instant(), 2, stray).is_none());
        assert_eq!((call.run(30), call.requests), (vec![2; 30], before));
        call.assert_plays();
    }
}

#[test]
fn retransmissions_from_before_the_window_are_no_restart() {
    let mut call = vp8();
    let old = call.encoders[2].picture(1);
    call.encoders[2].key_wanted = true;
    call.run(60);
    for _ in 0..400 {
        call.picture(180);
    }
    let before = call.requests;
    for packet in old {
        assert!(call.publisher.receive(call.rig.instant(), 2, packet).is_none());
    }
    call.run(5);
    assert_eq!(call.requests, before);
}

#[test]
fn an_encoder_that_marks_no_switch_points_is_asked_for_a_key_frame() {
    let mut call = vp8();
    call.uplink = Box::new(|_, mut packets| {
        packets.iter_mut().for_each(|packet| {
            let mut payload = packet.payload.to_vec();
            payload[4] &= !0x20;
            packet.payload = payload.into();
        });
        packets
    });
    assert_eq!(expect(&mut call, Cap::new().frame_rate(15.0), 2, 15), 0);
    assert_eq!(expect(&mut call, Cap::new(), 2, 30), 1);
    call.assert_plays();
}

#[test]
fn a_descriptor_of_an_unknown_structure_costs_one_key_frame() {
    let mut call = Call::new(Codec::Av1, Layout::KeySvc, link(10_000));
    let (before, mut is_first) = (call.requests, true);
    call.uplink = Box::new(move |_, mut packets| {
        if std::mem::take(&mut is_first) {
            packets[0].dependency_descriptor = Some(vec![0xC0 | 30, 0, 0].into());
        }
        packets
    });
    assert_eq!((call.run(30), call.requests), (vec![2; 29], before + 1));
    call.assert_plays();
}

#[test]
fn a_parameter_set_before_a_predicted_frame_is_no_key_frame() {
    let mut call = Call::new(Codec::H264, Layout::Simulcast, link(10_000));
    call.uplink = Box::new(|_, mut packets| {
        let mut payload = packets[0].payload.to_vec();
        payload[0] = 0x67;
        packets[0].payload = payload.into();
        packets
    });
    assert_eq!(expect(&mut call, Cap::new().height(400), 1, 30), 1);
    call.assert_plays();
}

#[test]
fn a_layer_that_stops_is_left_within_two_seconds_and_taken_again_when_it_returns() {
    let mut call = vp8();
    call.uplink = Box::new(|encoding, packets| if encoding == 2 { Vec::new() } else { packets });
    call.run(60);
    assert_eq!(call.run(30), [1; 30]);
    call.uplink = Box::new(|_, packets| packets);
    assert_eq!(call.run(150).split_off(140), [2; 10]);
    call.assert_plays();
}

#[test]
fn a_layer_of_one_frame_a_second_is_measured_right_and_kept() {
    let (mut call, mut pictures) = (vp8(), 0);
    let mut slow = Encoder::all(Codec::Vp8, Layout::Simulcast).remove(2);
    call.uplink = Box::new(move |encoding, packets| {
        pictures += usize::from(encoding == 2);
        slow.key_wanted = true;
        match encoding {
            2 if [0, 28].contains(&(pictures % 60)) => slow.picture(90_000),
            2 => Vec::new(),
            _ => packets,
        }
    });
    call.run(600);
    assert_eq!(call.run(900), [2; 30]);
    // Alone, it is also the flow's floor: three packets of 500 bytes a second, with headers.
    let mut uplink = call.uplink;
    call.uplink =
        Box::new(move |at, packets| if at == 2 { uplink(at, packets) } else { Vec::new() });
    assert_eq!(call.run(300), [2; 10]);
    let share = call.rig.control.stats().flows[0].share;
    assert!((11_000..20_000).contains(&share.as_bps()), "{share}");
}

#[test]
fn a_viewer_that_asks_for_every_picture_causes_four_key_frames_and_then_one_in_two_seconds() {
    let mut call = vp8();
    call.requests = 0;
    for _ in 0..150 {
        call.rig.inject(Box::new(PictureLossIndication { sender_ssrc: 1, media_ssrc: VIDEO }));
        assert_eq!(call.run(1), [2]);
    }
    assert_eq!(call.requests, 6);
}

#[test]
fn layers_that_nobody_needs_are_reported_after_five_seconds_and_wanted_back_at_once() {
    let mut call = vp8();
    let watched_after = |call: &mut Call, seconds: usize| {
        let tick = |_| {
            call.run(3);
            call.publisher.watched_layers(call.rig.instant())
        };
        (0..10 * seconds).map(tick).collect::<Vec<_>>().pop().unwrap()
    };
    assert_eq!(watched_after(&mut call, 6), 3);
    call.subscriber.set_cap(Cap::new().height(180)).unwrap();
    assert_eq!([watched_after(&mut call, 4), watched_after(&mut call, 2)], [3, 1]);
    call.uplink = Box::new(|encoding, packets| if encoding > 0 { Vec::new() } else { packets });
    call.run(60);
    call.subscriber.set_cap(Cap::new()).unwrap();
    assert_eq!(watched_after(&mut call, 1), 2);
    call.subscriber.unsubscribe().unwrap();
    assert_eq!(watched_after(&mut call, 6), 0);
}

#[test]
fn the_stream_runs_on_from_one_source_to_the_next_and_after_skipped_arrivals() {
    let mut call = vp8();
    call.publisher = Publisher::new(Codec::Av1, 1).unwrap();
    call.encoders = Encoder::all(Codec::Av1, Layout::KeySvc);
    assert!(call.run(10).is_empty());
    call.subscriber.subscribe(call.publisher.source(), FlowConfig::new()).unwrap();
    assert_eq!(call.run(150).last(), Some(&2));
    for packet in call.encoders[0].picture(3000) {
        call.publisher.receive(call.rig.instant(), 0, packet);
    }
    assert_eq!(call.run(30), [2; 29]);
    call.assert_plays();
}

#[test]
fn wrong_arguments_are_named() {
    let message = |error: fse_forward::Error| error.to_string();
    assert!(message(Publisher::new(Codec::Vp8, 5).unwrap_err()).contains("not 5"));
    assert!(message(Publisher::new(Codec::Opus, 2).unwrap_err()).contains("not 2"));
    assert!(message("video/H266".parse::<Codec>().unwrap_err()).contains("H266"));
    assert!(
        message(vp8().subscriber.set_cap(Cap::new().frame_rate(f64::NAN)).unwrap_err())
            .contains("NaN")
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(7741), failure_persistence: None, ..ProptestConfig::default() })]

    /// Odd bytes make `arbitrary` go on with a list.
    #[test]
    fn any_packets_are_forwarded_or_dropped(bytes in prop::collection::vec(prop_oneof![9 => any::<u8>().prop_map(|it| it | 1), 1 => any::<u8>()], 0..3000)) {
        Case::arbitrary_take_rest(Unstructured::new(&bytes)).unwrap().check();
    }
}

#[test]
fn a_subscribers_settings_change_without_stopping_its_video() {
    let mut call = vp8();
    call.subscriber.flow().update(|it| it.deadline(secs(1.0))).unwrap();
    assert_eq!(call.run(60), [2; 60]);
    call.subscriber.flow().configure(FlowConfig::new().deadline(secs(0.5))).unwrap();
    call.run(90);
    assert_eq!(
        (call.run(60), call.subscriber.flow().config().deadline),
        (vec![2; 60], Some(secs(0.5)))
    );
    call.assert_plays();
}
