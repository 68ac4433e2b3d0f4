//! Which paths are grouped, and when.

use std::time::{Duration, Instant};

use fse_core::{BottleneckDetector, DataSize, Outcome, PacketFeedback};

/// In seconds: a queue that takes a new length of up to 20 ms every 100 ms.
fn queue(link: u64, millis: u64) -> f64 {
    let mixed = (millis / 100 + 1000 * link).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((mixed ^ mixed >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 54) as f64 / 1024.0 * 0.02
}

struct Rig {
    detector: BottleneckDetector<u8>,
    start: Instant,
    millis: u64,
}

impl Rig {
    fn new() -> Self {
        let (mut detector, start) = (BottleneckDetector::default(), Instant::now());
        detector.on_feedback(0, start, &[]);
        Self { detector, start, millis: 0 }
    }

    /// Returns the groups of four paths, each with a clock of its own.
    fn run(&mut self, seconds: u64, delay: impl Fn(u8, u64) -> f64) -> [u8; 4] {
        for _ in 0..10 * seconds {
            for path in 0..4 {
                let packets = [5, 25, 45, 65, 85].map(|offset| {
                    let (millis, clock) = (self.millis + offset, f64::from(path));
                    let sent = Duration::from_millis(millis);
                    let arrival = sent + Duration::from_secs_f64(clock + delay(path, millis));
                    PacketFeedback::new(
                        self.start + sent,
                        DataSize::bytes(1200),
                        Outcome::Received(arrival),
                    )
                });
                self.detector.on_feedback(
                    path,
                    packets[4].sent + Duration::from_millis(50),
                    &packets,
                );
            }
            self.millis += 100;
        }
        [0, 1, 2, 3].map(|path| self.detector.group_of(path))
    }
}

fn on(links: [u64; 4]) -> impl Fn(u8, u64) -> f64 {
    move |path, millis| queue(links[usize::from(path)], millis)
}

#[test]
fn paths_are_grouped_after_some_seconds_and_parted_sooner() {
    let mut rig = Rig::new();
    assert_eq!(rig.run(5, on([1, 2, 1, 2])), [0, 1, 2, 3]);
    assert_eq!(rig.run(2, on([1, 2, 1, 2])), [0, 1, 0, 1]);
    assert_eq!(rig.run(20, on([1, 2, 1, 2])), [0, 1, 0, 1]);
    assert_eq!(rig.run(2, on([1, 2, 2, 2])), [0, 1, 0, 1]);
    assert_eq!(rig.run(4, on([1, 2, 2, 2])), [0, 1, 2, 1]);
    assert_eq!(rig.run(10, on([1, 2, 2, 2])), [0, 1, 1, 1]);
}

#[test]
fn a_path_that_is_removed_starts_afresh_and_leaves_its_group_whole() {
    let mut rig = Rig::new();
    assert_eq!(rig.run(10, on([1, 1, 1, 1])), [0; 4]);
    rig.detector.remove(0);
    rig.detector.remove(3);
    assert_eq!([0, 1].map(|seconds| rig.run(seconds, on([1, 1, 1, 1]))), [[0, 1, 1, 3]; 2]);
}

#[test]
fn delays_that_are_flat_or_of_another_size_group_nothing() {
    let scaled =
        |scales: [f64; 4]| move |path, millis| scales[usize::from(path)] * queue(1, millis);
    assert_eq!(Rig::new().run(20, scaled([0.0, 0.0, 0.05, 0.05])), [0, 1, 2, 3]);
    assert_eq!(Rig::new().run(20, scaled([1.0, 1.2, 2.0, 4.0])), [0, 0, 2, 3]);
}

#[test]
fn one_large_swing_in_common_groups_nothing() {
    let swing = |path, millis| on([1, 2, 3, 4])(path, millis) + f64::from(millis % 5000 < 300);
    assert_eq!(Rig::new().run(30, swing), [0, 1, 2, 3]);
}
