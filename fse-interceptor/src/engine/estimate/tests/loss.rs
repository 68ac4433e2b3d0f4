use fse_core::{Bitrate, Outcome};

use super::fixture::*;
use crate::engine::estimate::loss::{LossModel, Step, Trial};

/// The rate of the trial that begins, if one does.
fn watch(model: &mut LossModel, scene: Scene) -> Option<Bitrate> {
    model.watch(&scene.round(), kbps(1000)).map(|trial| trial.rate)
}

fn suspects(model: &mut LossModel, packets: usize, losses: usize) -> bool {
    watch(model, scene(100).news(lossy(50, packets, losses))).is_some()
}

/// A trial that began at 100, after 5 of 80 packets were lost.
fn trial(delivered: u64) -> Trial {
    let scene = scene(100).traffic(1000, delivered).news(lossy(50, 80, 5));
    LossModel::default().watch(&scene.round(), kbps(1000)).unwrap()
}

/// A [`Step`] that can be compared.
#[derive(Debug, PartialEq)]
enum Next {
    Trial(Bitrate),
    Random(Bitrate),
    Congestion(Bitrate),
}

/// Reports packets of a [`trial`] that left at `sent`.
fn step(model: &mut LossModel, delivered: u64, sent: u64, packets: usize, losses: usize) -> Next {
    let scene = scene(sent + 50).traffic(1000, delivered).news(lossy(sent, packets, losses));
    match model.step(&scene.round(), trial(delivered)) {
        Step::Continue(trial) => Next::Trial(trial.rate),
        Step::Random(rate) => Next::Random(rate),
        Step::Congestion(rate) => Next::Congestion(rate),
    }
}

fn first_step(delivered: u64, sent: u64, packets: usize, losses: usize) -> Next {
    step(&mut LossModel::default(), delivered, sent, packets, losses)
}

/// One trial has seen this much loss.
fn known(packets: usize, losses: usize) -> LossModel {
    let mut model = LossModel::default();
    step(&mut model, 800, 3100, packets, losses);
    model
}

/// A ceiling of 1 Mbit/s, found at time zero.
fn with_ceiling() -> LossModel {
    let mut model = LossModel::default();
    model.on_probe(at(0), kbps(2000), kbps(1000));
    model
}

#[test]
fn five_losses_close_together_start_a_trial() {
    assert!(!suspects(&mut LossModel::default(), 8, 4));
    assert!(suspects(&mut LossModel::default(), 124, 5));
    assert!(!suspects(&mut LossModel::default(), 126, 5));
}

#[test]
fn a_burst_of_losses_counts_as_one() {
    let mut model = LossModel::default();
    assert_eq!(
        watch(&mut model, scene(100).news([lost(50); 20].into_iter().chain([received(50, 60)]))),
        None
    );
    assert!(!suspects(&mut model, 6, 3));
    assert!(suspects(&mut model, 2, 1));
}

#[test]
fn a_late_arrival_takes_back_a_loss() {
    for (losses, begins) in [(5, false), (6, true)] {
        let news = lossy(50, 20, losses).into_iter().chain([packet(50, Outcome::Late)]);
        assert_eq!(watch(&mut LossModel::default(), scene(100).news(news)).is_some(), begins);
    }
}

#[test]
fn excused_packets_and_earlier_suspicion_do_not_count() {
    let mut model = LossModel::default();
    suspects(&mut model, 8, 4);
    model.excuse(at(49));
    assert!(!suspects(&mut model, 8, 4));
    model.excuse(at(50));
    model.excuse(at(10));
    assert!(!suspects(&mut model, 20, 10));
}

#[test]
fn a_known_background_raises_the_bar_for_a_trial() {
    assert!(suspects(&mut known(100, 4), 32, 9));
    assert!(!suspects(&mut known(100, 4), 33, 9));
    assert!(suspects(&mut known(200, 1), 111, 7));
    assert!(!suspects(&mut known(200, 1), 112, 7));
}

#[test]
fn a_trial_runs_seven_percent_under_the_delivery_rate_or_the_estimate() {
    assert_eq!([trial(800).rate, trial(1200).rate], [kbps(744), kbps(930)]);
    let scene = scene(100).traffic(1000, 768).news(lossy(50, 20, 10));
    assert_eq!(watch(&mut known(100, 4), scene), Some(kbps(744)));
}

#[test]
fn the_delivery_rate_is_that_of_the_stretch_with_the_losses() {
    for (packets, jitter, span) in [(10, 0, 100), (25, 0, 240), (25, 5, 270), (100, 0, 500)] {
        let mut model = LossModel::default();
        // An earlier loss has been outweighed by the arrivals after it.
        suspects(&mut model, 300, 1);
        let scene = scene(100).jitter(jitter).traffic_over(span, 1000, 800);
        assert_eq!(watch(&mut model, scene.news(lossy(50, packets, 5))), Some(kbps(744)), "{span}");
    }
}

#[test]
fn a_trial_lasts_300_ms_if_five_losses_were_due_and_otherwise_three_seconds() {
    assert_eq!(first_step(800, 399, 80, 0), Next::Trial(kbps(744)));
    assert_eq!(first_step(800, 400, 80, 0), Next::Congestion(kbps(776)));
    assert_eq!(first_step(800, 3099, 79, 0), Next::Trial(kbps(744)));
    assert_eq!(first_step(800, 3100, 79, 0), Next::Congestion(kbps(776)));
}

#[test]
fn loss_that_stops_sets_a_ceiling_at_what_was_delivered() {
    let mut model = known(80, 0);
    assert_eq!(model.ceiling_age(at(3200)), Some(ms(50)));
    assert_eq!(model.limit(at(3150), kbps(1000)), kbps(776));
    assert_eq!(model.background(), 0.0);
}

#[test]
fn loss_that_goes_on_becomes_the_background_and_the_rate_returns() {
    assert_eq!(first_step(768, 400, 100, 4), Next::Random(kbps(880)));
    assert_eq!(first_step(960, 400, 100, 4), Next::Random(kbps(1000)));
    let model = known(100, 4);
    assert_eq!((model.background(), model.ceiling_age(at(4000))), (0.04, None));
}

#[test]
fn loss_has_stopped_if_under_a_fifth_of_it_is_left() {
    assert_eq!(first_step(790, 400, 80, 1), Next::Random(kbps(880)));
    assert_eq!(first_step(800, 400, 81, 1), Next::Congestion(Bitrate::bps(785_700)));
}

#[test]
fn four_losses_at_over_twelve_percent_lead_to_a_lower_trial() {
    let lower = Next::Trial(Bitrate::bps(691_920));
    assert_eq!(first_step(800, 400, 100, 13), lower);
    assert_eq!(first_step(800, 400, 100, 12), Next::Random(kbps(1000)));
    assert_eq!(first_step(800, 3100, 20, 4), lower);
    assert_eq!(first_step(800, 3100, 20, 3), Next::Random(kbps(1000)));
}

#[test]
fn two_remaining_losses_at_over_twice_the_background_lead_to_a_lower_trial() {
    assert_eq!(step(&mut known(400, 1), 800, 4000, 399, 2), Next::Trial(Bitrate::bps(691_920)));
    assert!(matches!(step(&mut known(400, 1), 800, 4000, 400, 2), Next::Congestion(_)));
}

#[test]
fn the_background_is_at_most_twelve_percent() {
    assert_eq!(known(20, 3).background(), 0.12);
}

#[test]
fn earlier_trials_count_less_in_the_background() {
    let mut model = known(100, 4);
    step(&mut model, 800, 4000, 130, 2);
    assert!((model.background() - 0.024).abs() < 1e-12, "{}", model.background());
}

#[test]
fn the_background_halves_when_over_seven_expected_losses_fail_to_come() {
    let mut model = known(80, 5);
    suspects(&mut model, 100, 0);
    // The loss restarts the count, and 112 arrivals follow it.
    suspects(&mut model, 113, 1);
    assert_eq!(model.background(), 0.0625);
    suspects(&mut model, 1, 0);
    assert_eq!(model.background(), 0.031_25);
    suspects(&mut model, 224, 0);
    assert_eq!(model.background(), 0.031_25);
}

#[test]
fn the_rate_rests_under_a_ceiling_and_passes_it_ever_faster() {
    let limits = [0, 3000, 5000].map(|now| with_ceiling().limit(at(now), kbps(2000)));
    assert_eq!(limits, [970, 988, 1020].map(kbps));
    assert_eq!(with_ceiling().limit(at(0), kbps(900)), kbps(900));
    assert_eq!(LossModel::default().limit(at(0), kbps(2000)), kbps(2000));
}

#[test]
fn a_ceiling_is_dropped_once_it_is_old_and_the_rate_is_a_fifth_past_it() {
    for (now, rate, kept) in [(15_001, 1201, false), (15_000, 1201, true), (15_001, 1200, true)] {
        let mut model = with_ceiling();
        model.limit(at(now), kbps(rate));
        assert_eq!(model.ceiling_age(at(now)).is_some(), kept, "{now} {rate}");
    }
}

#[test]
fn a_ceiling_scales_with_the_paths_part_of_a_group() {
    let mut model = with_ceiling();
    model.rescale(0.5);
    assert_eq!(model.limit(at(0), kbps(2000)), kbps(485));
}

#[test]
fn a_probe_that_does_not_lower_the_estimate_lifts_the_ceiling() {
    for after in [1000, 2000] {
        let mut model = with_ceiling();
        model.on_probe(at(100), kbps(1000), kbps(after));
        assert_eq!(model.ceiling_age(at(100)), None);
        assert!(model.allows_probe(at(100)));
    }
}

#[test]
fn a_ceiling_holds_off_probes_for_a_second() {
    assert_eq!([1000, 1001].map(|now| with_ceiling().allows_probe(at(now))), [false, true]);
}

#[test]
fn loss_within_six_seconds_of_a_successful_probe_triples_that_pause() {
    for (now, times, pause) in [(6000, 1, 1000), (5999, 1, 3000), (0, 2, 9000), (0, 4, 30_000)] {
        let mut model = with_ceiling();
        for _ in 0..times {
            model.on_probe(at(0), kbps(1000), kbps(1400));
            model.on_probe(at(now), kbps(1400), kbps(1000));
        }
        let allowed = [0, 1].map(|more| model.allows_probe(at(now + pause + more)));
        assert_eq!(allowed, [false, true], "{pause}");
    }
}

#[test]
fn loss_far_below_a_probe_that_passed_shows_a_policer_whose_ceiling_rises_slowly() {
    for (probed, policed, cap) in [(1420, false, 1170), (1430, true, 1020)] {
        let mut model = LossModel::default();
        model.on_probe(at(0), kbps(500), kbps(probed));
        model.on_probe(at(0), kbps(probed), kbps(1000));
        assert_eq!([model.is_policed(), model.allows_probe(at(29_000))], [policed, !policed]);
        assert_eq!(model.limit(at(10_000), kbps(2000)).as_kbps_f64().round() as u64, cap);
    }
}
