//! Links on which a wrong belief would hold the rate down, or let it do harm.

use fse_lab::{CouplingName, Results, Scenario};

use crate::{TUNED, mean_kbps, scenario};

const VOICE: &str = "{ kind = 'audio', max = '32kbit' }";

/// With both tuned controllers, on each of so many seeds.
fn runs(seeds: u64, text: &str) -> impl Iterator<Item = Results> {
    let seeded = (1..=seeds).map(move |seed| scenario(&format!("seed = {seed}\n{text}")));
    seeded.flat_map(|it| {
        TUNED.map(|controller| it.clone().with_controller(controller).run().unwrap())
    })
}

#[test]
fn jitter_does_not_stall_a_fixed_stream() {
    let text = "duration = '15s'\nlink = { capacity = '24Mbit', delay = '30ms', jitter = '30ms' }\ntrack = { rate = '5Mbit' }";
    for results in runs(5, text) {
        assert!(results.stalled_s <= Some(0.6), "{:?}", results.stalled_s);
    }
}

#[test]
fn random_loss_at_the_start_sets_no_ceiling_under_a_forwarded_stream() {
    let text = "duration = '15s'\nlink = { capacity = '80Mbit', delay = '30ms', loss = '1%' }\n\
                track = { source = 'forwarded', rate = '4Mbit' }";
    for results in runs(4, text) {
        assert!(results.tracks[0].frozen_s <= 1.0, "{:?}", results.tracks[0]);
    }
}

#[test]
fn stating_a_maximum_does_not_slow_the_start() {
    let delays = |max: &str| {
        let text = format!(
            "duration = '5s'\nlink = {{ capacity = '80Mbit', delay = '30ms' }}\ntrack = {{ rate = '1Mbit'{max} }}"
        );
        runs(1, &text).map(|results| results.delay_ms.p95).fold(0.0, f64::max)
    };
    let (with, without) = (delays(", max = '1Mbit'"), delays(""));
    assert!(with <= without + 3.0, "{with} ms against {without}");
}

#[test]
fn a_route_that_grows_during_heavy_loss_does_not_keep_the_rate_low() {
    let text = "duration = '50s'\n\
                link = { capacity = '4Mbit', delay = [['0s', '15ms'], ['24s', '140ms']], \
                         loss = [['0s', '0%'], ['10s', '85%'], ['30s', '0%']] }\ntrack = [{}]";
    for results in runs(2, text) {
        assert!(mean_kbps(&results, 45..50) >= 3200, "{:?}", results.media_kbps_by_second);
    }
}

#[test]
fn stalls_of_the_way_back_freeze_nothing_after_the_first() {
    let text = format!(
        "duration = '40s'\n\
         link = {{ capacity = '25Mbit', delay = '20ms', reverse = {{ stall = '700ms', stall_every = '8s' }} }}\n\
         track = [{{ source = 'forwarded', rate = '3Mbit' }}, {VOICE}]"
    );
    for results in runs(2, &text) {
        assert!(results.tracks[0].frozen_s <= 0.7, "{:?}", results.tracks[0]);
    }
}

#[test]
fn loss_in_bursts_lowers_the_pace_and_not_the_mean() {
    let text = "duration = '25s'\nmeasure_from = '10s'\nlink = { capacity = '40Mbit', delay = '3ms', queue = '30kB' }\n\
                track = { rate = '10Mbit' }";
    for results in runs(1, text) {
        let track = &results.tracks[0];
        assert!(
            track.frames_whole_pct >= 99.0 && track.measured_delay_ms.unwrap().p95 <= 50.0,
            "{track:?}"
        );
    }
}

#[test]
fn reordering_is_not_loss() {
    let text = "duration = '20s'\nlink = { capacity = '60Mbit', delay = '35ms', reorder = '12%', reorder_delay = '15ms' }\n\
                track = { max = '15Mbit' }";
    for results in runs(3, text) {
        assert!(results.track_kbps[0] >= 14_000, "{:?}", results.media_kbps_by_second);
    }
}

#[test]
fn a_throttled_voice_keeps_a_short_queue() {
    let text = "duration = '60s'\nlink = { capacity = '50kbit', delay = '50ms', queue = '30kB' }\n\
                track = { kind = 'audio', min = '6kbit', max = '40kbit' }";
    for results in runs(1, text) {
        assert!(results.queue_ms.p50 <= 50.0, "{:?}", results.queue_ms);
    }
}

#[test]
fn a_policer_on_a_link_that_stalls_is_used() {
    let text = "duration = '80s'\n\
                link = { capacity = '4Mbit', delay = '30ms', policer = '1600kbit', stall = '350ms', stall_every = '5s' }\n\
                connection = { feedback_interval = '250ms' }\ntrack = [{}]";
    for results in runs(1, text) {
        assert!(results.track_kbps[0] >= 1150, "{:?}", results.media_kbps_by_second);
    }
}

#[test]
fn a_stream_that_cannot_adapt_waits_only_once_beside_a_download() {
    let text = "duration = '60s'\nlink = { capacity = '30Mbit', delay = '40ms', queue = '120ms' }\n\
                cross = { kind = 'cubic', start = '10s' }\ntrack = { source = 'forwarded', rate = '5Mbit' }";
    for results in runs(2, text) {
        // The download's queue, and a key frame's own time on the link.
        assert!(results.delay_ms.p95 <= 220.0, "{:?}", results.delay_ms);
    }
}

#[test]
fn a_queue_that_empties_after_each_loss_does_not_starve_us() {
    let uncoupled = Scenario::built_in("data-channel").unwrap().with_coupling(CouplingName::Off);
    let video = &uncoupled.run().unwrap().tracks[0];
    assert!(video.kbps_while_on >= Some(750), "{video:?}");
}

#[test]
fn the_minimums_do_not_keep_the_queue_of_the_start_from_draining() {
    let narrow = Scenario::built_in("narrow").unwrap();
    let delay = |seed| narrow.clone().with_seed(seed).run().unwrap().delay_ms.p95;
    let mut delays = [1, 2, 3, 4, 5].map(delay);
    delays.sort_by(f64::total_cmp);
    assert!(delays[2] <= 200.0, "{delays:?}");
}

#[test]
fn a_large_frame_leaves_a_fast_link_within_a_thirtieth_of_a_second() {
    let text = "duration = '20s'\nmeasure_from = '10s'\nlink = { capacity = '100Mbit', delay = '5ms' }\n\
                track = { rate = '1Mbit', frame_rate = '1fps', max = '1Mbit' }";
    for results in runs(1, text) {
        let delay = results.tracks[0].measured_delay_ms.unwrap();
        assert!(delay.p99 <= 33.0, "{delay:?}");
    }
}
