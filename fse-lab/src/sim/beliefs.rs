//! Each belief of the model, held against what the lab knows to be true.

use std::ops::Range;
use std::time::Duration;

use fse_core::unstable::Owner;
use fse_interceptor::unstable::Beliefs;
use rayon::prelude::*;

use crate::{ControllerName, Results, Scenario};

const CAMERA: &str = "track = [{ source = 'statistical' }]";

/// A minute on each of these links, with each tuned controller.
fn runs<T: Copy + Send + Sync>(
    cases: &[T],
    text: impl Fn(T) -> String + Sync,
) -> Vec<(T, Results)> {
    let run = |case, controller| {
        let scenario: Scenario = format!("duration = '60s'\n{}", text(case)).parse().unwrap();
        (case, scenario.with_controller(controller).run().unwrap())
    };
    let both = |&case: &T| [ControllerName::Nada, ControllerName::Gcc].map(|it| run(case, it));
    cases.par_iter().flat_map_iter(both).collect()
}

fn steps(results: &Results, seconds: Range<u64>) -> Range<usize> {
    let step = |at| Duration::from_secs(at).div_duration_f64(results.series.step) as usize;
    step(seconds.start)..step(seconds.end)
}

/// The part of these seconds in which a belief was right.
fn score(results: &Results, seconds: Range<u64>, is_right: impl Fn(&Beliefs) -> bool) -> f64 {
    let believed = &results.series.believed[steps(results, seconds)];
    believed.iter().filter(|(_, beliefs)| is_right(beliefs)).count() as f64 / believed.len() as f64
}

#[track_caller]
fn assert_scores<T: std::fmt::Debug>(scores: impl Iterator<Item = (T, f64)>, least: f64) {
    let scores: Vec<_> = scores.collect();
    assert!(scores.iter().all(|&(_, score)| score >= least), "{scores:.2?}");
}

#[test]
fn the_upper_bound_is_the_rate_of_a_queue_a_shallow_buffer_a_policer_or_a_shaper() {
    let links = [
        "capacity = '2Mbit', queue = '300ms'",
        "capacity = '2Mbit', queue = '15ms'",
        "capacity = '30Mbit', policer = '2Mbit', policer_burst = '40kB'",
        "capacity = '30Mbit', shaper = '2Mbit', shaper_burst = '40kB'",
    ];
    let runs = runs(&links, |link| format!("link = {{ delay = '30ms', {link} }}\n{CAMERA}"));
    let near = |it: &Beliefs| {
        it.upper.is_some_and(|upper| (1750..2250).contains(&(upper.as_bps() / 1000)))
    };
    let scores = runs.iter().map(|(link, run)| (link, score(run, 15..60, near)));
    // In a shallow buffer, GCC's cuts and the uneven frames can put it too low for a while.
    assert_scores(scores.clone(), 0.6);
    assert!(scores.map(|(_, score)| score).sum::<f64>() >= 0.9 * runs.len() as f64);
}

#[test]
fn a_link_with_room_has_no_upper_bound_near_the_stream() {
    let faults = ["jitter = '25ms'", "loss = '2%'", "reorder = '8%', reorder_delay = '12ms'"];
    let runs = runs(&faults, |fault| {
        format!(
            "link = {{ capacity = '25Mbit', delay = '30ms', {fault} }}\ntrack = [{{ rate = '3Mbit' }}]"
        )
    });
    let clear = |it: &Beliefs| it.upper.is_none_or(|upper| upper.as_bps() > 3_500_000);
    assert_scores(runs.iter().map(|(fault, run)| (fault, score(run, 5..60, clear))), 0.9);
}

#[test]
fn only_a_policer_or_a_shaper_has_a_bucket() {
    let links = [
        ("capacity = '1Mbit', queue = '300ms'", false),
        ("capacity = '1Mbit', queue = '30ms'", false),
        ("capacity = '1Mbit', loss = '3%'", false),
        ("capacity = '30Mbit', policer = '1Mbit', policer_burst = '80kB'", true),
        ("capacity = '30Mbit', shaper = '1Mbit', shaper_burst = '80kB'", true),
    ];
    let runs = runs(&links, |(link, _)| format!("link = {{ delay = '30ms', {link} }}\n{CAMERA}"));
    let scores = runs
        .iter()
        .map(|((link, truth), run)| (link, score(run, 30..60, |it| it.bucket.is_some() == *truth)));
    assert_scores(scores, 0.9);
}

#[test]
fn the_queue_is_read_truly_after_a_change_of_route_and_under_clock_drift() {
    let cases = [("20ms", "0ppm"), ("170ms", "0ppm"), ("60ms", "200ppm"), ("60ms", "-200ppm")];
    let runs = runs(&cases, |(later, drift)| {
        format!(
            "link = {{ capacity = '1500kbit', delay = [['0s', '60ms'], ['20s', '{later}']] }}\n\
             connection = [{{ clock_drift = '{drift}' }}]\n{CAMERA}"
        )
    });
    // A base delay that is too low would show a queue where the link has none.
    let scores = runs.iter().map(|(case, run)| {
        let (series, steps) = (&run.series, steps(run, 25..60));
        let right = |&at: &usize| {
            let truth =
                series.links[0].queue_max_ms[at - 5..at].iter().copied().fold(0.0, f64::max);
            series.believed[at].0.as_secs_f64() * 1e3 < truth + 5.0
        };
        (case, steps.clone().filter(right).count() as f64 / steps.len() as f64)
    });
    assert_scores(scores, 0.95);
}

#[test]
fn a_queue_is_others_only_while_a_download_fills_it() {
    let runs = runs(&[("cubic", 3), ("reno", 3), ("cubic", 12)], |(kind, mbit)| {
        format!(
            "link = {{ capacity = '{mbit}Mbit', delay = '20ms', queue = '250ms' }}\n\
             cross = [{{ kind = '{kind}', start = '15s', stop = '40s' }}]\n{CAMERA}"
        )
    });
    let others = |it: &Beliefs| it.owner == Some(Owner::Others);
    let scores = runs.iter().map(|(case, run)| (case, score(run, 20..40, others)));
    assert_scores(scores.clone(), 0.4);
    assert!(scores.map(|(_, score)| score).sum::<f64>() >= 0.85 * runs.len() as f64);
    for alone in [0..15, 45..60] {
        assert_scores(
            runs.iter().map(|(case, run)| (case, score(run, alone.clone(), |it| !others(it)))),
            1.0,
        );
    }
}

#[test]
fn a_queue_that_our_own_calls_fill_is_not_others() {
    let runs = runs(&[3, 6], |calls| {
        let call = |n| {
            format!(
                "[[connection]]\nname = 'c{n}'\n[[track]]\nconnection = 'c{n}'\nstart = '{}s'\n",
                3 * n
            )
        };
        format!(
            "link = {{ capacity = '5Mbit', delay = '30ms' }}\n{}",
            (0..calls).map(call).collect::<String>()
        )
    });
    let scores = runs
        .iter()
        .map(|(calls, run)| (calls, score(run, 0..60, |it| it.owner != Some(Owner::Others))));
    assert_scores(scores, 0.95);
}

#[test]
fn a_link_is_shared_once_another_call_has_joined() {
    let links = [("1500kbit", "0ms"), ("4Mbit", "0ms"), ("8Mbit", "0ms"), ("4Mbit", "5ms")];
    let runs = runs(&links, |(capacity, jitter)| {
        format!(
            "link = {{ capacity = '{capacity}', delay = '30ms', jitter = '{jitter}' }}\n\
             connection = [{{ name = 'first' }}, {{ name = 'second' }}]\n\
             track = [{{ connection = 'first' }}, {{ connection = 'second', start = '25s' }}]"
        )
    });
    // A newcomer that makes only long queues, as on the narrowest link, looks like a fall in capacity.
    for (seconds, truth, least) in [(0..25, false, 0.9), (35..60, true, 0.45)] {
        let right = |run| score(run, seconds.clone(), |it| it.shared == truth);
        let scores: Vec<_> = runs.iter().map(|(link, run)| (link, right(run))).collect();
        let mean = scores.iter().map(|(_, score)| score).sum::<f64>() / scores.len() as f64;
        assert!(mean >= least, "{truth}: {scores:.2?}");
    }
}

#[test]
fn random_loss_is_the_fraction_that_the_link_loses_at_any_rate() {
    let links = [
        ("loss = '3%'", 0.03),
        ("loss = '6%', loss_burst = '3 packets'", 0.06),
        ("loss = '15%'", 0.15),
        // A packet that comes late is taken back, and a policer's loss answers to our rate.
        ("reorder = '10%', reorder_delay = '20ms'", 0.0),
        ("policer = '2Mbit'", 0.0),
    ];
    let runs = runs(&links, |(link, _)| {
        format!("link = {{ capacity = '4Mbit', delay = '30ms', {link} }}\n{CAMERA}")
    });
    let scores = runs.iter().map(|((link, truth), run)| {
        (link, score(run, 25..60, |it| (it.random_loss - truth).abs() < 0.005 + truth / 3.0))
    });
    assert_scores(scores, 0.9);
}

#[test]
fn a_late_report_is_expected_again_only_if_the_way_back_was_to_blame() {
    let stalls = "stall = '700ms', stall_every = '8s'";
    let runs = runs(&[true, false], |back| {
        let stalls = if back { format!("reverse = {{ {stalls} }}") } else { stalls.into() };
        format!("link = {{ capacity = '4Mbit', delay = '20ms', {stalls} }}\n{CAMERA}")
    });
    let patient = |it: &Beliefs| it.report_timeout > Duration::from_millis(600);
    assert_scores(
        runs.iter().map(|(back, run)| (back, score(run, 20..60, |it| patient(it) == *back))),
        0.8,
    );
}

#[test]
fn falls_of_capacity_are_fades_and_stalls_are_not() {
    let steps = (0..12)
        .map(|n| format!("['{}s', '{}']", 5 * n, ["4Mbit", "800kbit", "5Mbit", "600kbit"][n % 4]));
    let fading = format!("capacity = [{}]", steps.collect::<Vec<_>>().join(", "));
    let links =
        [(&*fading, true), ("capacity = '4Mbit', stall = '200ms', stall_every = '5s'", false)];
    let runs = runs(&links, |(link, _)| format!("link = {{ delay = '20ms', {link} }}\n{CAMERA}"));
    let scores = runs
        .iter()
        .map(|((_, truth), run)| (truth, score(run, 30..60, |it| (it.fades > 1.0) == *truth)));
    assert_scores(scores, 0.5);
}
