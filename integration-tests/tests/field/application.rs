//! Senders that use less than they may, and links that carry less than they need.

use fse_interceptor::{Algorithm, Bitrate, Builder, FlowConfig, FlowState, Priority, State};

use integration_tests::rig::{AUDIO, OTHER, Reports, Rig, Source, VIDEO, VOICES, link, secs};

fn tuned(link: fse_net::link::LinkConfig) -> [Rig; 2] {
    [Algorithm::nada(), Algorithm::gcc()].map(|algorithm| {
        Rig::with(Builder::new().controller(algorithm), link.clone(), Reports::Twcc)
    })
}

#[test]
fn a_quiet_senders_estimate_grows_only_as_far_as_probes_confirm() {
    for mut rig in tuned(link(20_000)) {
        rig.add(VIDEO, FlowConfig::new().max(Bitrate::mbps(5)));
        rig.track(VIDEO).source = Source::Fixed(700);
        rig.run(10.0);
        let probed = rig.control.stats();
        rig.run(590.0);
        let stats = rig.control.stats();
        assert!((4700..5500).contains(&rig.estimate_kbps()), "{stats:?}");
        assert_eq!(
            (stats.estimate, stats.padding, stats.state),
            (probed.estimate, probed.padding, State::ApplicationLimited)
        );
    }
}

#[test]
fn video_that_joins_audio_has_its_share_within_two_seconds() {
    for mut rig in tuned(link(3000)) {
        rig.add(AUDIO, FlowConfig::new());
        rig.run(30.0);
        rig.add(VIDEO, FlowConfig::new());
        rig.run(2.0);
        assert!(rig.kbps(VIDEO, 0.3) > 2945 * 8 / 10, "{:?}", rig.control.stats());
    }
}

#[test]
fn a_still_screen_lends_its_share_and_has_it_back_within_a_second() {
    for mut rig in tuned(link(2500)) {
        let screen = rig.add(VIDEO, FlowConfig::new().priority(Priority::High));
        rig.add(OTHER, FlowConfig::new());
        rig.track(VIDEO).source = Source::AtMost(30);
        rig.run(60.0);
        assert!(
            rig.kbps(OTHER, 50.0) > 2300 && screen.target() > Bitrate::kbps(1000),
            "{:?}",
            rig.control.stats()
        );
        rig.track(VIDEO).source = Source::Times(1.0);
        rig.run(1.0);
        assert!(
            rig.kbps(VIDEO, 0.3) > 1800 && rig.kbps(OTHER, 0.3) < 600,
            "{:?}",
            rig.control.stats()
        );
    }
}

#[test]
fn video_is_suspended_below_its_minimum_and_resumes_within_five_seconds() {
    for rtx in [true, false] {
        for mut rig in tuned(
            link(2000)
                .capacity_from(secs(10.0), Bitrate::kbps(150))
                .capacity_from(secs(40.0), Bitrate::kbps(2000)),
        ) {
            rig.rtx = rtx;
            let video = rig.add(VIDEO, FlowConfig::new().min(Bitrate::kbps(300)));
            rig.run(20.0);
            assert!(
                !rig.run_until(19.9, |_| !video.is_suspended() || video.target() > Bitrate::ZERO),
                "{:?}",
                rig.control.stats()
            );
            let payloads: Vec<_> = rig.recent(0..100, 15.0).map(|sent| sent.payload_len).collect();
            assert!(payloads.len() > 20 && payloads.iter().all(|&len| len == 0), "{payloads:?}");
            assert!(rig.run_until(5.0, |_| video.target() >= Bitrate::kbps(300)));
            rig.run(5.0);
            assert!(rig.kbps(VIDEO, 1.0) > 1700);
        }
    }
}

#[test]
fn audio_outlasts_video_of_a_higher_priority() {
    let mut rig = Rig::new(link(2000).capacity_from(secs(10.0), Bitrate::kbps(150)));
    let video = rig.add(VIDEO, FlowConfig::new().priority(Priority::High).min(Bitrate::kbps(200)));
    let audio = rig.add(AUDIO, FlowConfig::new().priority(Priority::VeryLow));
    assert!(!rig.run_until(30.0, |_| audio.target() < Bitrate::kbps(32)));
    assert!(
        video.is_suspended()
            && rig.control.stats().flow(VIDEO).unwrap().state == FlowState::Suspended
    );
}

#[test]
fn five_seconds_after_heavy_loss_the_link_is_in_use_again() {
    for mut rig in tuned(link(2000)) {
        rig.add(VIDEO, FlowConfig::new());
        rig.run(10.0);
        rig.forward.reconfigure(link(2000).loss(0.25)).unwrap();
        rig.run(5.0);
        assert!(rig.estimate_kbps() < 1200, "{:?}", rig.control.stats());
        rig.forward.reconfigure(link(2000)).unwrap();
        assert!(
            rig.run_until(5.0, |rig| rig.kbps(VIDEO, 0.5) >= 1600),
            "{:?}",
            rig.control.stats()
        );
    }
}

#[test]
fn every_controller_honours_a_minimum_under_heavy_loss() {
    for algorithm in
        [Algorithm::nada(), Algorithm::gcc(), Algorithm::nada_rfc8698(), Algorithm::gcc_draft02()]
    {
        let mut rig = Rig::with(
            Builder::new().controller(algorithm.clone()),
            link(5000).loss(0.3),
            Reports::Twcc,
        );
        let flow = rig.add(VIDEO, FlowConfig::new().min(Bitrate::kbps(500)));
        assert!(
            !rig.run_until(30.0, |_| flow.target() < Bitrate::kbps(500)),
            "{algorithm:?}: {:?}",
            rig.control.stats()
        );
        assert!(rig.kbps(VIDEO, 10.0) >= 500, "{algorithm:?}: {}", rig.kbps(VIDEO, 10.0));
        assert!(
            rig.run_until(10.0, |_| flow.target() < Bitrate::kbps(510)),
            "{algorithm:?} never came down to it"
        );
    }
}

#[test]
fn what_the_top_track_cannot_spend_on_its_next_layer_goes_to_the_others() {
    let mut rig = Rig::new(link(2000));
    // Its layers are 600 kbit/s and 2.5 Mbit/s, so its share of 1.6 Mbit/s buys only the first.
    rig.add(VIDEO, FlowConfig::new().priority(Priority::High));
    rig.track(VIDEO).source = Source::Fixed(600);
    rig.add(OTHER, FlowConfig::new());
    rig.run(30.0);
    assert!(
        rig.kbps(VIDEO, 20.0) > 630 && rig.kbps(OTHER, 20.0) > 1320,
        "{:?}",
        rig.control.stats()
    );
}

#[test]
fn video_whose_minimum_is_above_the_estimate_still_starts() {
    for rtx in [true, false] {
        let mut rig = Rig::new(link(3000));
        rig.rtx = rtx;
        rig.add(AUDIO, FlowConfig::new());
        rig.run(10.0);
        rig.add(VIDEO, FlowConfig::new().min(Bitrate::kbps(500)));
        assert!(rig.run_until(4.0, |rig| rig.kbps(VIDEO, 0.5) > 2400), "{:?}", rig.control.stats());
    }
}

#[test]
fn silent_audio_leaves_the_link_to_video_and_speaks_again_at_once() {
    // Opus sends a byte or so every 400 ms with DTX, and three every 20 ms without.
    for (bytes, gap, video_kbps) in [(1, 0.4, 1850), (3, 0.02, 1450)] {
        for mut rig in tuned(link(2000)) {
            let voices: Vec<_> = VOICES.step_by(2).take(15).collect();
            for &ssrc in &voices {
                rig.add(ssrc, FlowConfig::new());
                rig.track(ssrc).source = Source::Fixed(0);
            }
            let murmur = |rig: &mut Rig, silent: &[u32], seconds: f64| {
                for _ in 0..(seconds / gap) as u32 {
                    silent.iter().for_each(|&ssrc| rig.write_frame(ssrc, bytes));
                    rig.run(gap);
                }
            };
            murmur(&mut rig, &voices, 10.0);
            rig.add(VIDEO, FlowConfig::new());
            murmur(&mut rig, &voices, 20.0);
            let stats = rig.control.stats();
            assert!(rig.kbps(VIDEO, 15.0) > video_kbps, "{}: {stats:?}", rig.kbps(VIDEO, 15.0));
            assert!(voices.iter().all(|&ssrc| rig.track(ssrc).flow.target() >= Bitrate::kbps(32)));

            rig.track(AUDIO).source = Source::AtMost(32);
            murmur(&mut rig, &voices[1..], 0.4);
            assert!(rig.kbps(AUDIO, 0.4) >= 55, "{:?}", rig.control.stats());
        }
    }
}
