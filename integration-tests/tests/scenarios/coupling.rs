//! Priorities on one connection.

use fse_lab::{ControllerName, CouplingName, Scenario};

use crate::{TUNED, assert_full_and_short, assert_ratio, longest_queue_ms, mean_kbps, scenario};

fn on_a_link(rest: &str) -> Scenario {
    scenario(&format!(
        "duration = '40s'\nmeasure_from = '20s'\nlink = {{ capacity = '3Mbit', delay = '50ms' }}\n{rest}"
    ))
}

const FOUR: &str = "track = [{ priority = 'high' }, { priority = 'medium' }, { priority = 'low' }, { priority = 'very-low' }]\n";

#[test]
fn the_four_priorities_hold_with_each_controller() {
    for controller in TUNED {
        let results = on_a_link(FOUR).with_controller(controller).run().unwrap();
        assert_ratio(&results.track_kbps, &[8, 4, 2, 1], 0.02);
        assert_full_and_short(&results, 0.93, 30.0);
    }
}

#[test]
fn they_hold_with_the_literal_profiles() {
    for controller in [ControllerName::NadaRfc, ControllerName::GccDraft] {
        let results = on_a_link(FOUR).with_controller(controller).run().unwrap();
        assert_ratio(&results.track_kbps, &[8, 4, 2, 1], 0.05);
        assert!(
            mean_kbps(&results, 30..33) > 2900,
            "{controller}: {:?}",
            results.media_kbps_by_second
        );
    }
}

#[test]
fn they_hold_with_nada_and_gcc_mixed() {
    let tracks = "track = [{ priority = 'high', controller = 'gcc' }, { priority = 'medium' }, { priority = 'low', controller = 'gcc' }, { priority = 'very-low' }]";
    let results = on_a_link(tracks).run().unwrap();
    assert_ratio(&results.track_kbps, &[8, 4, 2, 1], 0.02);
    assert_full_and_short(&results, 0.93, 30.0);
}

#[test]
fn they_hold_under_each_coupling_algorithm() {
    for coupling in [CouplingName::Active, CouplingName::Conservative, CouplingName::Passive] {
        for controller in TUNED {
            let results =
                on_a_link(FOUR).with_coupling(coupling).with_controller(controller).run().unwrap();
            assert_ratio(&results.track_kbps, &[8, 4, 2, 1], 0.05);
            assert_full_and_short(&results, 0.85, 60.0);
        }
    }
}

#[test]
fn they_are_gone_without_coupling() {
    for controller in TUNED {
        let rates = on_a_link(FOUR)
            .with_coupling(CouplingName::Off)
            .with_controller(controller)
            .run()
            .unwrap()
            .track_kbps;
        assert!(rates[0] < 2 * rates[3] && rates[3] < 2 * rates[0], "{rates:?}");
    }
}

#[test]
fn both_feedback_formats_work_with_and_without_rtx() {
    for feedback in ["twcc", "rfc8888"] {
        for rtx in [true, false] {
            let results = on_a_link(&format!(
                "{FOUR}connection = {{ feedback = '{feedback}', rtx = {rtx} }}"
            ))
            .run()
            .unwrap();
            assert_ratio(&results.track_kbps, &[8, 4, 2, 1], 0.02);
            assert_full_and_short(&results, 0.95, 30.0);
        }
    }
}

#[test]
fn a_change_of_priority_swaps_the_shares_with_no_dip() {
    let results = on_a_link("track = [{ priority = [['0s', 'high'], ['20s', 'low']] }, { priority = [['0s', 'low'], ['20s', 'high']] }]").run().unwrap();
    assert_ratio(&results.track_kbps, &[2, 8], 0.02);
    assert!(
        results.media_kbps_by_second[18..23].iter().all(|&kbps| kbps > 2940),
        "{:?}",
        results.media_kbps_by_second
    );
}

#[test]
fn what_a_track_cannot_use_goes_to_the_others() {
    // Whether it declares a limit, or just sends little.
    for limit in ["max = '400kbit'", "rate = '400kbit'"] {
        let results = on_a_link(&format!("track = [{{ priority = 'high', {limit} }}, {{ priority = 'medium' }}, {{ priority = 'low' }}]")).run().unwrap();
        assert!((400..440).contains(&results.track_kbps[0]), "{:?}", results.track_kbps);
        assert_ratio(&results.track_kbps[1..], &[4, 2], 0.02);
        assert_full_and_short(&results, 0.95, 30.0);
    }
}

#[test]
fn a_crowd_joins_and_leaves_without_flooding_or_idling_the_link() {
    let crowd = "{ start = '10s', stop = '25s' },".repeat(30);
    let results = on_a_link(&format!("track = [{{ priority = 'high' }}, {crowd}]")).run().unwrap();
    assert!(
        longest_queue_ms(&results, 5..40) < 100.0 && results.dropped_pct == 0.0,
        "{:?}",
        results.links[0]
    );
    assert!(
        results.media_kbps_by_second[9..28].iter().all(|&kbps| kbps > 2600),
        "{:?}",
        results.media_kbps_by_second
    );
    // They are there for 5 of the 20 measured seconds, with 2 parts in 68 each.
    assert!(
        results.track_kbps[1..].iter().all(|kbps| (20..=24).contains(kbps)),
        "{:?}",
        results.track_kbps
    );
}

#[test]
fn twelve_tracks_queue_like_one() {
    for controller in TUNED {
        let [one, twelve] = [1, 12].map(|tracks| {
            let text = format!(
                "duration = '40s'\nlink = {{ capacity = '6Mbit', delay = '50ms' }}\ntrack = [{}]",
                "{ max = '8Mbit' },".repeat(tracks)
            );
            scenario(&text).with_controller(controller).run().unwrap()
        });
        assert_full_and_short(&twelve, one.media_use - 0.03, one.queue_ms.p95 + 10.0);
    }
}

#[test]
fn two_connections_do_not_touch_each_others_fse() {
    let run = |first_capacity: &str| {
        scenario(&format!(
            "duration = '20s'
            link = [{{ name = 'a', capacity = {first_capacity}, delay = '20ms' }}, {{ name = 'b', capacity = '2Mbit', delay = '20ms' }}]
            connection = [{{ name = 'a', links = ['a'] }}, {{ name = 'b', links = ['b'] }}]
            track = [{{ connection = 'a', priority = 'high' }}, {{ connection = 'b', priority = 'low' }}, {{ connection = 'b', priority = 'very-low' }}]"
        ))
        .run()
        .unwrap()
    };
    let (calm, troubled) = (run("'2Mbit'"), run("[['0s', '2Mbit'], ['8s', '300kbit']]"));
    assert!(troubled.track_kbps[0] < 310 && calm.track_kbps[0] > 1900);
    assert_eq!(calm.track_kbps[1..], troubled.track_kbps[1..]);
    assert_ratio(&calm.track_kbps[1..], &[2, 1], 0.02);
}

#[test]
fn the_same_seed_gives_the_same_results_and_another_does_not() {
    let noisy = scenario(&format!(
        "duration = '15s'\n{FOUR}[link]\ncapacity = '3Mbit'\ndelay = '20ms'\njitter = '5ms'\nloss = '3%'\nreorder = '1%'\nduplicate = '1%'
        reverse = {{ capacity = '1Mbit', loss = '10%', jitter = '5ms' }}"
    ));
    let json = |seed| serde_json::to_string(&noisy.clone().with_seed(seed).run().unwrap()).unwrap();
    assert_eq!(json(7), json(7));
    assert_ne!(json(7), json(8));
}
