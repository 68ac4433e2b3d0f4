//! Flow groups beyond one transport, and flows beyond RTP.

use fse_lab::{CouplingName, Results, Scenario};

use crate::{TUNED, assert_ratio, mean_kbps, scenario};

const CONFIGURED: &str = include_str!("../../../fse-lab/scenarios/group-configured.toml");
const OWN_BOTTLENECK: &str = include_str!("../../../fse-lab/scenarios/group-own-bottleneck.toml");

/// Twenty seeds with the default controller, and two with GCC.
fn runs(scenario: Scenario) -> impl Iterator<Item = Results> {
    TUNED.into_iter().zip([20, 2]).flat_map(move |(controller, seeds)| {
        let scenario = scenario.clone().with_controller(controller);
        (1..=seeds).map(move |seed| scenario.clone().with_seed(seed).run().unwrap())
    })
}

fn built_in(name: &str) -> impl Iterator<Item = Results> {
    runs(Scenario::built_in(name).unwrap())
}

#[test]
fn priorities_hold_across_a_configured_group_at_the_queue_of_one_connection() {
    let link = &CONFIGURED[..CONFIGURED.find("[[connection]]").unwrap()];
    let one = scenario(&format!("{link}[[track]]\nmax = '6Mbit'")).run().unwrap();
    for results in built_in("group-configured") {
        assert_ratio(&results.track_kbps, &[8, 4, 1], 0.1);
        assert!(
            results.queue_ms.p95 <= one.queue_ms.p95 + 15.0 && results.media_use > 0.95,
            "{:?}",
            results.queue_ms
        );
    }
}

#[test]
fn a_member_with_its_own_bottleneck_leaves_the_rest_to_the_others() {
    for results in built_in("group-own-bottleneck") {
        let [limited, medium, very_low] = results.track_kbps[..] else { panic!("three tracks") };
        assert!(
            limited > 180 && medium + very_low >= (4000 - limited) * 85 / 100,
            "{:?}",
            results.track_kbps
        );
        assert_ratio(&[medium, very_low], &[4, 1], 0.1);
    }
}

#[test]
fn it_has_its_share_again_once_that_bottleneck_has_gone() {
    let lifted =
        OWN_BOTTLENECK.replace(r#""200kbit""#, r#"[["0s", "200kbit"], ["20s", "10Mbit"]]"#);
    assert_ratio(&scenario(&lifted).run().unwrap().track_kbps, &[8, 4, 1], 0.1);
}

#[test]
fn the_last_member_has_the_link_within_two_seconds_of_the_others_leaving_or_falling_silent() {
    for (outage, stop) in [("", "stop = '12s'"), ("outage = ['12s', '15s']", "")] {
        let pair = scenario(&format!(
            "duration = '15s'\nmeasure_from = '14s'
            [[link]]\nname = 'own'\ncapacity = '1Gbit'\n{outage}
            [[link]]\nname = 'shared'\ncapacity = '2Mbit'\ndelay = '20ms'\njitter = '2ms'
            [[connection]]\nname = 'first'\ngroup = 'uplink'\nlinks = ['own', 'shared']
            [[connection]]\nname = 'last'\ngroup = 'uplink'\nlinks = ['shared']
            [[track]]\nconnection = 'first'\npriority = 'high'\nmax = '5Mbit'\n{stop}
            [[track]]\nconnection = 'last'\nmax = '5Mbit'"
        ));
        for seed in 1..=10 {
            let kbps = pair.clone().with_seed(seed).run().unwrap().track_kbps[1];
            assert!(kbps > 1600, "{stop}{outage}, seed {seed}: {kbps}");
        }
    }
}

#[test]
fn members_join_late_and_one_that_goes_silent_expires() {
    let late = CONFIGURED.replace(r#"priority = "high""#, "priority = 'high'\nstart = '20s'");
    assert_ratio(&scenario(&late).run().unwrap().track_kbps, &[8, 4, 1], 0.1);

    let cut_off = OWN_BOTTLENECK.replace(r#""200kbit""#, "'10Mbit'\noutage = ['20s', '60s']");
    let results = scenario(&cut_off).run().unwrap();
    assert!(mean_kbps(&results, 23..30) > 3800, "{:?}", results.media_kbps_by_second);
    assert_ratio(&results.track_kbps[1..], &[4, 1], 0.1);
}

#[test]
fn measurement_finds_two_bottlenecks_and_lets_go_of_a_connection_that_moves() {
    for results in built_in("group-measured") {
        let found = results.grouping.unwrap();
        assert!(found.pairs_right_pct >= 90.0 && found.wrongly_coupled_pct < 2.0, "{found:?}");
        assert!(found.uncoupled_after_s.unwrap() <= 10.0, "{found:?}");
    }
}

#[test]
fn a_bulk_data_channel_keeps_to_its_share_and_its_file_arrives_whole() {
    for results in built_in("data-channel") {
        let ratio = results.track_kbps[0] as f64 / results.track_kbps[1] as f64;
        assert!(
            (ratio / 4.0 - 1.0).abs() <= 0.15 && results.queue_ms.p95 <= 60.0,
            "{ratio} {:?}",
            results.queue_ms
        );
        assert!(results.tracks[1].frames_whole_pct == 100.0 && results.media_use > 0.9);
    }
    let uncoupled =
        Scenario::built_in("data-channel").unwrap().with_coupling(CouplingName::Off).run().unwrap();
    assert!(uncoupled.queue_ms.p95 > 200.0, "{:?}", uncoupled.queue_ms);
}

#[test]
fn a_data_channel_fills_the_link_while_there_is_no_media_and_then_gives_way() {
    let text = "duration = '40s'\nlink = { capacity = '3Mbit', delay = '25ms' }\n\
        track = [{ priority = 'high', start = '10s' }, { kind = 'data' }]";
    let results = scenario(text).run().unwrap();
    assert!(mean_kbps(&results, 7..10) > 2700, "{:?}", results.media_kbps_by_second);
    assert_ratio(&results.track_kbps, &[4, 1], 0.15);
    assert!(
        crate::longest_queue_ms(&results, 25..40) < 60.0,
        "{:?}",
        results.links[0].queue_max_ms_by_second
    );
}

#[test]
fn a_member_at_its_maximum_leaves_the_rest_to_the_others() {
    let results =
        scenario(&CONFIGURED.replacen(r#"max = "6Mbit""#, "max = '500kbit'", 1)).run().unwrap();
    assert!(
        (500..550).contains(&results.track_kbps[0]) && results.media_use > 0.95,
        "{:?}",
        results.track_kbps
    );
    assert_ratio(&results.track_kbps[1..], &[4, 1], 0.1);
}
