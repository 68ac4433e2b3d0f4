//! Redundancy, levels and lip sync.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use fse_forward::{
    ActiveSpeaker, Cap, Clock, Codec, Extension, Negotiated, Packet, Publisher, Subscriber,
};
use fse_interceptor::FlowConfig;
use integration_tests::rig::{AUDIO, Rig, Source, VIDEO, link, secs};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::call::Call;
use crate::encoder::Layout;

/// 20 ms at 32 kbit/s.
fn voice(number: u16) -> Packet {
    Packet::new(number, 960 * u32::from(number), false, vec![number as u8; 80].into())
}

fn listen(rig: &mut Rig, publisher: &Publisher) -> Subscriber {
    let mut subscriber = Subscriber::new(rig.add(AUDIO, FlowConfig::new())).unwrap();
    rig.track(AUDIO).source = Source::Fixed(0);
    subscriber.subscribe(publisher.source(), FlowConfig::new()).unwrap();
    subscriber
}

/// The arrival's and what its redundancy brings, as a viewer without RED gets them.
fn unwrapped(
    publisher: &mut Publisher,
    subscriber: &mut Subscriber,
    now: Instant,
    packet: Packet,
) -> Vec<rtc::rtp::Packet> {
    let first = publisher.receive(now, 0, packet);
    let arrivals = first.into_iter().chain(std::iter::from_fn(|| publisher.poll_recovered(now)));
    arrivals
        .filter_map(|it| subscriber.forward(now, &it))
        .map(|it| it.into_rtp(AUDIO, 111, None))
        .collect()
}

#[test]
fn red_hides_a_viewers_loss_within_the_flows_rate_and_ends_with_it() {
    let (mut rig, mut publisher) = (Rig::new(link(1000)), Publisher::new(Codec::Opus, 1).unwrap());
    let (mut subscriber, red) = (listen(&mut rig, &publisher), Negotiated::new().red(63));
    let (loss, heard) = (Rc::new(Cell::new(0.0)), Rc::new(RefCell::new(BTreeMap::new())));
    let (chance, ear, mut random) = (loss.clone(), heard.clone(), StdRng::seed_from_u64(1));
    rig.lose = Box::new(move |packet| {
        let (is_lost, packet) =
            (random.random_bool(chance.get()), Packet::from_rtp(packet.clone(), red));
        let blocks = packet
            .redundancy
            .into_iter()
            .chain([(0, packet.payload)])
            .filter(|it| !is_lost && !it.1.is_empty());
        ear.borrow_mut().extend(
            blocks.map(|(back, block)| ((packet.timestamp - u32::from(back)) / 960, block)),
        );
        is_lost
    });
    let mut numbers = 0..;
    let mut talk = |rig: &mut Rig, seconds: usize| {
        for number in numbers.by_ref().take(50 * seconds) {
            let arrival = publisher.receive(rig.instant(), 0, voice(number)).unwrap();
            rig.write(
                subscriber.forward(rig.instant(), &arrival).unwrap().into_rtp(AUDIO, 111, red),
            );
            rig.run(0.02);
        }
        let has_red = rig.recent(AUDIO..AUDIO + 1, 2.0).any(|it| it.header.payload_type == 63);
        (has_red, rig.kbps(AUDIO, 2.0), rig.control.stats().flows[0].share.as_bps() / 1000)
    };
    let (has_red, plain, _) = talk(&mut rig, 5);
    assert!(!has_red);
    loss.set(0.15);
    let (has_red, rate, share) = talk(&mut rig, 30);
    let concealed = (250..1750).filter(|number| !heard.borrow().contains_key(number)).count();
    println!("{concealed} of 1500 concealed, at {rate} kbit/s of {share}");
    assert!(
        has_red && concealed <= 45 && rate > plain + 25 && rate <= share,
        "{concealed} {rate} {share}"
    );
    assert!(heard.borrow().iter().all(|(&number, block)| *block == voice(number as u16).payload));
    loss.set(0.0);
    assert!(!talk(&mut rig, 20).0);
}

#[test]
fn a_publishers_red_is_unwrapped_and_repairs_its_uplink() {
    let (mut rig, mut publisher) = (Rig::new(link(1000)), Publisher::new(Codec::Opus, 1).unwrap());
    let (mut subscriber, red, mut got) =
        (listen(&mut rig, &publisher), Negotiated::new().red(63), Vec::new());
    // The last but one repeats an older packet than the one before it, which comes late.
    for (number, earlier) in
        [(1, &[][..]), (2, &[1]), (5, &[3, 4]), (6, &[4, 5]), (8, &[6]), (7, &[])]
    {
        let mut packet = voice(number);
        packet.redundancy =
            earlier.iter().map(|&it| (960 * (number - it), voice(it).payload)).collect();
        let packet = Packet::from_rtp(packet.into_rtp(1, 111, red), red);
        got.extend(unwrapped(&mut publisher, &mut subscriber, rig.instant(), packet));
    }
    assert_eq!(
        got,
        [1, 2, 5, 3, 4, 6, 8, 7].map(|number| voice(number).into_rtp(AUDIO, 111, None))
    );
}

#[test]
fn the_speaker_changes_for_speech_and_not_for_noise_a_cough_or_an_interjection() {
    let mut publishers = [(); 3].map(|()| Publisher::new(Codec::Opus, 1).unwrap());
    let sources = publishers.each_ref().map(|it| it.source().clone());
    let (start, mut speaker, mut changes) = (Instant::now(), ActiveSpeaker::new(), vec![(0, None)]);
    for number in 0..1500 {
        // Words of 300 ms with pauses of 100 ms. The third person has a fan.
        let speech = |turns: &[std::ops::Range<u16>]| {
            if turns.iter().any(|it| it.contains(&number)) && number % 20 < 15 { 25 } else { 80 }
        };
        let (now, levels) = (
            start + Duration::from_millis(20) * number.into(),
            [speech(&[250..700, 1000..1010]), speech(&[400..500, 750..1200]), 50],
        );
        for (publisher, level) in publishers.iter_mut().zip(levels) {
            let mut packet = voice(number);
            packet.set_extension(Extension::AudioLevel, &[level]).unwrap();
            publisher.receive(now, 0, packet);
        }
        let named = speaker
            .update(now, &sources)
            .and_then(|it| sources.iter().position(|other| other == it));
        changes.extend(Some((number, named)).filter(|_| named != changes.last().unwrap().1));
    }
    assert!(matches!(changes[..], [_, (250..300, Some(0)), (750..810, Some(1))]), "{changes:?}");
}

#[test]
fn sender_reports_keep_sound_and_picture_in_step_though_each_layer_comes_later_than_the_last() {
    let (mut call, clock) = (Call::idle(Codec::Vp8, Layout::Simulcast, link(10_000)), Clock::new());
    let mut audio = Publisher::new(Codec::Opus, 1).unwrap().with_clock(&clock);
    let mut listener = listen(&mut call.rig, &audio);
    call.publisher = Publisher::new(Codec::Vp8, 3).unwrap().with_clock(&clock);
    call.subscribe(FlowConfig::new());
    // Pictures take 33 ms here. Each was captured so long before it arrives, and sound at once.
    let (delays, mut number) = ([0.1, 0.25, 0.4], 0);
    let ntp = |time: f64| ((3.9e9 + time) * 2f64.powi(32)) as u64;
    for (cap, is_paused, layer) in
        [(720, false, 2), (180, false, 0), (180, true, 0), (360, false, 1), (720, false, 2)]
    {
        call.subscriber.set_cap(Cap::new().height(cap)).unwrap();
        call.subscriber.flow().set_paused(is_paused).unwrap();
        let mut sound = (0, 0.0);
        for picture in 0..180 {
            call.picture(2970);
            let (now, time) = (call.rig.instant(), call.rig.now.as_secs_f64());
            number += 1;
            let packet = Packet::new(number, (time * 48e3) as u32, false, vec![0; 80].into());
            if picture % 30 == 0 {
                audio.on_sender_report(now, 0, ntp(time), packet.timestamp);
                for (encoding, delay) in delays.into_iter().enumerate() {
                    let timestamp =
                        call.encoders[encoding].timestamp.wrapping_add((delay * 90e3) as u32);
                    call.publisher.on_sender_report(now, encoding, ntp(time), timestamp);
                }
            }
            for packet in unwrapped(&mut audio, &mut listener, now, packet) {
                sound = (packet.header.timestamp, time);
                call.rig.write(packet);
            }
        }
        // How much later than the truth a viewer takes each to have been captured.
        let error = |ssrc, (timestamp, captured): (u32, f64), rate: f64| {
            let report = &call.rig.sender_reports[&ssrc];
            report.ntp_time as f64 / 2f64.powi(32)
                + f64::from(timestamp.wrapping_sub(report.rtp_time) as i32) / rate
                - captured
        };
        let picture = (call.last().timestamp, sound.1 - delays[layer]);
        let apart = error(VIDEO, picture, 90e3) - error(AUDIO, sound, 48e3);
        assert!(is_paused || secs(apart.abs()) < secs(0.005), "{apart} s on layer {layer}");
    }
    call.assert_plays();
}
