use fse_core::{Bitrate, DataSize};

use super::fixture::*;
use crate::engine::estimate::drain::{Drain, Step};

/// Begins draining at the first scene and steps through all. Returns the last step.
fn run<const N: usize>(scenes: [Scene; N]) -> (Drain, Step) {
    let mut drain = Drain::new(&scenes[0].round());
    let steps = scenes.map(|scene| drain.step(&scene.round()));
    (drain, steps[N - 1])
}

fn last<const N: usize>(scenes: [Scene; N]) -> Step {
    run(scenes).1
}

fn goes_on(rate: u64) -> Step {
    Step::Continue(kbps(rate))
}

#[test]
fn the_rate_is_the_links_less_what_empties_the_queue_in_a_quarter_second() {
    assert_eq!(last([slow(0, 65)]), goes_on(640));
    assert_eq!(last([slow(0, 140)]), goes_on(400));
}

#[test]
fn bytes_in_flight_add_to_the_queue_and_the_reports_age_takes_from_it() {
    let in_flight = slow(0, 65).with(|it| it.flows.in_flight = DataSize::bytes(2500));
    assert_eq!(last([in_flight]), goes_on(560));
    assert_eq!(last([slow(100, 65).news([received(75, 90)])]), goes_on(720));
}

#[test]
fn the_rate_stays_at_two_fifths_of_what_the_link_last_proved() {
    assert_eq!(last([slow(0, 500).traffic(841, 800)]), goes_on(320));
    // Hardly more was sent than arrived, so the link may be as fast as before.
    assert_eq!(last([slow(0, 500).traffic(840, 800)]), goes_on(400));
}

#[test]
fn the_links_rate_includes_random_loss_but_never_exceeds_the_earlier_estimate() {
    assert_eq!(run([slow(0, 65).traffic(1000, 640).background_loss(0.2)]).0.capacity, kbps(800));
    assert_eq!(run([slow(0, 65).traffic(1500, 1500)]).0.capacity, kbps(1000));
}

#[test]
fn the_link_is_measured_over_the_time_for_which_it_has_been_busy() {
    for (now, queue, jitter, span) in
        [(35, 65, 0, 100), (35, 65, 5, 130), (0, 30, 0, 40), (300, 65, 0, 250)]
    {
        let scene = slow(now, queue).jitter(jitter).traffic_over(span, 1000, 700);
        assert_eq!(run([slow(0, 65), scene]).0.capacity, kbps(700), "{span}");
    }
}

#[test]
fn an_unused_estimate_gives_way_to_a_quarter_more_than_was_sent() {
    let idle = || slow(0, 65).traffic(400, 400);
    let start = |scene: Scene| Drain::new(&scene.round()).capacity;
    assert_eq!(start(idle()), kbps(1000));
    assert_eq!(start(idle().application_limited()), kbps(500));
    assert_eq!(start(idle().application_limited().traffic_over(40, 600, 0)), kbps(750));
    assert_eq!(start(idle().application_limited().traffic_over(500, 900, 0)), kbps(1000));
}

#[test]
fn draining_ends_at_the_links_rate_a_quarter_over_the_target() {
    assert_eq!(last([slow(0, 65), slow(100, 25)]), Step::Drained(kbps(800)));
    assert_eq!(last([slow(0, 65), slow(100, 26)]), Step::Continue(Bitrate::bps(764_800)));
}

#[test]
fn a_risen_target_counts_only_up_to_a_quarter_of_the_peak() {
    let risen = |queue| slow(100, queue).with(|it| it.delays.target = ms(100));
    assert_eq!(last([slow(0, 65), slow(50, 160), risen(50)]), Step::Drained(kbps(800)));
    assert_eq!(last([slow(0, 65), slow(50, 160), risen(55)]), goes_on(720));
}

#[test]
fn a_flat_delay_that_stays_for_over_a_second_is_a_longer_route() {
    assert_eq!(last([slow(0, 65), slow(1000, 65)]), goes_on(640));
    assert_eq!(last([slow(0, 65), slow(1001, 65)]), Step::LongerRoute(kbps(1000)));
}

#[test]
fn a_delay_that_varies_by_more_than_jitter_explains_is_another_flows_queue() {
    let after = |queue, jitter| last([slow(0, 65), slow(1001, queue).jitter(jitter)]);
    let (route, shared) = (Step::LongerRoute(kbps(1000)), Step::Shared(kbps(1000)));
    assert_eq!([after(68, 0), after(69, 0), after(61, 0)], [route, shared, shared]);
    assert_eq!([after(70, 2), after(71, 2)], [route, shared]);
}

#[test]
fn variation_in_the_first_half_second_is_put_down_to_our_own_queue() {
    let changed = |now| last([slow(0, 65), slow(now, 75), slow(1001, 75)]);
    assert_eq!(changed(499), Step::LongerRoute(kbps(1000)));
    assert_eq!(changed(500), Step::Shared(kbps(1000)));
}

#[test]
fn the_fair_share_is_half_the_earlier_rate_unless_the_present_one_is_higher() {
    assert_eq!(last([slow(0, 65), slow(1001, 75).rate(300)]), Step::Shared(kbps(500)));
    assert_eq!(last([slow(0, 65), slow(1001, 75).rate(600)]), Step::Shared(kbps(600)));
}

#[test]
fn a_queue_that_falls_by_over_a_fifth_of_its_peak_is_given_more_time() {
    let fallen = |queue| last([slow(0, 65), slow(50, 100), slow(400, queue), slow(1001, queue)]);
    assert!(matches!(fallen(79), Step::Continue(_)));
    assert_eq!(fallen(80), Step::LongerRoute(kbps(1000)));
}

#[test]
fn a_queue_is_not_expected_to_yield_while_we_still_flood_it() {
    assert_eq!(last([slow(0, 65), slow(1001, 65).traffic(1001, 800)]), goes_on(640));
}

#[test]
fn a_link_a_tenth_under_the_minimums_starves_the_flows_after_700_ms() {
    let link = |now, rate| scene(now).queue(65).traffic(1000, rate).floors(1000);
    let (drain, step) = run([link(0, 850), link(700, 850)]);
    assert_eq!((drain.is_starved(at(700)), step), (false, goes_on(680)));
    let (drain, step) = run([link(0, 850), link(701, 850)]);
    assert_eq!((drain.is_starved(at(701)), step), (true, goes_on(850)));

    assert!(run([link(0, 899)]).0.is_starved(at(701)));
    assert!(!run([link(0, 900)]).0.is_starved(at(701)));
}

#[test]
fn draining_does_not_time_out_while_the_link_is_under_the_minimums() {
    let (drain, step) = run([slow(0, 65).floors(700), slow(1001, 65).floors(1000)]);
    assert_eq!((step, drain.under_floors), (goes_on(640), None));
}

#[test]
fn minimums_that_keep_the_queue_from_draining_are_undercut_after_700_ms() {
    let under = |now, floors| run([0, now].map(|now| slow(now, 65).floors(floors))).0.under_floors;
    assert_eq!(under(700, 641), None);
    assert_eq!(under(701, 641), Some(kbps(640)));
    assert_eq!(under(701, 640), None);
}

#[test]
fn minimums_well_below_the_links_rate_are_not_undercut() {
    let under = |link| {
        run([0, 701].map(|now| slow(now, 140).traffic(link, link).floors(600))).0.under_floors
    };
    assert_eq!(under(778), Some(kbps(400)));
    assert_eq!(under(780), None);
}

#[test]
fn a_queue_that_overflows_must_be_deep_before_the_minimums_are_undercut() {
    let under =
        |queue| run([0, 701].map(|now| slow(now, queue).floors(700).loss(0.01))).0.under_floors;
    assert_eq!(under(400), None);
    assert_eq!(under(401), Some(kbps(320)));
}

#[test]
fn undercutting_follows_the_queue_and_gives_it_a_new_second_to_yield() {
    let bound = |now, queue| slow(now, queue).floors(700);
    let (drain, step) = run([bound(0, 65), bound(701, 65), bound(1701, 90)]);
    assert_eq!((step, drain.under_floors), (goes_on(560), Some(kbps(560))));
}

#[test]
fn low_delivery_while_undercutting_starves_the_flows_only_if_far_more_was_sent() {
    for (sent, starved) in [(500, false), (501, true)] {
        let bound = |now| slow(now, 65).floors(700);
        let (drain, _) = run([bound(0), bound(701), bound(800).traffic(sent, 400)]);
        assert_eq!(drain.is_starved(at(1501)), starved, "{sent}");
    }
}
