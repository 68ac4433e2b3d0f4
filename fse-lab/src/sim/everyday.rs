//! In everyday calls, the viewer seldom does clearly better with `goog_cc` or with no congestion
//! control at all.

use rayon::prelude::*;

use crate::Scenario;
use crate::scenario::SenderName;

/// What a call is worth to its viewer, as `scripts/compare-builds.py` has it: 1% of the time frozen
/// costs as much as 12% of the rate, and a delay of 400 ms half of it.
fn value(member: u64, sender: SenderName) -> f64 {
    let mut scenario = Scenario::built_in(&format!("everyday-{member}")).unwrap();
    scenario.connections.iter_mut().for_each(|connection| connection.sender = Some(sender));
    let results = scenario.run().unwrap();
    let frozen = results.tracks.iter().map(|track| track.frozen_s).fold(0.0, f64::max);
    let late = (results.delay_ms.p95 - 100.0).max(0.0) / 300.0;
    results.media_use * (-12.0 * frozen / scenario.duration.as_secs_f64()).exp() / (1.0 + late)
}

#[test]
fn few_of_a_sample_are_lost_and_most_are_won() {
    let ratios = |member| {
        let ours = value(member, SenderName::Ours);
        [SenderName::GoogCc, SenderName::None]
            .map(|rival| (ours / value(member, rival)).clamp(0.25, 4.0))
    };
    let calls: Vec<_> = (0..40).into_par_iter().map(ratios).collect();
    let lost = calls.iter().filter(|[goog_cc, none]| goog_cc.min(*none) < 0.8).count();
    let over_goog_cc =
        (calls.iter().map(|call| call[0].ln()).sum::<f64>() / calls.len() as f64).exp();
    assert!(
        lost <= 3 && over_goog_cc >= 1.3,
        "{lost} lost, {over_goog_cc} of goog_cc's: {calls:.2?}"
    );
}

#[test]
fn a_goog_cc_call_that_joins_gets_two_fifths_of_the_link() {
    let share = |(kbps, delay): (u32, u32)| {
        let text = format!(
            "duration = '100s'\nlink = {{ capacity = '{kbps}kbit', delay = '{delay}ms', queue = '300ms' }}\n\
             connection = [{{ name = 'ours' }}, {{ name = 'goog', sender = 'goog_cc' }}]\n\
             track = [{{ connection = 'ours' }}, {{ connection = 'goog', max = '{kbps}kbit', start = '5s' }}]"
        );
        let rates = text.parse::<Scenario>().unwrap().run().unwrap().track_kbps;
        rates[1] as f64 / (rates[0] + rates[1]) as f64
    };
    let links =
        [800, 1500, 3000, 6000].map(|kbps| [15, 25, 35, 45, 55, 65].map(|delay| (kbps, delay)));
    let shares: Vec<_> = links.into_par_iter().flatten().map(share).collect();
    assert!(shares.iter().sum::<f64>() / shares.len() as f64 >= 0.4, "{shares:.2?}");
}
