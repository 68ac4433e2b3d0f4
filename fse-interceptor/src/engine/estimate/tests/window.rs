//! At 800 kbit/s, each millisecond of the window is 100 bytes.

use super::fixture::*;
use crate::engine::estimate::window::CongestionWindow;

fn report(window: &mut CongestionWindow, scene: Scene, competing: bool) -> u64 {
    window.on_report(scene.now, &scene.delays, kbps(800), competing);
    window.size.unwrap().as_bytes()
}

fn size_after(reports: &[u64]) -> u64 {
    let mut window = CongestionWindow::default();
    reports.iter().fold(0, |_, &now| report(&mut window, scene(now), false))
}

#[test]
fn the_window_covers_a_round_trip_the_wait_for_a_report_and_a_short_queue() {
    assert_eq!(CongestionWindow::default().size, None);
    // 100 + 75 + 20 + 40 ms, and 4000 bytes.
    assert_eq!(size_after(&[0]), 27_500);
}

#[test]
fn only_another_flows_queue_counts_as_part_of_the_round_trip() {
    let size = |competing| report(&mut CongestionWindow::default(), scene(0).queue(30), competing);
    assert_eq!((size(false), size(true)), (24_500, 27_500));
}

#[test]
fn a_gap_between_reports_widens_the_window_up_to_a_limit() {
    assert_eq!(size_after(&[0, 50]), 27_500);
    assert_eq!(size_after(&[0, 200]), 50_000);
    assert_eq!(size_after(&[0, 600]), 110_000);
    assert_eq!(size_after(&[0, 5000]), 110_000);
}

#[test]
fn a_long_gap_is_forgotten_by_a_tenth_per_second() {
    assert_eq!(size_after(&[0, 400]), 80_000);
    assert_eq!(size_after(&[0, 400, 500]), 79_400);
}

#[test]
fn an_outage_does_not_widen_the_window() {
    let mut window = CongestionWindow::default();
    report(&mut window, scene(100), false);
    assert_eq!(window.since_report(at(500)), ms(400));
    window.forget_gap();
    assert_eq!(window.since_report(at(500)), ms(0));
    assert_eq!(report(&mut window, scene(500), false), 27_500);
}
