//! The path's signals against values worked out by hand.

use std::time::{Duration, Instant};

use crate::{Bitrate, DataSize, Outcome, PacketFeedback, Path, Window};

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// To a hundredth of a millisecond.
fn in_ms(time: Duration) -> f64 {
    (time.as_secs_f64() * 1e5).round() / 100.0
}

/// Sends 1 Mbit/s in packets 10 ms apart, with a report on every ten.
struct Rig {
    path: Path,
    start: Instant,
    sent: Duration,
    rtt: Duration,
}

impl Rig {
    /// After a second without queue or loss.
    fn new() -> Self {
        let mut rig = Self { path: Path::new(), start: Instant::now(), sent: ms(0), rtt: ms(50) };
        rig.run(10, |_| 0);
        rig
    }

    fn report(&mut self, outcome: impl Fn(u64, Duration) -> Outcome) {
        let packets = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].map(|n| {
            self.sent += ms(10);
            // The receiver's clock is a second ahead.
            let outcome = outcome(n, self.sent + ms(1000));
            PacketFeedback::new(self.start + self.sent, DataSize::bytes(1250), outcome)
        });
        self.path.on_feedback(self.start + self.sent + self.rtt, &packets);
    }

    fn run(&mut self, reports: u32, queue_ms: impl Fn(u64) -> u64) {
        (0..reports).for_each(|_| self.report(|n, at| Outcome::Received(at + ms(queue_ms(n)))));
    }

    fn queue(&self) -> f64 {
        in_ms(self.path.queuing_delay())
    }

    fn jitter(&self) -> f64 {
        in_ms(self.path.jitter())
    }
}

#[test]
fn a_steady_path_has_its_rate_its_times_and_no_queue() {
    assert_eq!((Path::new().rtt(), Path::new().window(ms(500))), (ms(100), Window::default()));
    let path = Rig::new().path;
    let window = path.window(ms(500));
    assert_eq!([window.send_rate, window.delivery_rate], [Bitrate::mbps(1); 2]);
    let times = [path.rtt(), path.feedback_interval(), path.response_time(), path.calm_for()];
    assert_eq!(times.map(in_ms), [50.0, 100.0, 190.0, 900.0]);
    assert_eq!([path.queuing_delay(), path.jitter()].map(in_ms), [0.0; 2]);
}

#[test]
fn the_target_is_1600_bytes_and_1_5_ms() {
    let mut rig = Rig::new();
    rig.run(1, |_| 0);
    assert_eq!(in_ms(rig.path.target_delay()), 14.3);
}

#[test]
fn times_are_smoothed_and_a_silence_counts_as_half_a_second() {
    let mut rig = Rig::new();
    rig.rtt = ms(90);
    rig.run(1, |_| 0);
    assert_eq!([rig.path.rtt(), rig.path.feedback_interval()].map(in_ms), [60.0, 104.0]);
    rig.sent += ms(9000);
    rig.run(1, |_| 0);
    assert_eq!(in_ms(rig.path.feedback_interval()), 143.6);
}

#[test]
fn a_queue_counts_once_it_has_outlasted_a_frame() {
    for (late, queue) in [(3, 0.0), (6, 30.0)] {
        let mut rig = Rig::new();
        rig.run(1, |n| if n >= 10 - late { 30 } else { 0 });
        assert_eq!(rig.queue(), queue);
    }
}

#[test]
fn calm_ends_at_six_tenths_of_the_target() {
    for (queue, calm) in [(8, 1000.0), (10, 0.0)] {
        let mut rig = Rig::new();
        rig.run(1, |_| queue);
        assert_eq!(in_ms(rig.path.calm_for()), calm);
    }
}

#[test]
fn jitter_is_learned_quickly_and_forgotten_slowly() {
    let mut rig = Rig::new();
    // One hiccup counts for at most 3 ms and twice the average, at a gain of 0.15.
    for jitter in [0.45, 0.97] {
        rig.run(1, |n| n % 2 * 8);
        assert_eq!(rig.jitter(), jitter);
    }
    rig.run(98, |n| (n + 1) % 2 * 8);
    assert_eq!((rig.jitter(), rig.queue()), (8.0, 0.0));
    // The target is 1.5 + 8 ms, and 1600 bytes at a rate that jitter makes 1.6% too high.
    assert_eq!([rig.path.response_time(), rig.path.target_delay()].map(in_ms), [206.0, 22.1]);
    rig.run(100, |_| 0);
    assert_eq!(rig.jitter(), 5.0);
}

#[test]
fn stalls_in_a_long_queue_are_not_jitter() {
    for (queue, learned) in [(24, true), (26, false)] {
        let mut rig = Rig::new();
        rig.run(50, |n| queue + n % 2 * 8);
        assert_eq!(rig.jitter() > 7.0, learned);
    }
    // Jitter that is known makes a longer queue count as short.
    for (queue, learned) in [(40, true), (42, false)] {
        let mut rig = Rig::new();
        rig.run(100, |n| n % 2 * 8);
        rig.run(1, |n| queue + n % 2 * 8);
        assert_eq!(rig.jitter() > 8.0, learned);
    }
}

#[test]
fn a_frames_own_burst_is_neither_queue_nor_jitter() {
    let Rig { mut path, start, .. } = Rig::new();
    for frame in 10..60 {
        // Sent at ten times the link's rate.
        let packets = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10].map(|n| {
            let outcome = Outcome::Received(ms(1000 + 100 * frame + 10 * n));
            PacketFeedback::new(start + ms(100 * frame + 9 + n), DataSize::bytes(1250), outcome)
        });
        path.on_feedback(packets[9].sent + ms(50), &packets);
    }
    assert_eq!([path.queuing_delay(), path.jitter()].map(in_ms), [0.0; 2]);
}

#[test]
fn the_base_delay_rises_only_when_told_to_or_after_ten_minutes() {
    let mut rig = Rig::new();
    rig.path.delay.renew_base(ms(5));
    rig.run(1, |n| if n == 2 { 30 } else { 40 });
    assert_eq!(rig.queue(), 40.0);
    let lowest = rig.path.delay.renew_base(ms(5)).unwrap();
    assert_eq!((in_ms(lowest - rig.start), rig.queue()), (1030.0, 35.0));
    rig.run(5999, |_| 40);
    assert_eq!(rig.queue(), 35.0);
    rig.run(2, |_| 40);
    assert_eq!(rig.queue(), 0.0);

    rig.run(1, |_| 90);
    assert_eq!(rig.queue(), 50.0);
    rig.path.delay.raise_base(ms(50));
    assert_eq!(rig.queue(), 0.0);
}

#[test]
fn a_window_counts_losses_marks_and_late_arrivals() {
    let mut rig = Rig::new();
    for _ in 0..20 {
        rig.report(|n, at| match n {
            1 | 2 => Outcome::Lost,
            4 => Outcome::Marked(at),
            _ => Outcome::Received(at),
        });
    }
    let figures =
        |window: Window| (window.send_rate, window.delivery_rate, window.loss, window.marked);
    assert_eq!(figures(rig.path.window(ms(500))), (Bitrate::mbps(1), Bitrate::kbps(800), 0.2, 0.1));

    let packet =
        |sent, outcome| PacketFeedback::new(rig.start + ms(sent), DataSize::bytes(1250), outcome);
    let packets = [packet(2920, Outcome::Late), packet(3010, Outcome::Received(ms(4010)))];
    let window = rig.path.on_feedback(rig.start + ms(3060), &packets).path.window(ms(500));
    assert_eq!((window.loss, window.delivery_rate), (9.0 / 51.0, Bitrate::bps(823_529)));
}

#[test]
fn a_window_reaches_back_a_little_over_a_second() {
    let mut rig = Rig::new();
    rig.report(|_, _| Outcome::Lost);
    rig.run(10, |_| 0);
    assert!(rig.path.window(ms(60_000)).loss > 0.0 && rig.path.window(ms(900)).loss == 0.0);
    rig.run(2, |_| 0);
    assert_eq!(rig.path.window(ms(60_000)).loss, 0.0);
}

#[test]
fn a_deep_fade_shows_as_a_queue_before_a_frames_worth_of_packets_has_come_through() {
    let mut rig = Rig::new();
    // Each takes 100 ms on the link instead of 10.
    rig.run(1, |n| 90 * (n + 1));
    assert_eq!([rig.queue(), in_ms(rig.path.delay.latest())], [810.0, 900.0]);
}

#[test]
fn the_rate_since_a_stall_leaves_the_stall_out() {
    let mut rig = Rig::new();
    rig.run(1, |n| 300 - 5 * n);
    let windows = [rig.path.window(ms(200)), rig.path.traffic.since_stall(ms(200))];
    assert!(windows[0].delivery_rate < Bitrate::kbps(350), "{windows:?}");
    assert_eq!(windows[1].delivery_rate, Bitrate::mbps(2));
    rig.run(3, |_| 255);
    assert_eq!(rig.path.traffic.since_stall(ms(200)), rig.path.window(ms(200)));
}
