//! Flows that are slow, silent, held by a limit or not media keep their priorities.

use fse_lab::Results;

use crate::{TUNED, assert_ratio, scenario};

const PAIR: &str = "connection = [{ name = 'a', group = 'g' }, { name = 'b', group = 'g' }]";
const PAUSES: &str = "pause = [['12s', '16s'], ['22s', '27s'], ['32s', '36s']]";

/// A minute on a link of 4 Mbit/s, with each tuned controller.
fn runs(from: &str, rest: &str) -> [Results; 2] {
    let link = "link = { capacity = '4Mbit', delay = '25ms' }";
    let scenario = scenario(&format!("duration = '60s'\nmeasure_from = '{from}'\n{link}\n{rest}"));
    TUNED.map(|controller| scenario.clone().with_controller(controller).run().unwrap())
}

#[test]
fn literal_nada_leaves_what_is_over_rmax_to_the_others_under_each_coupling() {
    for coupling in ["active", "conservative", "passive"] {
        let text = format!(
            "duration = '60s'\ncontroller = 'nada-rfc'\ncoupling = '{coupling}'\n\
             link = {{ capacity = '20Mbit', delay = '20ms' }}\n\
             track = [{{ priority = 'high' }}, {{ priority = 'very-low' }}]"
        );
        let rates = scenario(&text).run().unwrap().track_kbps;
        assert!(rates.iter().all(|kbps| (2950..3050).contains(kbps)), "{coupling}: {rates:?}");
    }
}

#[test]
fn slides_do_not_wait_behind_another_members_camera() {
    let tracks = "track = [{}, { connection = 'b', priority = 'high', frame_rate = '0.2fps', max = '100kbit' }]";
    for results in runs("10s", &format!("{PAIR}\n{tracks}")) {
        let delay = results.tracks[1].measured_delay_ms.unwrap();
        assert!(delay.p99 < 300.0 && results.track_kbps[0] > 3500, "{:?}", results.tracks);
    }
}

#[test]
fn a_camera_has_the_link_between_slides() {
    for results in
        runs("10s", "track = [{}, { priority = 'high', frame_rate = '1fps', max = '400kbit' }]")
    {
        assert!(
            results.track_kbps[0] > 3250 && results.track_kbps[1] > 400,
            "{:?}",
            results.track_kbps
        );
    }
}

#[test]
fn a_member_resumes_without_a_freeze() {
    let tracks = format!("track = [{{}}, {{ connection = 'b', priority = 'high', {PAUSES} }}]");
    for results in runs("37s", &format!("{PAIR}\n{tracks}")) {
        assert!(results.tracks.iter().all(|track| track.frozen_s == 0.0), "{:?}", results.tracks);
        assert_ratio(&results.track_kbps, &[1, 4], 0.05);
    }
}

#[test]
fn a_voice_that_unmutes_costs_the_video_no_layer() {
    let tracks = format!(
        "track = [{{ layers = ['200kbit', '700kbit', '2500kbit'] }}, {{ kind = 'audio', {PAUSES} }}]"
    );
    for results in runs("10s", &tracks) {
        assert!(results.track_kbps[0] > 2600, "{:?}", results.track_kbps);
    }
}

#[test]
fn a_camera_that_resumes_beside_an_upload_has_its_share_and_no_freeze() {
    let tracks = format!(
        "track = [{{ priority = 'high', {PAUSES} }}, {{ kind = 'data', priority = 'very-low' }}]"
    );
    for results in runs("37s", &tracks) {
        assert!(
            results.track_kbps[0] > 3200 && results.tracks[0].frozen_s == 0.0,
            "{:?}",
            results.tracks
        );
    }
}

#[test]
fn an_upload_keeps_to_its_share_whether_its_connection_has_paused_its_media_or_has_none() {
    for media in ["", ", { connection = 'b', pause = ['15s', '60s'] }"] {
        let upload = "{ connection = 'b', kind = 'data', priority = 'very-low' }";
        for results in
            runs("16s", &format!("{PAIR}\ntrack = [{{ priority = 'high' }}, {upload}{media}]"))
        {
            assert_ratio(&results.track_kbps[..2], &[8, 1], 0.05);
            assert!(
                results.media_use > 0.9 && results.queue_ms.p95 < 40.0,
                "{:?}",
                results.queue_ms
            );
        }
    }
}

#[test]
fn passive_gives_a_camera_what_a_voice_leaves() {
    for results in
        runs("10s", "coupling = 'passive'\ntrack = [{}, { kind = 'audio', priority = 'high' }]")
    {
        assert!(results.track_kbps[0] > 3500, "{:?}", results.track_kbps);
    }
}

#[test]
fn passive_does_not_freeze_a_stream_at_its_maximum() {
    for results in runs(
        "10s",
        "coupling = 'passive'\ntrack = { source = 'forwarded', rate = '500kbit', max = '500kbit' }",
    ) {
        assert_eq!(results.tracks[0].frozen_s, 0.0);
    }
}

#[test]
fn a_step_of_priority_costs_no_layer() {
    let track = "track = { layers = ['150kbit', '500kbit', '2Mbit'], priority = [['0s', 'low'], ['55s', 'high']] }";
    for results in runs("55s", track) {
        assert!(results.track_kbps[0] > 2050, "{:?}", results.track_kbps);
    }
}

#[test]
fn a_camera_at_its_maximum_gives_nothing_to_slides_that_fit_beside_it() {
    let tracks = "track = [{ priority = 'very-low', max = '2Mbit' }, { priority = 'medium', frame_rate = '2fps', max = '550kbit' }, { max = '700kbit' }]";
    for results in runs("10s", tracks) {
        assert!(
            results.track_kbps[0] > 2000 && results.track_kbps[1] > 550,
            "{:?}",
            results.track_kbps
        );
    }
}

#[test]
fn a_member_whose_own_bottleneck_has_a_shallow_queue_is_not_held_to_its_share() {
    let text = "duration = '60s'\n\
        link = [{ name = 'up', capacity = '4500kbit', delay = '18ms', jitter = '8ms' }, { capacity = '1270kbit', queue = '40ms' }]\n\
        connection = [{ name = 'a', group = 'g' }, { name = 'b', group = 'g', links = ['up'] }]\n\
        track = [{ source = 'encoder' }, { connection = 'b', source = 'statistical' }]";
    for controller in TUNED {
        let results = scenario(text).with_controller(controller).run().unwrap();
        assert!(
            results.tracks[0].loss_pct < 3.0 && results.tracks[0].frozen_s < 2.0,
            "{:?}",
            results.tracks
        );
    }
}

#[test]
fn members_with_literal_nada_keep_their_priorities() {
    let text = format!(
        "duration = '40s'\ncontroller = 'nada-rfc'\nlink = {{ capacity = '3Mbit', delay = '25ms' }}\n{PAIR}\n\
        track = [{{ priority = 'high' }}, {{ connection = 'b' }}]"
    );
    assert_ratio(&scenario(&text).run().unwrap().track_kbps, &[4, 1], 0.05);
}

#[test]
fn video_starts_beside_data_whose_minimum_is_over_the_start_rate() {
    for results in
        runs("10s", "track = [{}, { kind = 'data', priority = 'high', min = '400kbit' }]")
    {
        assert_ratio(&results.track_kbps, &[1, 4], 0.1);
    }
}

#[test]
fn data_beside_a_voice_finds_the_link_again_after_nothing_has_measured_it() {
    let tracks = "track = [{ kind = 'data' }, { kind = 'audio', pause = ['15s', '35s'] }]";
    for results in runs("45s", tracks) {
        assert!(results.track_kbps[0] > 3300, "{:?}", results.track_kbps);
    }
}
