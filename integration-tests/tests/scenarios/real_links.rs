//! Links that fade, stall, shape and wander.

use fse_lab::ControllerName::Nada;
use fse_lab::Results;

use crate::{TUNED, built_in, scenario};

fn run(link: &str, rest: &str) -> Results {
    scenario(&format!("duration = '60s'\n[link]\ndelay = '25ms'\n{link}\n{rest}")).run().unwrap()
}

/// 6 Mbit/s, with a fade to a tenth for a second in every five.
fn fading(track: &str) -> Results {
    let step = |n: u32| format!("['{}s', '6Mbit'], ['{}s', '600kbit']", 5 * n, 5 * n + 4);
    let steps: Vec<_> = (0..12).map(step).collect();
    let track = format!("[[track]]\nmax = '8Mbit'\nsource = 'statistical'\n{track}");
    run(&format!("capacity = [{}]\nqueue = '1MB'", steps.join(", ")), &track)
}

#[test]
fn fades_cost_no_key_frame_and_the_budget_shortens_the_delay() {
    let [with, without] = ["", "frame_budget = false"].map(fading);
    // Those that the source makes every 10 s.
    assert_eq!(with.tracks[0].key_frames_sent, Some(6));
    assert!(
        with.delay_ms.p95 < without.delay_ms.p95 * 0.8,
        "{:?}",
        [with.delay_ms, without.delay_ms]
    );
    assert!(with.media_use > 0.4 && with.tracks[0].frozen_s < 6.0, "{:?}", with.tracks);
}

#[test]
fn the_deadline_trades_rate_for_delay() {
    let [short, usual, long] =
        ["50ms", "150ms", "1s"].map(|it| fading(&format!("deadline = '{it}'")));
    assert!(short.media_use < usual.media_use && usual.media_use < long.media_use);
    assert!(short.delay_ms.p95 < usual.delay_ms.p95 && usual.delay_ms.p95 < long.delay_ms.p95);
}

#[test]
fn wifi_scans_and_a_wandering_delay_are_not_taken_for_fades() {
    for controller in TUNED {
        let wifi = built_in("wifi", controller);
        assert!(
            wifi.timely_use > Some(0.85) && wifi.tracks[0].frozen_s == 0.0,
            "{:?}",
            wifi.tracks
        );
        let wandering = built_in("wandering-delay", controller);
        assert!(wandering.track_kbps[0] > 1850, "{:?}", wandering.track_kbps);
    }
}

#[test]
fn a_fall_in_front_of_a_deep_buffer_leaves_the_delay_short() {
    let link = "capacity = [['0s', '5Mbit'], ['20s', '250kbit']]\nqueue = '2MB'";
    let results = run(link, "[[track]]\nmax = '3Mbit'\nsource = 'statistical'");
    assert!(
        results.delay_ms.p95 < 300.0 && results.tracks[0].frozen_s < 4.0,
        "{:?}",
        results.tracks
    );
}

#[test]
fn a_policer_with_a_large_bucket_drops_little() {
    let results = run(
        "capacity = '50Mbit'\npolicer = '1Mbit'\npolicer_burst = '100kB'",
        "[[track]]\nmax = '3Mbit'",
    );
    assert!(results.dropped_pct < 2.0 && results.media_use > 0.9, "{}", results.dropped_pct);
}

#[test]
fn a_shaper_queues_what_a_policer_would_drop() {
    let results = run(
        "capacity = '50Mbit'\nshaper = '1Mbit'",
        "[[track]]\nsource = 'fixed'\nrate = '1200kbit'\n[[connection]]\nsender = 'none'",
    );
    assert!(
        (0.99..1.01).contains(&(results.media_use + results.other_use)),
        "{}",
        results.media_use
    );
    assert!((280.0..320.0).contains(&results.queue_ms.p50), "{:?}", results.queue_ms);
    let ours = run("capacity = '50Mbit'\nshaper = '1Mbit'", "[[track]]");
    assert!(
        ours.media_use > 0.9 && ours.dropped_pct < 1.0,
        "{} {}",
        ours.media_use,
        ours.dropped_pct
    );
}

#[test]
fn fq_codel_keeps_a_downloads_queue_away_from_the_media() {
    let rest = "[[track]]\nmax = '1Mbit'\n[[cross]]\nkind = 'udp'\nrate = '5Mbit'";
    let results = run("capacity = '4Mbit'\naqm = 'fq_codel'", rest);
    assert!(results.track_kbps[0] > 1000 && results.queue_ms.p95 < 30.0, "{:?}", results.tracks);
    assert!((2850..3000).contains(&results.cross[0].kbps), "{:?}", results.cross);
}

#[test]
fn a_member_of_the_fading_family_plays_without_further_key_frames() {
    let results = built_in("fading-3", Nada);
    assert!(
        results.media_use > 0.25 && results.tracks[0].key_frames_sent <= Some(10),
        "{:?}",
        results.tracks
    );
}
