//! Real streams and bad links, on which congestion control could do more harm than good.

use fse_lab::{Results, TrackResults};

use crate::{TUNED, scenario};

const AUDIO: &str = "{ kind = 'audio', max = '24kbit' }";

fn run(seconds: u32, link: &str, tracks: &str, rest: &str) -> [Results; 2] {
    let text = format!("duration = '{seconds}s'\nlink = {{ {link} }}\ntrack = [{tracks}]\n{rest}");
    TUNED.map(|controller| scenario(&text).with_controller(controller).run().unwrap())
}

#[track_caller]
fn assert_plays(track: &TrackResults, delay_ms: f64) {
    let played = track.frames_played_pct >= Some(99.0);
    assert!(played && track.measured_delay_ms.unwrap().p95 <= delay_ms, "{track:?}");
}

#[test]
fn large_frames_leave_at_the_links_pace_whatever_the_flows_maximum() {
    for source in [
        "source = 'forwarded', rate = '900kbit', key_frame_size = '100x'",
        "key_frame_size = '160kB', key_frame_interval = '8s'",
        "rate = '900kbit', key_frame_size = '200x', frame_rate = '60fps', key_frame_interval = '3s'",
    ] {
        let track = format!("{{ max = '1Mbit', {source} }}");
        for results in run(20, "capacity = '40Mbit', delay = '20ms', jitter = '1ms'", &track, "") {
            assert_plays(&results.tracks[0], 100.0);
            assert!(results.other_use < 0.01, "{}", results.other_use);
        }
    }
}

#[test]
fn a_pause_between_slides_is_no_freeze() {
    let track = "{ rate = '300kbit', frame_rate = '0.2fps', max = '300kbit' }";
    for results in run(58, "capacity = '100Mbit', delay = '2ms'", track, "") {
        assert_plays(&results.tracks[0], 100.0);
        assert_eq!(results.tracks[0].frozen_s, 0.0);
    }
}

#[test]
fn without_transport_feedback_a_fixed_stream_is_carried_whole() {
    for track in ["{ rate = '6Mbit' }", "{ source = 'forwarded', rate = '1Mbit' }"] {
        let link = "capacity = '20Mbit', delay = '20ms'";
        for results in run(20, link, track, "connection = { feedback = 'none' }") {
            assert_plays(&results.tracks[0], 100.0);
            assert_eq!(results.tracks[0].frozen_s, 0.0);
        }
    }
}

#[test]
fn under_heavy_loss_audio_never_stops_and_video_settles_under_the_breaker() {
    // The breaker trips at 1700 and 1315 kbit/s, of which repairs and FEC take two fifths.
    for (loss, kbps) in [(12, 700..1020), (20, 450..790)] {
        let link = format!("capacity = '8Mbit', delay = '100ms', loss = '{loss}%'");
        for results in run(60, &link, &format!("{{}}, {AUDIO}"), "") {
            let [video, audio] = &results.tracks[..] else { unreachable!() };
            assert!(kbps.contains(&video.kbps) && audio.frozen_s <= 0.5, "{video:?} {audio:?}");
        }
    }
}

#[test]
fn minimums_near_the_capacity_leave_no_lasting_queue_in_front_of_audio() {
    // The minimums come to 385 kbit/s on the wire.
    for kbps in [330, 370, 390, 410] {
        let link = format!("capacity = '{kbps}kbit', delay = '40ms', queue = '200kB'");
        for results in run(40, &link, &format!("{{ min = '300kbit' }}, {AUDIO}"), "") {
            assert_plays(&results.tracks[1], 300.0);
        }
    }
}

#[test]
fn a_forwarded_stream_plays_again_after_65536_packets_of_suspension() {
    let link =
        "capacity = [['0s', '30Mbit'], ['3s', '500kbit'], ['58s', '30Mbit']], delay = '20ms'";
    let text = format!(
        "duration = '66s'\nlink = {{ {link} }}\ntrack = {{ rate = '12Mbit', min = '8Mbit' }}"
    );
    let results = scenario(&text).run().unwrap();
    assert!(results.tracks[0].frozen_s < 58.0, "{:?}", results.tracks[0]);
}

#[test]
fn media_is_back_within_two_seconds_of_a_deep_fade() {
    for (track, queue) in [
        ("rate = '20kbit'", "150kB"),
        ("max = '2Mbit'", "300ms"),
        ("max = '2Mbit', min = '400kbit'", "150kB"),
    ] {
        let link = format!(
            "capacity = [['0s', '3Mbit'], ['5s', '16kbit'], ['15s', '3Mbit']], delay = '30ms', queue = '{queue}'"
        );
        for results in run(25, &link, &format!("{{ {track} }}"), "") {
            assert!(results.tracks[0].frozen_s <= 12.0, "{track}: {:?}", results.tracks[0]);
            assert!(results.media_kbps_by_second[17..].iter().all(|&kbps| kbps >= 30));
        }
    }
}

#[test]
fn results_stored_without_the_viewers_figures_still_open() {
    let [results, _] = run(3, "capacity = '1Mbit'", "{}", "");
    let mut old = serde_json::to_value(results).unwrap();
    let added = [
        "timely_use",
        "stalled_s",
        "frames_played_pct",
        "key_frames",
        "key_frames_sent",
        "measured_delay_ms",
        "limited_by_pct",
    ];
    for part in ["", "/tracks/0", "/links/0"] {
        let object = old.pointer_mut(part).unwrap().as_object_mut().unwrap();
        object.retain(|key, _| !added.contains(&key.as_str()));
    }
    let read: Results = serde_json::from_value(old.clone()).unwrap();
    assert_eq!((read.timely_use, serde_json::to_value(read).unwrap()), (None, old));
}
