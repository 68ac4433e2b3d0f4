//! One encoder for several viewers.

use fse_interceptor::{Bitrate, EncoderAdapter};
use integration_tests::rig::{VIDEO, link, secs};

use super::studio::{Studio, hd};
use super::{SEEDS, draw};

fn key_frames(studio: &Studio, during: std::ops::Range<f64>) -> usize {
    studio.made(during).filter(|frame| frame.key).count()
}

#[test]
fn viewers_on_like_links_all_get_what_the_slowest_can_take() {
    for seed in SEEDS {
        let (slowest, kbps) = draw(seed, 2000..2800);
        let mut studio =
            Studio::new(EncoderAdapter::new(hd()), [link(3000), slowest, link(3500)], seed);
        studio.run(31.0);
        let used = studio.kbps(10.0..30.0) / kbps;
        assert!(
            (0.75..1.0).contains(&used) && key_frames(&studio, 10.0..30.0) == 0,
            "{seed}: {used}"
        );
        for viewer in 0..3 {
            let screen = studio.screen(viewer, 10.0..30.0);
            assert!(
                screen.frame_rate() > 22.0 && screen.delay_ms(0.95) < 350.0,
                "{seed}: {}",
                screen.delay_ms(0.95)
            );
        }
    }
}

#[test]
fn a_slow_viewer_leaves_the_others_picture_alone_sees_some_of_it_and_catches_up() {
    for (seed, others) in SEEDS.zip([1, 2].into_iter().cycle()) {
        let narrow = Bitrate::kbps(draw(seed, 400..800).1 as u64);
        let slow = link(3000)
            .capacity_from(secs(10.0), narrow)
            .capacity_from(secs(40.0), Bitrate::mbps(3));
        let links = [slow, link(3000), link(3000)].into_iter().take(1 + others);
        let mut studio = Studio::new(EncoderAdapter::new(hd()), links, seed);
        studio.run(71.0);
        let (kbps, keys) = (studio.kbps(10.0..40.0), key_frames(&studio, 10.0..40.0));
        assert!(kbps > 2200.0 && keys <= 15, "{seed}: {kbps} {keys}");
        assert!(studio.formats().iter().all(|it| it.0 < 10.0), "{seed}: {:?}", studio.formats());
        let gaps = [(1, 10.0..40.0), (0, 16.0..40.0), (0, 55.0..70.0)]
            .map(|(viewer, during)| studio.screen(viewer, during).longest_gap());
        assert!(gaps[0] < 0.5 && gaps[1] < 7.0 && gaps[2] < 0.5, "{seed}: {gaps:?}");
    }
}

#[test]
fn with_a_floor_of_zero_everybody_follows_the_slowest() {
    let mut studio =
        Studio::new(EncoderAdapter::new(hd()).floor(Bitrate::ZERO), [link(3000), link(500)], 1);
    studio.run(31.0);
    assert!(studio.kbps(10.0..30.0) < 500.0 && studio.screen(1, 10.0..30.0).frame_rate() > 22.0);
}

#[test]
fn a_viewer_that_keeps_asking_causes_no_storm_and_delays_nobody_elses_key_frame() {
    let mut studio = Studio::new(EncoderAdapter::new(hd()), [link(3000), link(3000)], 1);
    studio.run(10.0);
    for _ in 0..101 {
        studio.ask(0);
        studio.run(0.2);
    }
    assert!(
        (9..=11).contains(&key_frames(&studio, 9.99..30.2)),
        "{}",
        key_frames(&studio, 9.99..30.2)
    );
    studio.run(0.8);
    studio.ask(1);
    studio.run(0.2);
    assert_eq!(key_frames(&studio, 30.99..31.2), 1);
}

#[test]
fn a_viewer_whose_link_dies_does_not_stop_the_others() {
    let dying = link(3000).outage(secs(10.0)..secs(99.0));
    let mut studio = Studio::new(EncoderAdapter::new(hd()), [link(3000), dying], 1);
    studio.run(41.0);
    let figures = (
        studio.kbps(10.0..40.0),
        studio.screen(0, 10.0..40.0).longest_gap(),
        key_frames(&studio, 10.0..40.0),
    );
    assert!(figures.0 > 2300.0 && figures.1 < 0.5 && figures.2 <= 5, "{figures:?}");
}

#[test]
fn a_newcomer_plays_within_a_second_and_costs_the_others_one_key_frame() {
    for seed in SEEDS {
        let mut studio = Studio::new(EncoderAdapter::new(hd()), [link(2500)], seed);
        studio.run(10.0);
        (0..2).for_each(|_| studio.join(draw(seed, 3000..8000).0));
        studio.run(11.0);
        let figures = (
            studio.screen(1, 9.99..20.0).longest_gap(),
            key_frames(&studio, 9.99..20.0),
            studio.kbps(10.0..13.0),
        );
        assert!(figures.0 < 1.0 && figures.1 == 1 && figures.2 > 1700.0, "{seed}: {figures:?}");
    }
}

#[test]
fn a_viewer_that_leaves_no_longer_counts_and_without_any_nothing_is_encoded() {
    let mut studio = Studio::new(EncoderAdapter::new(hd()), [link(3500), link(2000)], 1);
    studio.run(10.0);
    studio.viewers.pop().unwrap().rig.remove(VIDEO);
    studio.run(15.0);
    assert!(studio.kbps(5.0..10.0) < 2000.0 && studio.kbps(15.0..25.0) > 2700.0);
    studio.adapter.remove(&studio.viewers[0].flow);
    studio.run(2.0);
    assert_eq!(studio.made(24.99..27.0).count(), 0);
}
