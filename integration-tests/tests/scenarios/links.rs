//! One sender on difficult links.

use fse_lab::ControllerName::{Gcc, Nada};
use fse_lab::Scenario;

use crate::{
    TUNED, assert_full_and_short, built_in, longest_queue_ms, mean_kbps, scenario, total_use,
};

fn one_track(link: &str) -> Scenario {
    scenario(&format!("duration = '40s'\ntrack = {{ max = '8Mbit' }}\n[link]\n{link}"))
}

#[test]
fn the_example_controller_fills_a_steady_and_a_lossy_link() {
    for name in ["steady", "lossy"] {
        let results = built_in(name, "simple".parse().unwrap());
        let (used, delay) = (results.media_use, results.delay_ms.p95);
        assert!(used > 0.9 && delay < 100.0, "{name}: {used}, {delay} ms");
    }
}

#[test]
fn the_headline_links_are_filled_at_low_delay() {
    for (name, media_use, delay_ms) in [
        ("steady", 0.95, 40.0),
        ("wide", 0.93, 40.0),
        ("lossy", 0.90, 50.0),
        ("outage", 0.85, 50.0),
        ("steps", 0.92, 60.0),
    ] {
        for (controller, allowance) in [(Nada, 0.0), (Gcc, 0.05)] {
            let results = built_in(name, controller);
            let (used, delay) = (results.media_use, results.delay_ms.p95);
            assert!(
                used >= media_use - allowance && delay <= delay_ms,
                "{name} {controller}: {used}, {delay} ms"
            );
            assert!(
                results.seconds_to_80pct.is_some_and(|seconds| seconds <= 2),
                "{name} {controller}"
            );
        }
    }
}

#[test]
fn a_drop_in_capacity_drains_within_seconds_and_its_return_is_found() {
    for controller in TUNED {
        let results = one_track("capacity = [['0s', '4Mbit'], ['10s', '800kbit'], ['25s', '4Mbit']]\ndelay = '40ms'\nqueue = '2s'").with_controller(controller).run().unwrap();
        assert!(longest_queue_ms(&results, 13..25) < 80.0, "{controller} {:?}", results.links[0]);
        assert!(
            mean_kbps(&results, 13..25) > 730 && mean_kbps(&results, 32..40) > 3700,
            "{controller} {:?}",
            results.media_kbps_by_second
        );
    }
}

#[test]
fn loss_from_a_shallow_queue_or_a_policer_lowers_the_rate() {
    for name in ["shallow", "policer"] {
        for controller in TUNED {
            let results = built_in(name, controller);
            assert!(
                results.media_use > 0.85 && results.dropped_pct < 3.0,
                "{name} {controller}: {} {}",
                results.media_use,
                results.dropped_pct
            );
        }
    }
}

#[test]
fn jitter_reordering_and_duplicates_do_not_lower_the_rate() {
    let bursts = "capacity = '5Mbit'\ndelay = '30ms'\nloss = '2%'\nloss_burst = '4 packets'";
    let results = one_track(bursts).run().unwrap();
    assert!(total_use(&results) >= 0.9 && results.media_use >= 0.83, "{}", results.media_use);
    for noise in ["jitter = '30ms'", "reorder = '3%'", "duplicate = '5%'"] {
        assert_full_and_short(
            &one_track(&format!("capacity = '5Mbit'\ndelay = '30ms'\n{noise}")).run().unwrap(),
            0.9,
            60.0,
        );
    }
}

#[test]
fn a_longer_route_is_not_taken_for_a_queue() {
    for delay in ["32ms", "60ms", "200ms"] {
        for controller in TUNED {
            let results = one_track(&format!(
                "capacity = '2Mbit'\ndelay = [['0s', '20ms'], ['10s', '{delay}']]"
            ))
            .with_controller(controller)
            .run()
            .unwrap();
            assert!(
                mean_kbps(&results, 20..40) > 1850 && longest_queue_ms(&results, 20..40) < 70.0,
                "{delay} {controller} {results:?}"
            );
        }
    }
}

#[test]
fn congestion_on_the_way_back_does_not_lower_the_rate() {
    let link = "capacity = '3Mbit'\ndelay = '30ms'\nreverse = { capacity = '500kbit' }\n[[cross]]\nkind = 'cubic'\ndirection = 'reverse'\nstart = '10s'";
    let results = one_track(link).run().unwrap();
    assert!(
        results.cross[0].kbps > 400 && mean_kbps(&results, 10..40) > 2800,
        "{:?}",
        results.media_kbps_by_second
    );
}

#[test]
fn a_sample_of_the_family_holds_its_figures() {
    let runs: Vec<_> =
        (100..200).step_by(10).map(|member| built_in(&format!("family-{member}"), Nada)).collect();
    let sorted = |figure: fn(&fse_lab::Results) -> f64| {
        let mut values: Vec<_> = runs.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        values
    };
    let (used, queue) = (sorted(total_use), sorted(|run| run.queue_ms.p95));
    assert!(used[0] >= 0.75 && used[4] >= 0.92 && queue[4] <= 40.0, "{used:?} {queue:?}");
    let errors = sorted(|run| run.links[0].share_error_pct.unwrap_or(0.0));
    assert!(errors[9] <= 5.0, "{errors:?}");
}

#[test]
fn jitter_on_a_fast_link_is_not_taken_for_another_sender() {
    let text = "duration = '40s'\nlink = { capacity = '40Mbit', delay = '15ms', jitter = '15ms' }\n\
        track = { max = '60Mbit', source = 'statistical' }";
    for seed in 1..=4 {
        let results = scenario(text).with_seed(seed).run().unwrap();
        assert!(results.media_use > 0.75, "{seed}: {}", results.media_use);
    }
}

#[test]
fn a_rise_in_capacity_is_found_through_heavy_jitter_on_a_long_path() {
    let text = "duration = '50s'\ntrack = [{ max = '60Mbit' }]\n[link]\n\
        capacity = [['0s', '6Mbit'], ['20s', '12Mbit']]\ndelay = '200ms'\njitter = '22ms'";
    for seed in 1..=3 {
        let results = scenario(text).with_seed(seed).run().unwrap();
        assert!(crate::mean_kbps(&results, 38..50) > 10_000, "{:?}", results.media_kbps_by_second);
    }
}

#[test]
fn random_loss_that_has_ended_leaves_no_queue_behind() {
    let link = "capacity = '3Mbit'\ndelay = '30ms'\nloss = [['0s', '9%'], ['10s', '0%']]";
    for controller in TUNED {
        let results = one_track(link).with_controller(controller).run().unwrap();
        assert!(
            longest_queue_ms(&results, 15..40) < 50.0 && mean_kbps(&results, 15..40) > 2800,
            "{results:?}"
        );
    }
}
