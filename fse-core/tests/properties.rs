//! What holds for any flows and any updates.

use std::time::{Duration, Instant};

use fse_core::{
    Active, Bitrate, Conservative, Coupling, Demand, Entry, FlowGroup, Passive, Weight,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// A flow, and the factors by which its controller changes its rate in three rounds.
type Flow = (Demand, [f64; 3]);

fn flows() -> impl Strategy<Value = Vec<Flow>> {
    let floor = prop_oneof![Just(0), 1..500_000u64];
    let room = prop_oneof![Just(0), Just(u64::MAX), 1..3_000_000u64];
    let demand = (0.01..100.0, floor, room, prop::bool::weighted(0.2)).prop_map(
        |(weight, floor, room, protected)| {
            let floor = Bitrate::bps(floor);
            let demand = Demand::new(Weight::new(weight).unwrap()).with_protection(protected);
            demand.with_limits(floor, floor + Bitrate::bps(room)).unwrap()
        },
    );
    prop::collection::vec((demand, [0.5..1.5, 0.5..1.5, 0.5..1.5]), 1..12)
}

fn run(coupling: Box<dyn Coupling>, total: u64, flows: &[Flow]) -> (Bitrate, Vec<Entry>) {
    let mut group = FlowGroup::with_coupling(coupling);
    let ids: Vec<_> = flows.iter().map(|flow| group.register(flow.0, Bitrate::ZERO)).collect();
    group.set_aggregate(Bitrate::bps(total));
    let start = Instant::now();
    for round in 0..3 {
        let rates: Vec<_> = ids
            .iter()
            .zip(flows)
            .map(|(&id, flow)| (id, group.share(id).unwrap() * flow.1[round]))
            .collect();
        group
            .update(start + Duration::from_secs(round as u64), Duration::from_millis(100), rates)
            .unwrap();
    }
    (group.aggregate(), group.entries().to_vec())
}

fn active(conservative: bool) -> Box<dyn Coupling> {
    if conservative { Box::new(Conservative::new()) } else { Box::new(Active::new()) }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(8699), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn shares_use_the_aggregate_and_never_more(conservative: bool, total in 0..20_000_000u64, flows in flows()) {
        let (s_cr, entries) = run(active(conservative), total, &flows);
        let sum: Bitrate = entries.iter().map(Entry::share).sum();
        prop_assert!(sum <= s_cr);
        let wants_more = |entry: &Entry| (entry.demand().min()..entry.demand().desired()).contains(&entry.share());
        if entries.iter().any(wants_more) {
            prop_assert!(s_cr - sum <= Bitrate::bps(entries.len() as u64));
        }
    }

    #[test]
    fn shares_respect_floors_and_desired_rates(conservative: bool, total in 0..20_000_000u64, flows in flows()) {
        let (s_cr, entries) = run(active(conservative), total, &flows);
        let floors_fit = flows.iter().map(|flow| flow.0.min()).sum::<Bitrate>() <= s_cr;
        for entry in entries {
            prop_assert!(entry.share() <= entry.demand().desired());
            prop_assert!(entry.share() >= entry.demand().min() || (!floors_fit && entry.share() == Bitrate::ZERO));
        }
    }

    #[test]
    fn no_flow_could_gain_at_the_cost_of_one_with_more_per_weight(conservative: bool, total in 0..20_000_000u64, flows in flows()) {
        // Between two flows that no limit binds this works both ways, and gives the weights' ratio.
        let (_, entries) = run(active(conservative), total, &flows);
        let per_weight = |entry: &Entry, rounding: f64| (entry.share().as_bps_f64() + rounding) / entry.demand().weight().get();
        for giver in entries.iter().filter(|entry| entry.share() > entry.demand().min()) {
            for taker in entries.iter().filter(|entry| (entry.demand().min()..entry.demand().desired()).contains(&entry.share())) {
                prop_assert!(per_weight(giver, 0.0) <= per_weight(taker, 2.0));
            }
        }
    }

    #[test]
    fn shares_do_not_depend_on_the_order_of_flows(
        conservative: bool,
        total in 0..20_000_000u64,
        (flows, shuffled) in flows().prop_flat_map(|flows| (Just(flows.clone()), Just(flows).prop_shuffle())),
    ) {
        let (_, entries) = run(active(conservative), total, &flows);
        for other in run(active(conservative), total, &shuffled).1 {
            let same = entries.iter().find(|entry| entry.demand() == other.demand()).unwrap();
            prop_assert!(same.share().as_bps().abs_diff(other.share().as_bps()) <= 8);
        }
    }

    #[test]
    fn passive_respects_floors_and_desired_rates(total in 0..20_000_000u64, flows in flows()) {
        for entry in run(Box::new(Passive::new()), total, &flows).1 {
            prop_assert!((entry.demand().min()..=entry.demand().desired()).contains(&entry.share()));
        }
    }
}
