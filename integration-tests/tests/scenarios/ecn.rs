//! ECN on links that mark, bleach and drop.

use fse_lab::{ControllerName, Results, Scenario};

use crate::{TUNED, assert_full_and_short, scenario};

fn run(controller: ControllerName, rest: &str) -> Results {
    let link = "capacity = [['0s', '3Mbit'], ['20s', '2Mbit']]\ndelay = '30ms'";
    let text = format!("duration = '40s'\ntrack = {{ max = '8Mbit' }}\n[[link]]\n{link}\n{rest}");
    scenario(&text).with_controller(controller).run().unwrap()
}

#[test]
fn marks_take_the_place_of_losses() {
    for controller in TUNED {
        let (marking, dropping) =
            (run(controller, "aqm = 'codel'\necn = true"), run(controller, "aqm = 'codel'"));
        assert!(
            marking.links[0].marked_pct > 0.0 && marking.dropped_pct == 0.0,
            "{:?}",
            marking.links[0]
        );
        assert!(dropping.dropped_pct > 0.0);
        assert_full_and_short(&marking, 0.9, 30.0);
    }
}

#[test]
fn a_controller_that_ignores_marks_does_not_ask_for_them() {
    let [marking, dropping] =
        ["aqm = 'codel'\necn = true", "aqm = 'codel'"].map(|it| run(ControllerName::GccDraft, it));
    assert!(marking.links[0].marked_pct == 0.0, "{:?}", marking.links[0]);
    assert!(marking.queue_ms.p95 < dropping.queue_ms.p95 * 1.5, "{:?}", marking.queue_ms);
}

#[test]
fn marking_stops_on_a_path_that_bleaches() {
    // The first link would mark what is still ECN-capable when its capacity falls.
    let results = run(
        ControllerName::Nada,
        "aqm = 'codel'\necn = true\n[[link]]\ncapacity = '1Gbit'\necn = 'bleach'",
    );
    assert!(
        results.links[0].marked_pct == 0.0 && results.dropped_pct > 0.0,
        "{:?}",
        results.links[0]
    );
}

#[test]
fn marking_stops_on_a_path_that_drops_marked_packets() {
    let results = run(ControllerName::Nada, "ecn = 'drop'");
    assert!(results.dropped_pct > 0.0 && results.dropped_pct < 0.2, "{}", results.dropped_pct);
    assert_full_and_short(&results, 0.9, 30.0);
}

#[test]
fn media_returns_after_a_move_to_a_path_that_drops_marked_packets() {
    let text = "duration = '30s'\ntrack = { max = '8Mbit' }\n\
        link = [{ capacity = '2Mbit', aqm = 'codel', ecn = true }, { capacity = '2Mbit', ecn = 'drop' }]\n\
        connection = { links = ['link 1'], move_at = '10s', move_to = ['link 2'], extra_delay = '25ms' }";
    let results = scenario(text).run().unwrap();
    assert!(
        results.track_kbps[0] > 1800 && results.tracks[0].frozen_s < 2.0,
        "{:?}",
        results.tracks
    );
}

#[test]
fn rfc_8867_6_2_loses_packets_only_before_feedback_can_tell_of_its_fall_in_capacity() {
    let text = include_str!("../../../fse-lab/scenarios/rfc8867-6.2.toml");
    let pct_until = |end: &str, seed| {
        let cut = scenario(&text.replace(r#""100s""#, end)).with_seed(seed);
        cut.run().unwrap().dropped_pct
    };
    for seed in 1..=20 {
        // CoDel may drop from the first probes, which leave before marking has been tested.
        assert!(pct_until("'60s'", seed) <= pct_until("'1s'", seed) / 50.0, "{seed}");
        let whole = Scenario::built_in("rfc8867-6.2").unwrap().with_seed(seed).run().unwrap();
        assert!(
            whole.dropped_pct < 0.4 && whole.links[0].marked_pct > 0.0 && whole.media_use > 0.72,
            "{seed}: {:?}",
            whole.links
        );
    }
}
