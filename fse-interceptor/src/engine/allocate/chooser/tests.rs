//! The chooser's properties, over seeded meetings.

use fse_core::Weight;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// One to three layers of one to three temporal layers, as a ladder offers them.
fn track() -> impl Strategy<Value = Track> {
    let parts = (
        prop::sample::select(&[1.0, 2.0, 2.0, 8.0][..]),
        50..400u64,
        2.6..4.0,
        1..=3usize,
        1..=3usize,
        0..9usize,
    );
    parts.prop_map(|(weight, kbps, ratio, layers, temporals, current)| {
        let steps = (0..layers)
            .flat_map(|layer| (0..temporals).map(move |temporal| Step { layer, temporal }));
        let offer = |step: Step| {
            let part = (step.temporal + 1) as f64 / temporals as f64;
            let rate = Bitrate::kbps(kbps) * (f64::powi(ratio, step.layer as i32) * part.sqrt());
            Offer { step, rate, height: step.layer as f64 + part }
        };
        let offers: Vec<_> = steps.map(offer).collect();
        Track { weight, current: offers.get(current).map(|it| it.step), offers }
    })
}

fn room(kbps: u64) -> Room {
    Room { keep: [Bitrate::kbps(kbps); 2], climb: Some([Bitrate::kbps(kbps) * 0.9; 2]) }
}

fn total(tracks: &[Track]) -> Bitrate {
    tracks.iter().map(|it| it.rate(it.current)).sum()
}

fn apply(tracks: &[Track], others: &[Demand], room: Room) -> Vec<Track> {
    let steps = choose(tracks, others, room).0;
    tracks.iter().zip(steps).map(|(track, current)| Track { current, ..track.clone() }).collect()
}

fn steps(tracks: &[Track]) -> Vec<Option<Step>> {
    tracks.iter().map(|it| it.current).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(8853), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_choice_fits_and_a_move_up_needs_the_smaller_budget(tracks in prop::collection::vec(track(), 1..12), kbps in 50..12_000u64) {
        let after = apply(&tracks, &[], room(kbps));
        let rises = tracks.iter().zip(&after).any(|(old, new)| new.current > old.current);
        let most = Bitrate::kbps(kbps) * if rises { 0.9 } else { 1.0 };
        prop_assert!(total(&after) <= most);
        let held = apply(&tracks, &[], Room { climb: None, ..room(kbps) });
        prop_assert!(tracks.iter().zip(&held).all(|(old, new)| new.current <= old.current));
    }

    #[test]
    fn it_settles_and_then_ignores_a_small_change_of_room(tracks in prop::collection::vec(track(), 1..12), kbps in 50..12_000u64) {
        let settled = (0..3).fold(tracks, |tracks, _| apply(&tracks, &[], room(kbps)));
        prop_assert_eq!(steps(&apply(&settled, &[], room(kbps))), steps(&settled));
        let fresh = apply(&settled.iter().map(|it| Track { current: None, ..it.clone() }).collect::<Vec<_>>(), &[], room(kbps));
        let tighter = Room { keep: [Bitrate::kbps(kbps) * 0.91; 2], ..room(kbps) };
        prop_assert_eq!(steps(&apply(&fresh, &[], tighter)), steps(&fresh));
    }

    #[test]
    fn a_track_is_off_only_if_it_does_not_fit_beside_those_that_come_first(tracks in prop::collection::vec(track(), 1..12), kbps in 50..3000u64) {
        let settled = (0..3).fold(tracks, |tracks, _| apply(&tracks, &[], room(kbps)));
        for off in settled.iter().filter(|it| it.current.is_none()) {
            let before = settled.iter().filter(|it| it.current.is_some() && it.weight >= off.weight);
            let least: Bitrate = before.chain([off]).map(|it| it.offers[0].rate).sum();
            prop_assert!(least > Bitrate::kbps(kbps) * 0.9);
        }
    }

    #[test]
    fn no_track_is_below_a_lighter_one_or_two_layers_below_an_equal_one(tracks in prop::collection::vec(track(), 2..12), kbps in 50..12_000u64) {
        let after = apply(&tracks, &[], room(kbps));
        let layer = |track: &Track| track.current.map(|it| it.layer);
        for track in after.iter().filter(|it| it.current.is_some() && layer(it) < it.offers.last().map(|top| top.step.layer)) {
            for other in after.iter().filter(|it| it.weight <= track.weight) {
                prop_assert!(layer(other) <= layer(track).map(|it| it + usize::from(other.weight == track.weight)));
            }
        }
    }

    #[test]
    fn a_flow_without_layers_keeps_its_share_by_weight(track in track(), weight in 1.0..8.0, kbps in 50..6000u64) {
        let other = Demand::new(Weight::new(weight).unwrap());
        let [after] = &apply(&[track], &[other], room(kbps))[..] else { unreachable!() };
        let share = Bitrate::kbps(kbps + 1) * (after.weight / (after.weight + weight));
        prop_assert!(after.rate(after.current) <= share.max(after.offers[0].rate));
    }
}

#[test]
fn a_dear_pinned_tile_gets_its_best_layer_before_a_cheap_one_does() {
    let tile = |weight, rates: [u64; 3]| {
        let offer = |layer: usize| Offer {
            step: Step::whole(layer),
            rate: Bitrate::kbps(rates[layer]),
            height: layer as f64 + 1.0,
        };
        Track { weight, offers: (0..3).map(offer).collect(), current: None }
    };
    let tracks = [tile(2.0, [30, 60, 137]), tile(8.0, [70, 200, 614])];
    let layers = |kbps| {
        choose(&tracks, &[], room(kbps)).0.iter().flatten().map(|it| it.layer).collect::<Vec<_>>()
    };
    assert_eq!([900, 730, 600].map(layers), [[2, 2], [0, 2], [1, 1]]);
}
