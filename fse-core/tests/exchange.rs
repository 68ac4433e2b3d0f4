//! The flow group, by example.

use std::time::{Duration, Instant};

use fse_core::{
    Active, Bitrate, Conservative, Coupling, Demand, Error, FlowGroup, FlowId, Passive, Priority,
    Table, Weight,
};

const RTT: Duration = Duration::from_millis(100);

fn limited(priority: Priority, floor: u64, desired: u64) -> Demand {
    Demand::new(priority).with_limits(Bitrate::kbps(floor), Bitrate::kbps(desired)).unwrap()
}

fn fill<C: Coupling>(group: &mut FlowGroup<C>, kbps: u64, demands: &[Demand]) -> Vec<FlowId> {
    let ids = demands.iter().map(|&demand| group.register(demand, Bitrate::ZERO)).collect();
    group.set_aggregate(Bitrate::kbps(kbps));
    ids
}

fn kbps<C: Coupling>(group: &FlowGroup<C>) -> Vec<u64> {
    group.entries().iter().map(|entry| entry.share().as_bps() / 1000).collect()
}

fn shares(total: u64, demands: &[Demand]) -> Vec<u64> {
    let mut group = FlowGroup::new();
    fill(&mut group, total, demands);
    kbps(&group)
}

#[test]
fn the_four_priorities_get_1_2_4_8() {
    assert_eq!(shares(3000, &Priority::ALL.map(Demand::new)), [200, 400, 800, 1600]);
}

#[test]
fn what_a_capped_flow_leaves_goes_to_the_others() {
    let demands = [
        limited(Priority::High, 0, 400),
        Demand::new(Priority::High),
        Demand::new(Priority::Medium),
    ];
    assert_eq!(shares(2800, &demands), [400, 1600, 800]);
}

#[test]
fn a_floor_is_taken_from_the_others() {
    let demands = [
        limited(Priority::VeryLow, 400, 9000),
        Demand::new(Priority::High),
        Demand::new(Priority::Medium),
    ];
    assert_eq!(shares(1000, &demands), [400, 400, 200]);
}

#[test]
fn the_inputs_that_spin_the_rfc_loop_have_an_answer() {
    assert_eq!(shares(1000, &[Demand::new(Priority::Low); 6]), [166; 6]);
    assert_eq!(
        shares(1000, &[limited(Priority::High, 0, 0), Demand::new(Priority::Low)]),
        [0, 1000]
    );
}

#[test]
fn extreme_weights_are_served() {
    let demands = [f64::MAX, f64::MAX, f64::MIN_POSITIVE]
        .map(|weight| Demand::new(Weight::new(weight).unwrap()));
    assert_eq!(shares(1000, &demands), [500, 500, 0]);
}

#[test]
fn flows_are_suspended_from_the_lowest_priority_up_and_audio_last() {
    let audio = limited(Priority::VeryLow, 40, 40).with_protection(true);
    let demands = [
        limited(Priority::Low, 50, 900),
        audio,
        limited(Priority::High, 100, 900),
        limited(Priority::Medium, 100, 900),
    ];
    assert_eq!(shares(290, &demands), [50, 40, 100, 100]);
    assert_eq!(shares(280, &demands), [0, 40, 140, 100]);
    assert_eq!(shares(200, &demands), [0, 40, 160, 0]);
    assert_eq!(shares(60, &demands), [0, 40, 0, 0]);
}

#[test]
fn a_floor_that_can_never_fit_suspends_only_its_own_flow() {
    assert_eq!(
        shares(400, &[limited(Priority::High, 500, 900), limited(Priority::Low, 30, 900)]),
        [0, 400]
    );
}

#[test]
fn active_adds_every_change_and_divides_again() {
    let mut group = FlowGroup::new();
    let ids = fill(&mut group, 1000, &[Priority::High, Priority::Low].map(Demand::new));
    let now = Instant::now();
    group.update(now, RTT, [(ids[1], Bitrate::kbps(700))]).unwrap();
    assert_eq!(kbps(&group), [1200, 300]);
    group.update(now, RTT, [(ids[0], Bitrate::kbps(600)), (ids[1], Bitrate::kbps(400))]).unwrap();
    assert_eq!(kbps(&group), [800, 200]);
}

#[test]
fn conservative_cuts_in_proportion_then_holds_for_two_round_trips() {
    let mut group = FlowGroup::with_coupling(Conservative::new());
    let ids = fill(&mut group, 1000, &[Priority::High, Priority::Low].map(Demand::new));
    let now = Instant::now();
    group.update(now, RTT, [(ids[0], Bitrate::kbps(700)), (ids[1], Bitrate::kbps(100))]).unwrap();
    assert_eq!(kbps(&group), [400, 100]);
    for rate in [10, 900] {
        group
            .update(now + RTT * 2 - Duration::from_nanos(1), RTT, [(ids[0], Bitrate::kbps(rate))])
            .unwrap();
        assert_eq!(kbps(&group), [400, 100]);
    }
    // A flow that keeps its rate has not cut it.
    group
        .update(now + RTT * 2, RTT, [(ids[0], Bitrate::kbps(900)), (ids[1], Bitrate::kbps(100))])
        .unwrap();
    assert_eq!(kbps(&group), [800, 200]);
}

#[test]
fn the_aggregate_does_not_run_away_when_every_flow_is_capped() {
    let mut group = FlowGroup::new();
    let ids = fill(&mut group, 100, &[limited(Priority::Low, 0, 300)]);
    for _ in 0..100 {
        group.update(Instant::now(), RTT, [(ids[0], Bitrate::kbps(450))]).unwrap();
    }
    assert_eq!(group.aggregate(), Bitrate::kbps(300));
}

#[test]
fn a_cut_takes_effect_though_the_aggregate_had_room_to_spare() {
    let mut group = FlowGroup::new();
    let ids = fill(&mut group, 5000, &[limited(Priority::Low, 0, 300)]);
    group.update(Instant::now(), RTT, [(ids[0], Bitrate::kbps(200))]).unwrap();
    assert_eq!(kbps(&group), [200]);
}

#[test]
fn joining_and_leaving_keep_the_aggregate_until_the_last_flow_goes() {
    let mut group = FlowGroup::new();
    let first = group.register(Demand::new(Priority::Low), Bitrate::kbps(1000));
    let second = group.register(Demand::new(Priority::High), Bitrate::ZERO);
    assert_eq!(kbps(&group), [200, 800]);
    group.deregister(second).unwrap();
    assert_eq!(kbps(&group), [1000]);
    group.deregister(first).unwrap();
    assert_eq!(group.aggregate(), Bitrate::ZERO);
}

#[test]
fn a_call_that_names_an_unknown_flow_changes_nothing() {
    let mut group = FlowGroup::new();
    let ids = fill(&mut group, 1000, &[Demand::new(Priority::Low); 3]);
    group.deregister(ids[2]).unwrap();
    let unknown = Err(Error::UnknownFlow(ids[2]));
    assert_eq!(
        group.update(Instant::now(), RTT, [(ids[0], Bitrate::ZERO), (ids[2], Bitrate::ZERO)]),
        unknown
    );
    assert_eq!(
        group.set_demands([ids[0], ids[2]].map(|id| (id, Demand::new(Priority::High)))),
        unknown
    );
    assert_eq!(group.deregister(ids[2]), unknown);
    group.update(Instant::now(), RTT, []).unwrap();
    assert_eq!(kbps(&group), [500, 500]);
}

#[test]
fn a_floor_above_the_desired_rate_is_refused() {
    let error =
        Demand::new(Priority::Low).with_limits(Bitrate::mbps(2), Bitrate::mbps(1)).unwrap_err();
    assert_eq!(error.to_string(), "minimum 2 Mbit/s is above maximum 1 Mbit/s");
}

#[test]
fn passive_does_not_count_a_leavers_rate_again_once_it_is_handed_out() {
    let mut group = FlowGroup::with_coupling(Passive::new());
    let ids = fill(&mut group, 1000, &[Demand::new(Priority::Low); 2]);
    group.deregister(ids[1]).unwrap();
    group.set_aggregate(Bitrate::kbps(1000));
    group.update(Instant::now(), RTT, [(ids[0], Bitrate::kbps(900))]).unwrap();
    assert_eq!(kbps(&group), [900]);
}

#[test]
fn passive_hands_out_leftover_rate_once() {
    let mut group = FlowGroup::with_coupling(Passive::new());
    let demands = [100, 500, 9000].map(|desired| limited(Priority::Low, 0, desired));
    let ids: Vec<_> = demands.map(|demand| group.register(demand, Bitrate::kbps(400))).into();
    // The first leaves 300 of its 400. The second is due 450, and takes 50 of those.
    for (id, cc_r) in [(ids[0], 400), (ids[1], 550), (ids[2], 400)] {
        group.update(Instant::now(), RTT, [(id, Bitrate::kbps(cc_r))]).unwrap();
    }
    assert_eq!((kbps(&group), group.aggregate()), (vec![100, 500, 700], Bitrate::kbps(1350)));
}

#[test]
fn new_demands_are_divided_at_once_under_any_boxed_coupling() {
    let mut group = FlowGroup::with_coupling(Box::new(Active::new()) as Box<dyn Coupling>);
    let ids = fill(&mut group, 1000, &[Demand::new(Priority::Low); 2]);
    for demands in [[Priority::High, Priority::Low], [Priority::Low, Priority::High]] {
        group.set_demands(ids.iter().copied().zip(demands.map(Demand::new))).unwrap();
        assert_eq!(kbps(&group), demands.map(|priority| 100 * priority.weight().get() as u64));
    }
}

#[test]
fn passive_takes_a_round_flow_by_flow_and_keeps_a_leavers_rate_until_the_group_is_empty() {
    let mut group = FlowGroup::with_coupling(Box::new(Passive::new()) as Box<dyn Coupling>);
    let join =
        |group: &mut FlowGroup<_>| group.register(Demand::new(Priority::Low), Bitrate::kbps(500));
    let ids = [(); 3].map(|()| join(&mut group));
    group.deregister(ids[2]).unwrap();
    // S_CR = 1500 - 100, of which the first takes half. Then S_CR = 700 + 500 - 200.
    group
        .update(Instant::now(), RTT, [(ids[0], Bitrate::kbps(400)), (ids[1], Bitrate::kbps(300))])
        .unwrap();
    assert_eq!(kbps(&group), [700, 500]);

    // This leaves rate over, which must not outlive the group.
    group.set_demands([(ids[0], limited(Priority::Low, 0, 100))]).unwrap();
    group.update(Instant::now(), RTT, [(ids[0], Bitrate::kbps(700))]).unwrap();
    ids[..2].iter().for_each(|&id| group.deregister(id).unwrap());
    let alone = join(&mut group);
    group.update(Instant::now(), RTT, [(alone, Bitrate::kbps(500))]).unwrap();
    assert_eq!(kbps(&group), [500]);
}

#[test]
fn a_minimum_that_fits_exactly_is_granted() {
    let demands = [limited(Priority::High, 300, 300), limited(Priority::Low, 100, 900)];
    assert_eq!([300, 400].map(|total| shares(total, &demands)), [[300, 0], [300, 100]]);
}

#[test]
fn a_coupling_of_ones_own_sets_the_aggregate_and_the_shares() {
    /// Takes each controller at its word.
    #[derive(Debug)]
    struct Trusting;

    impl Coupling for Trusting {
        fn update(&mut self, _: Instant, _: Duration, table: &mut Table) {
            let mut total = table.aggregate();
            table.set_shares(|entry| {
                let cc_r = entry.calculated().unwrap_or(entry.share());
                total = total + cc_r - entry.share();
                cc_r
            });
            table.set_aggregate(total);
        }
    }

    let mut group = FlowGroup::with_coupling(Trusting);
    let ids = fill(&mut group, 1000, &[Demand::new(Priority::Low); 2]);
    group.update(Instant::now(), RTT, [(ids[0], Bitrate::kbps(700))]).unwrap();
    assert_eq!((kbps(&group), group.aggregate()), (vec![700, 500], Bitrate::kbps(1200)));
}
