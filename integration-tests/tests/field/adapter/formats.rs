//! The picture's size and frame rate.

use fse_interceptor::{Bitrate, Degradation, EncoderAdapter, VideoFormat};
use integration_tests::rig::{link, secs};

use super::studio::{Studio, hd};
use super::{SEEDS, draw};

#[test]
fn each_preference_gives_up_its_own_part_on_a_narrow_link_and_takes_it_back() {
    use Degradation::{Balanced, MaintainFramerate, MaintainResolution};
    for (preference, shrinks, slows) in [
        (MaintainFramerate, true, false),
        (MaintainResolution, false, true),
        (Balanced, true, true),
    ] {
        for (seed, difficulty) in SEEDS.zip([None, Some(1.0)].into_iter().cycle()) {
            // At its full size the encoder cannot go under 180 kbit/s.
            let narrow =
                Bitrate::kbps(draw(seed, if shrinks { 200..300 } else { 280..380 }).1 as u64);
            let link = link(3000)
                .capacity_from(secs(10.0), narrow)
                .capacity_from(secs(30.0), Bitrate::mbps(3));
            let mut studio =
                Studio::new(EncoderAdapter::new(hd()).degradation(preference), [link], seed);
            studio.difficulty = difficulty;
            let case = format!("{preference:?} {seed}");
            studio.run(10.0);
            assert_eq!(studio.format(), hd(), "{case}");
            studio.run(19.0);
            let (format, screen) = (studio.format(), studio.screen(0, 20.0..28.0));
            assert_eq!(
                (format.height() < 720, format.frame_rate() < 25.0),
                (shrinks, slows),
                "{case}: {format}"
            );
            let rates = || {
                studio.changes.iter().filter(|it| it.0 >= 20.0).map(|it| it.1.format.frame_rate())
            };
            let (slowest, fastest) = (rates().fold(25.0, f64::min), rates().fold(0.0, f64::max));
            let figures = (screen.frame_rate(), screen.delay_ms(0.5));
            assert!(
                (slowest * 0.7..fastest * 1.1).contains(&figures.0) && figures.1 < 600.0,
                "{case}: {figures:?}"
            );
            let settings = studio.changes.last().unwrap().1;
            let sizes =
                [settings.bitrate_at(25.0) * hd().interval(), settings.bitrate * format.interval()];
            assert!(sizes[0].as_bytes().abs_diff(sizes[1].as_bytes()) <= 1, "{case}: {sizes:?}");
            studio.run(31.0);
            assert_eq!(studio.format(), hd(), "{case}: {:?}", studio.formats());
        }
    }
}

#[test]
fn the_quantiser_keeps_easy_footage_large_and_shrinks_hard_footage() {
    for seed in SEEDS {
        let heights = [Some(0.3), None, Some(4.0)].map(|difficulty| {
            let mut studio = Studio::new(EncoderAdapter::new(hd()), [draw(seed, 450..600).0], seed);
            studio.difficulty = difficulty;
            studio.run(30.0);
            studio.format().height()
        });
        assert!(
            heights[0] == 720 && heights[0] > heights[1] && heights[1] > heights[2],
            "{seed}: {heights:?}"
        );
    }
}

#[test]
fn on_a_steady_link_of_any_rate_the_format_settles() {
    for (kbps, difficulty) in (150..1100).step_by(50).zip([None, Some(1.0)].into_iter().cycle()) {
        let mut studio = Studio::new(EncoderAdapter::new(hd()), [link(kbps)], kbps);
        studio.difficulty = difficulty;
        studio.run(90.0);
        let late = studio.formats().iter().filter(|it| it.0 > 15.0).count();
        assert!(late <= 1, "{kbps}: {:?}", studio.formats());
    }
}

#[test]
fn a_link_that_swings_does_not_make_the_format_flap() {
    for seed in SEEDS {
        let swing = |link: fse_net::link::LinkConfig, turn: u64| {
            link.capacity_from(
                secs((turn * (3 + seed % 3)) as f64),
                Bitrate::kbps([1500, 400][turn as usize % 2]),
            )
        };
        let mut studio =
            Studio::new(EncoderAdapter::new(hd()), [(1..40).fold(link(1500), swing)], seed);
        studio.run(90.0);
        let late = studio.formats().iter().filter(|it| it.0 > 30.0).count();
        assert!(late <= 2, "{seed}: {:?}", studio.formats());
    }
}

#[test]
fn each_new_size_starts_with_a_key_frame_and_a_new_source_does_not_wait() {
    let adapter = EncoderAdapter::new(hd()).change_interval(secs(5.0));
    let mut studio = Studio::new(adapter, [link(3000)], 1);
    studio.run(11.0);
    let upright = VideoFormat::new(720, 1280, 25.0).unwrap();
    studio.adapter.set_source(upright);
    studio.run(0.2);
    assert_eq!(studio.format(), upright);
    let keys: Vec<_> = studio.frames.iter().filter(|it| it.key).map(|it| it.captured).collect();
    assert_eq!(keys, studio.formats().iter().map(|it| it.0).collect::<Vec<_>>());
}
