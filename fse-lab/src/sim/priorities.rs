//! Ten seconds after each change, every flow of a group has its weighted max-min share of what the
//! group sends, and the link is not left idle.

use std::ops::Range;
use std::time::Duration;

use fse_core::Bitrate;
use rayon::prelude::*;

use crate::scenario::Track;
use crate::scenario::priorities::{PHASE_SECONDS, PHASES};
use crate::{ControllerName, Scenario};

const SETTLING_SECONDS: u64 = 10;
const TOLERANCE: f64 = 0.1;
const MOST_IDLE: f64 = 0.2;
/// Literal NADA's own limit, for a flow without a maximum.
const RMAX_KBPS: f64 = 3000.0;

/// A payload rate as kbit/s of IP packets.
fn on_wire(track: &Track, payload: Bitrate) -> f64 {
    let (kbps, fps) = (payload.as_kbps_f64(), 1.0 / track.cadence.interval.as_secs_f64());
    match track.data {
        // SCTP, DTLS, UDP and IP around each message of 1100 bytes.
        true => kbps * 1193.0 / 1100.0,
        false => kbps + fps * (kbps * 125.0 / fps / 1180.0).ceil() * 64.0 / 125.0,
    }
}

/// The least and the most that a track can use.
fn limits(track: &Track, controller: ControllerName) -> (f64, f64) {
    let most = track.max.unwrap_or(Bitrate::MAX).min(track.ceiling);
    let least = track.min.unwrap_or(Bitrate::kbps(if track.audio { 32 } else { 30 }));
    let has_rmax = controller == ControllerName::NadaRfc && track.max.is_none();
    (
        on_wire(track, least.min(most)),
        on_wire(track, most).min(if has_rmax { RMAX_KBPS } else { f64::MAX }),
    )
}

/// Raises all rates in the ratio of the weights, each within its limits, until they sum to `total`.
fn max_min_shares(tracks: &[&Track], total: f64, controller: ControllerName) -> Vec<f64> {
    let at = |level: f64| {
        tracks.iter().map(move |track| {
            let (least, most) = limits(track, controller);
            (level * track.weight.at(Duration::ZERO).get()).clamp(least, most)
        })
    };
    let (mut low, mut high) = (0.0, total);
    for _ in 0..40 {
        let level = (low + high) / 2.0;
        *if at(level).sum::<f64>() < total { &mut low } else { &mut high } = level;
    }
    at(low).collect()
}

/// What is wrong in a member of the family, if anything.
fn faults(member: u64, controller: ControllerName) -> Vec<String> {
    let scenario = Scenario::built_in(&format!("priorities-{member}")).unwrap();
    let scenario = scenario.with_controller(controller);
    let series = scenario.run().unwrap().series;
    let mut faults = Vec::new();
    for start in (0..PHASES).map(|phase| phase * PHASE_SECONDS) {
        let [from, to] = [SETTLING_SECONDS, PHASE_SECONDS]
            .map(|after| Duration::from_secs(start + after).div_duration_f64(series.step) as usize);
        let mean = |values: &[f64]| values[from..to].iter().sum::<f64>() / (to - from) as f64;
        let (tracks, rates): (Vec<_>, Vec<_>) = (scenario.tracks.iter().zip(&series.tracks))
            .filter(|(track, _)| track.is_on(Duration::from_secs(start)))
            .map(|(track, series)| (track, mean(&series.kbps)))
            .unzip();
        // Without media nothing measures the link, and data is left to SCTP.
        if tracks.iter().all(|track| track.data) {
            continue;
        }
        let (total, capacity) = (rates.iter().sum(), mean(&series.links[0].capacity_kbps));
        for ((track, rate), share) in
            tracks.iter().zip(rates).zip(max_min_shares(&tracks, total, controller))
        {
            let name = &track.name;
            if (rate / share - 1.0).abs() > TOLERANCE {
                faults.push(format!("after {start} s, {name} has {rate:.0} for {share:.0}"));
            }
            if rate < limits(track, controller).1 * (1.0 - TOLERANCE)
                && total < capacity * (1.0 - MOST_IDLE)
            {
                faults.push(format!(
                    "after {start} s, {name} wants more at {total:.0} of {capacity:.0}"
                ));
            }
        }
    }
    faults
}

/// How many of the members pass. It prints the faults of the others.
fn passes(members: Range<u64>, controller: ControllerName) -> usize {
    let all: Vec<_> = members.into_par_iter().map(|it| (it, faults(it, controller))).collect();
    for (member, faults) in all.iter().filter(|(_, faults)| !faults.is_empty()) {
        println!("priorities-{member} with {controller}: {}", faults.join("; "));
    }
    all.iter().filter(|(_, faults)| faults.is_empty()).count()
}

#[test]
fn a_sample_of_groups_keeps_its_priorities() {
    for controller in [ControllerName::Nada, ControllerName::Gcc] {
        assert!(passes(1000..1024, controller) >= 23, "{controller}");
    }
}

#[test]
#[ignore = "takes minutes"]
fn five_hundred_groups_keep_their_priorities() {
    use ControllerName::{Gcc, GccDraft, Nada, NadaRfc, Simple};
    let passed = [Nada, Gcc, Simple, NadaRfc, GccDraft].map(|it| (it, passes(2000..2500, it)));
    println!("{passed:?}");
    assert!(passed[..2].iter().all(|&(_, count)| count >= 490));
}
