//! The bitrate, and the frames that are skipped.

use std::time::{Duration, Instant};

use fse_interceptor::{Bitrate, EncoderAdapter, FlowConfig, Quantiser, VideoFormat};
use integration_tests::rig::{Rig, VIDEO, link, secs};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::studio::{INTERVAL, Studio, hd};
use super::{SEEDS, draw};
use crate::log::warnings;

#[test]
fn an_encoder_that_misses_its_bitrate_fills_the_link_and_builds_no_queue() {
    for (seed, bias) in SEEDS.flat_map(|seed| [0.8, 1.0, 1.6].map(|bias| (seed, bias))) {
        let (link, kbps) = draw(seed, 1200..3500);
        let mut studio = Studio::new(EncoderAdapter::new(hd()), [link], seed);
        studio.bias = bias;
        studio.run(41.0);
        let (used, screen) = (studio.kbps(10.0..40.0) / kbps, studio.screen(0, 10.0..40.0));
        let figures = (used, screen.delay_ms(0.5), screen.delay_ms(0.95), screen.frame_rate());
        assert!(
            figures.0 > 0.8 && figures.1 < 110.0 && figures.2 < 220.0 && figures.3 > 22.0,
            "{seed} {bias}: {figures:?}"
        );
    }
}

#[test]
fn on_an_ample_link_it_makes_the_flows_maximum_and_skips_nothing() {
    for bias in [0.85, 1.6] {
        let mut studio = Studio::new(EncoderAdapter::new(hd()), [link(40_000)], 1);
        studio.bias = bias;
        studio.run(40.0);
        let (kbps, frames) = (studio.kbps(10.0..40.0), studio.made(9.99..39.99).count());
        assert!((3700.0..4150.0).contains(&kbps) && frames == 750, "{bias}: {kbps} {frames}");
    }
}

#[test]
fn changes_keep_their_interval_and_skipped_frames_cover_a_fall() {
    for (seed, interval) in SEEDS.flat_map(|seed| [1.0, 5.0].map(|it| (seed, it))) {
        let ((link, kbps), fall) = (draw(seed, 2000..4000), 20.0 + seed as f64 * 0.6);
        let link = link.capacity_from(secs(fall), Bitrate::kbps(kbps as u64 / 4));
        let mut studio =
            Studio::new(EncoderAdapter::new(hd()).change_interval(secs(interval)), [link], seed);
        studio.run(51.0);
        let spacing =
            studio.changes.windows(2).map(|it| it[1].0 - it[0].0).fold(f64::MAX, f64::min);
        assert!(spacing > interval - 1e-6, "{seed}: {spacing}");
        let after = studio.screen(0, fall + 2.0..50.0);
        let used = [studio.kbps(12.0..fall) / kbps, studio.kbps(35.0..50.0) * 4.0 / kbps];
        let figures = (used, after.delay_ms(0.95), after.longest_gap());
        assert!(
            used.iter().all(|&it| it > 0.65) && figures.1 < 400.0 && figures.2 < 0.8,
            "{seed} {interval}: {figures:?}"
        );
    }
}

#[test]
fn an_encoder_that_can_never_change_keeps_to_the_link_by_skipping() {
    let adapter = EncoderAdapter::new(hd()).change_interval(Duration::MAX);
    let mut studio = Studio::new(adapter, [link(1000)], 1);
    studio.bias = 8.0;
    studio.run(31.0);
    let screen = studio.screen(0, 15.0..30.0);
    assert_eq!(studio.changes.len(), 1);
    let figures = (studio.kbps(15.0..30.0), screen.delay_ms(0.95), screen.longest_gap());
    assert!(figures.0 > 650.0 && figures.1 < 500.0 && figures.2 < 0.6, "{figures:?}");
}

#[test]
fn the_picture_keeps_moving_on_fading_links_and_is_back_after_an_outage() {
    for seed in SEEDS {
        let (mut fading, _) = draw(seed, 800..3200);
        for second in (3..30).step_by(3) {
            let kbps = draw(seed * 100 + second, 800..3200).1 as u64;
            fading = fading.capacity_from(secs(second as f64), Bitrate::kbps(kbps));
        }
        let mut studio =
            Studio::new(EncoderAdapter::new(hd()), [fading.outage(secs(32.0)..secs(35.0))], seed);
        studio.run(46.0);
        let [before, after] = [2.0..31.0, 37.0..45.0].map(|it| studio.screen(0, it).longest_gap());
        assert!(before < 0.7 && after < 0.7, "{seed}: {before} {after}");
    }
}

/// An adapter whose one flow has a steady target of 1 Mbit/s, and a clock for it.
fn steady() -> (Rig, EncoderAdapter, impl FnMut() -> Instant) {
    let (rig, mut adapter, mut now) =
        (Rig::new(link(9000)), EncoderAdapter::new(hd()), Instant::now());
    adapter.add(&rig.control.flow(VIDEO, FlowConfig::new().min(Bitrate::mbps(1))).unwrap());
    (rig, adapter, move || {
        now += secs(INTERVAL);
        now
    })
}

#[test]
fn a_still_picture_does_not_raise_the_bitrate() {
    let (_rig, mut adapter, mut tick) = steady();
    for _ in 0..500 {
        let plan = adapter.plan(tick()).unwrap();
        assert!(plan.change.is_none_or(|it| it.bitrate <= Bitrate::mbps(1)), "{plan:?}");
        adapter.on_encoded(100, plan.key, None);
    }
}

#[test]
fn an_encoder_with_a_long_buffer_is_warned_of_once() {
    let film = |sizes: &[usize]| {
        let (_rig, mut adapter, mut tick) = steady();
        for &bytes in sizes.iter().cycle().take(1000) {
            let key = adapter.plan(tick()).is_some_and(|plan| plan.key);
            adapter.on_encoded(bytes, key, None);
        }
    };
    let bursty = [[12_000; 10], [2000; 10], [2000; 10], [4000; 10]].concat();
    assert_eq!(warnings("VBV", || film(&bursty)).len(), 1);
    assert_eq!(warnings("VBV", || film(&[9000, 3000, 3000, 5000])).len(), 0);
}

#[test]
fn a_key_frame_that_does_not_come_is_asked_for_again_with_one_warning() {
    let ((_rig, mut adapter, mut tick), mut asked) = (steady(), 0);
    let film = || {
        for _ in 0..250 {
            asked += u32::from(adapter.plan(tick()).unwrap().key);
            adapter.on_encoded(5000, false, None);
        }
    };
    assert_eq!((warnings("no key frame", film).len(), asked), (1, 20));
}

#[test]
fn a_format_out_of_range_is_refused_by_name() {
    for (width, height, rate, name) in [
        (0, 720, 30.0, "width"),
        (1280, 1 << 20, 30.0, "height"),
        (1280, 720, f64::NAN, "frame rate"),
        (2, 2, 0.0, "frame rate"),
    ] {
        assert!(VideoFormat::new(width, height, rate).unwrap_err().to_string().starts_with(name));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// Times that jump either way, and sizes and quantisers that no encoder would give.
    #[test]
    fn whatever_it_was_told_it_recovers(
        (width, height, rate) in (2..=16_384_u32, 2..=16_384_u32, 0.1..1000.0),
        calls in prop::collection::vec((0..100_000_u64, prop_oneof![0..100_000_usize, any::<usize>()], any::<(bool, u8)>()), 0..100),
    ) {
        let ((_rig, mut adapter, _), start) = (steady(), Instant::now());
        let source = VideoFormat::new(width, height, rate).unwrap();
        adapter.set_source(source);
        for (millis, bytes, (key, quantiser)) in calls {
            if let Some(settings) = adapter.plan(start + Duration::from_millis(millis)).and_then(|it| it.change) {
                prop_assert!(settings.bitrate > Bitrate::ZERO && settings.format.width() <= width && settings.format.height() >= 2);
            }
            adapter.on_encoded(bytes, key, Some(Quantiser::Vp9(quantiser)));
        }
        prop_assert!((100..400).any(|second| adapter.plan(start + Duration::from_secs(second)).is_some()));
    }
}
