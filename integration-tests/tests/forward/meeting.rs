//! Viewers who join, and publishers who are not as the tests' others are.

use std::collections::{BTreeMap, BTreeSet};

use fse_forward::{Cap, Codec, Packet, Publisher, Status};
use fse_interceptor::{Bitrate, FlowConfig, Step, Suspension};
use integration_tests::rig::{VIDEO, link, secs};

use crate::call::Call;
use crate::encoder::Layout;
use crate::{expect, vp8};

#[test]
fn a_viewer_who_joins_causes_one_key_frame() {
    for (kbps, layer) in [(10_000, 2), (340, 1)] {
        let mut call = Call::idle(Codec::Vp8, Layout::Simulcast, link(kbps));
        call.run(150);
        call.subscribe(FlowConfig::new());
        let seen = call.run(150);
        assert!(
            call.requests == 1 && seen.len() > 100 && seen.iter().all(|&it| it == layer),
            "{} {seen:?}",
            call.requests
        );
    }
}

#[test]
fn a_viewer_who_is_there_before_the_publisher_causes_no_second_key_frame() {
    let mut call = Call::idle(Codec::Vp8, Layout::Simulcast, link(10_000));
    call.subscribe(FlowConfig::new().highest_step(Step::whole(0)));
    assert_eq!(call.publisher.poll_key_frame_request(call.rig.instant()), None);
    assert_eq!((call.run(90), call.requests), (vec![0; 90], 0));
}

#[test]
fn layers_are_ordered_by_what_they_measure() {
    for has_sizes in [true, false] {
        let mut call = Call::idle(Codec::Vp8, Layout::Simulcast, link(10_000));
        call.encoders.reverse();
        call.uplink = scaled(has_sizes.into());
        call.subscribe(FlowConfig::new());
        call.run(180);
        expect(&mut call, Cap::new(), 2, 30);
        call.subscribe(FlowConfig::new().highest_step(Step::whole(0)));
        expect(&mut call, Cap::new(), 0, 30);
        call.assert_plays();
    }
}

#[test]
fn layers_without_sizes_keep_their_order_whenever_the_camera_or_a_layer_pauses() {
    for (before, first_paused) in (180..242).flat_map(|before| [(before, 0), (before, 2)]) {
        let mut call = Call::idle(Codec::Vp8, Layout::Simulcast, link(10_000));
        let (mut without_sizes, mut calls) = (scaled(0), 0..);
        call.uplink = Box::new(move |encoding, packets| {
            let is_paused = (before..before + 120).contains(&(calls.next().unwrap() / 3));
            let is_sent = !is_paused || encoding < first_paused;
            if is_sent { without_sizes(encoding, packets) } else { Vec::new() }
        });
        call.subscribe(FlowConfig::new().highest_step(Step::whole(0)));
        let seen = call.run(before + 240);
        assert!(seen.len() >= before + 110 && seen.iter().all(|&it| it == 0), "{before}: {seen:?}");
    }
}

/// Multiplies the sizes that VP8's key frames give.
fn scaled(factor: u16) -> crate::call::Uplink {
    Box::new(move |_, mut packets| {
        let mut payload = packets[0].payload.to_vec();
        let size = (u16::from_le_bytes([payload[11], payload[12]]) * factor).to_le_bytes();
        payload[11..15].copy_from_slice(&[size, size].concat());
        packets[0].payload = payload.into();
        packets
    })
}

#[test]
fn a_publisher_whose_pictures_all_grow_keeps_its_order() {
    let mut call = vp8();
    (call.uplink, call.requests) = (scaled(3), 0);
    call.encoders.iter_mut().for_each(|it| it.key_wanted = true);
    assert_eq!((call.run(150), call.requests), (vec![2; 150], 0));
}

#[test]
fn the_lower_of_a_highest_step_and_a_cap_holds() {
    let mut call = vp8();
    call.subscribe(FlowConfig::new().highest_step(Step { layer: 1, temporal: 1 }));
    expect(&mut call, Cap::new(), 1, 15);
    expect(&mut call, Cap::new().height(180), 0, 15);
    expect(&mut call, Cap::new().height(720), 1, 15);
}

#[test]
fn the_status_says_why_a_track_is_off() {
    let shape = link(1000)
        .capacity_from(secs(10.0), Bitrate::kbps(25))
        .capacity_from(secs(20.0), Bitrate::mbps(1));
    let mut call = Call::idle(Codec::Vp8, Layout::Simulcast, shape);
    let after = |call: &mut Call, pictures| {
        (call.run(pictures), call.subscriber.status(call.rig.instant())).1
    };
    assert_eq!(after(&mut call, 30), Status::Paused);
    call.subscribe(FlowConfig::new());
    assert_eq!(after(&mut call, 1), Status::Starting);
    assert!(matches!(after(&mut call, 200), Status::Playing(Step { layer: 2, .. })));
    assert_eq!(after(&mut call, 330), Status::Suspended(Suspension::NoRoom));
    assert!(matches!(after(&mut call, 600), Status::Playing(_)));
    call.uplink = Box::new(|_, _| Vec::new());
    assert_eq!(after(&mut call, 100), Status::Silent);
}

#[test]
fn slides_that_fit_a_slow_link_on_average_all_show_and_need_few_key_frames() {
    let mut call = Call::idle(Codec::Vp8, Layout::Simulcast, link(450));
    call.publisher = Publisher::new(Codec::Vp8, 1).unwrap();
    call.encoders.truncate(1);
    call.rig.arrived = Some(Vec::new());
    call.subscribe(FlowConfig::new());
    // Five frames a second. Every 16th is a slide of 100 kB, and so is any key frame.
    let (mut frames, mut sequence) = (0, 0);
    call.uplink = Box::new(move |_, packets| {
        let (first, is_key) = (&packets[0], packets[0].payload[5] == 0);
        let count = if is_key || frames % 16 == 0 { 87 } else { 1 };
        frames += 1;
        let part = |index| {
            let mut payload = vec![0; if count > 1 { 1150 } else { 100 }];
            payload[..15].copy_from_slice(&first.payload[..15]);
            (payload[0], payload[4], sequence) =
                (0x80 | u8::from(index == 0) << 4, 0, sequence + 1);
            Packet::new(sequence, first.timestamp, index + 1 == count, payload.into())
        };
        (0..count).map(part).collect()
    });
    let mut waits = Vec::new();
    for frame in 0..16 * 10 {
        let before = call.rig.now;
        call.picture(18_000);
        waits.extend((frame % 16 == 0).then_some(before));
    }
    call.rig.run(3.0);
    // A slide has shown once a large frame that is no older has arrived whole.
    let (first, mut parts) =
        (call.forwarded.values().next().unwrap().timestamp, BTreeMap::<_, BTreeSet<_>>::new());
    let completes = |(at, packet): (_, rtc::rtp::Packet)| {
        let (header, have) = (&packet.header, parts.entry(packet.header.timestamp).or_default());
        let number = if header.ssrc == VIDEO {
            header.sequence_number.to_be_bytes()
        } else {
            *packet.payload.first_chunk()?
        };
        (packet.payload.len() >= 1150 && have.insert(number) && have.len() == 87)
            .then(|| (secs(f64::from(header.timestamp.wrapping_sub(first)) / 90e3), at))
    };
    let shown: Vec<_> =
        call.rig.arrived.take().unwrap().into_iter().filter_map(completes).collect();
    let waits: Vec<_> = waits
        .iter()
        .map(|&at| shown.iter().find(|it| it.0 + secs(0.01) >= at).map(|it| it.1 - at))
        .collect();
    println!("{waits:?} after {} key frames", call.requests);
    assert!(
        waits.iter().all(|it| it.is_some_and(|it| it <= secs(6.0))) && call.requests <= 1,
        "{waits:?} {}",
        call.requests
    );
}
