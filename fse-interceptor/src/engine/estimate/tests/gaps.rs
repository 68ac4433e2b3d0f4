use super::fixture::*;
use crate::engine::estimate::gaps::Gaps;

/// Frames of five packets 4 ms apart, every 30 ms, and when each packet arrives.
fn after(gaps: &mut Gaps, frames: std::ops::Range<u64>, arrival: impl Fn(u64, u64) -> u64) -> bool {
    for frame in frames {
        let packet = |n| received(30 * frame + 4 * n, arrival(frame, n));
        gaps.on_report(&[0, 1, 2, 3, 4].map(packet));
    }
    gaps.are_kept()
}

fn freely(frame: u64, n: u64) -> u64 {
    90 + 30 * frame + 4 * n
}

#[test]
fn a_delay_that_steps_now_and_then_keeps_the_gaps() {
    assert!(after(&mut Gaps::default(), 0..30, |frame, n| freely(frame, n) + frame / 4 % 2 * 9));
}

#[test]
fn our_own_queue_closes_them_and_shows_within_six_frames() {
    let (mut gaps, back_to_back) = (Gaps::default(), |frame, n| 90 + 30 * frame + 6 * n);
    assert!(after(&mut gaps, 0..30, freely));
    assert!(after(&mut gaps, 30..36, back_to_back));
    assert!(!after(&mut gaps, 36..37, back_to_back));
}

#[test]
fn a_stream_without_gaps_shows_nothing() {
    let mut gaps = Gaps::default();
    after(&mut gaps, 0..30, freely);
    (0..7).for_each(|n| gaps.on_report(&[received(890 + 4 * n, 980 + 4 * n)]));
    assert!(!gaps.are_kept());
}
