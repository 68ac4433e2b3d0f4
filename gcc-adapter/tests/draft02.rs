//! The rate controllers against values worked out from the draft, and the write-back.

use std::time::{Duration, Instant};

use fse_core::{
    Bitrate, Controller, DataSize, FlowContext, Observer, Outcome, PacketFeedback, Path,
};
use gcc_adapter::{Config, Gcc, GccObserver};

/// Sends 1 Mbit/s in packets 10 ms apart, with a report on every ten and a round trip of 100 ms.
struct Rig {
    gcc: Gcc,
    observer: GccObserver,
    path: Path,
    start: Instant,
    sent: Duration,
    queue: Duration,
    flow: FlowContext,
    spacing: Duration,
    size: DataSize,
}

impl Rig {
    /// After a second without queue or loss, at an A_hat of 1 Mbit/s.
    fn new(gcc: Gcc) -> Self {
        let (sent, queue, flow) = Default::default();
        let mut rig = Self {
            observer: gcc.observer(),
            gcc,
            path: Path::new(),
            start: Instant::now(),
            sent,
            queue,
            flow,
            spacing: Duration::from_millis(10),
            size: DataSize::bytes(1250),
        };
        (0..10).for_each(|_| _ = rig.report(0, 0));
        rig.gcc.set_rate(Bitrate::mbps(1));
        rig
    }

    /// Each packet waits `growth_ms` longer than the one before, and the first `lost` are lost.
    fn report(&mut self, growth_ms: u64, lost: usize) -> u64 {
        let packets: [_; 10] = std::array::from_fn(|n| {
            self.sent += self.spacing;
            self.queue += Duration::from_millis(growth_ms);
            let outcome =
                if n < lost { Outcome::Lost } else { Outcome::Received(self.sent + self.queue) };
            PacketFeedback::new(self.start + self.sent, self.size, outcome)
        });
        let report = self.path.on_feedback(packets[9].sent + Duration::from_millis(100), &packets);
        self.observer.observe(&report);
        self.gcc.update(&self.observer, &report, &self.flow).as_bps()
    }
}

fn literal() -> Rig {
    Rig::new(Gcc::draft02())
}

#[test]
fn far_from_convergence_it_grows_8_percent_a_second() {
    let mut rig = literal();
    assert_eq!(rig.report(0, 0), 1_007_726);
    let after_a_second = (0..9).map(|_| rig.report(0, 0)).last().unwrap();
    assert!(after_a_second.abs_diff(1_080_000) <= 5, "{after_a_second}");
}

#[test]
fn it_stays_within_one_and_a_half_times_the_incoming_rate() {
    let mut rig = literal();
    rig.gcc.set_rate(Bitrate::mbps(5));
    assert_eq!(rig.report(0, 0), 1_500_000);
}

#[test]
fn over_use_cuts_to_beta_times_the_incoming_rate() {
    // Packets now arrive a second apart, which is 10 kbit/s.
    let mut rig = literal();
    assert_eq!(rig.report(990, 0), 8500);
    // Even where that is a rise.
    let mut rig = literal();
    rig.gcc.set_rate(Bitrate::bps(8400));
    assert_eq!(rig.report(990, 0), 8500);
}

#[test]
fn near_convergence_it_adds_half_a_packet_per_response_time() {
    let mut config = Config::tuned();
    config.beta = 0.9;
    let mut rig = Rig::new(Gcc::new(config).unwrap());
    rig.report(2, 0);
    (0..10).for_each(|_| _ = rig.report(0, 0));
    let cut = rig.gcc.rate().as_bps();
    assert!((860_000..=900_000).contains(&cut), "{cut}");

    rig.path = Path::new();
    (0..3).for_each(|_| _ = rig.report(0, 0));
    rig.gcc.set_rate(Bitrate::kbps(864));
    // A frame is three packets of 9600 bits, and a report covers half the response time.
    assert_eq!(rig.report(0, 0), 864_000 + 2400);
}

#[test]
fn loss_holds_the_rate_from_2_percent_and_cuts_it_above_10() {
    assert_eq!(literal().report(0, 1), 1_000_000);
    assert_eq!(literal().report(0, 4), 800_000);
}

#[test]
fn the_limits_hold() {
    let mut rig = literal();
    rig.flow = FlowContext::new(1.0, Bitrate::kbps(900), Bitrate::kbps(1001));
    assert_eq!(rig.report(0, 0), 1_001_000);
    assert_eq!(rig.report(0, 9), 900_000);
}

#[test]
fn the_next_update_starts_from_the_written_rate() {
    for gcc in [Gcc::draft02(), Gcc::default()] {
        for (written, next) in [(400, 403_090), (1200, 1_209_271)] {
            let mut rig = Rig::new(gcc.clone());
            rig.gcc.set_rate(Bitrate::kbps(written));
            assert_eq!(rig.report(0, 0), next);
        }
    }
}

#[test]
fn only_the_tuned_profile_sees_a_queue_that_fills_slowly() {
    let [draft, tuned] = [Gcc::draft02(), Gcc::default()].map(|gcc| {
        let mut rig = Rig::new(gcc);
        (0..10).map(|_| rig.report(1, 0)).last().unwrap()
    });
    assert!(draft > 1_000_000 && tuned < 900_000, "{draft} {tuned}");
}

#[test]
fn invalid_parameters_are_refused_by_name() {
    let mut config = Config::default();
    config.beta = 1.5;
    assert!(Gcc::new(config).unwrap_err().to_string().contains("beta is 1.5"));
}

#[test]
fn the_literal_additive_step_is_at_least_1000_bits_and_follows_the_share() {
    let mut config = Config::draft02();
    config.initial_threshold = Duration::from_millis(6);
    let mut rig = Rig::new(Gcc::new(config).unwrap());
    // A queue that grows, and arrivals that then go on at the lower rate.
    (0..8).for_each(|_| _ = rig.report(30, 0));
    rig.spacing = Duration::from_millis(40);
    (0..30).for_each(|_| _ = rig.report(0, 0));
    for (share, written, step) in [(1.0, 288_000, 4800), (0.5, 180_000, 1500), (1.0, 30_000, 1000)]
    {
        rig.flow.fraction = share;
        rig.gcc.set_rate(Bitrate::bps(written));
        assert_eq!(rig.report(0, 0), written + step);
    }
}

#[test]
fn under_2_percent_of_loss_the_literal_rate_grows_by_at_most_5_percent() {
    let mut rig = literal();
    rig.spacing = Duration::from_millis(100);
    rig.report(0, 0);
    rig.gcc.set_rate(Bitrate::kbps(100));
    assert_eq!(rig.report(0, 0), 105_000);
}

#[test]
fn reports_without_arrivals_do_not_zero_the_rate() {
    let (gcc, start) = (Gcc::draft02(), Instant::now());
    let mut rig = Rig { observer: gcc.observer(), path: Path::new(), start, ..Rig::new(gcc) };
    // Each halves it.
    assert_eq!((0..8).map(|_| rig.report(0, 10)).last().unwrap() / 1000, 3);
}

#[test]
fn the_tuned_profile_ignores_loss_under_2_percent_and_cuts_once_per_response_time() {
    let [light, heavy] = [0, 4].map(|lost| {
        let mut rig = Rig::new(Gcc::default());
        (0..200).for_each(|n| _ = rig.report(0, lost.max(usize::from(n % 20 == 10))));
        rig.gcc.set_rate(Bitrate::kbps(500));
        rig.report(0, lost) / 1000
    });
    // 8% a second, and 1 - 0.5 * 0.4 for half a response time.
    assert!(light == 503 && heavy.abs_diff(450) <= 2, "{light} {heavy}");
}

#[test]
fn the_tuned_profile_cuts_its_share_of_the_incoming_rate_and_never_raises() {
    assert!(Gcc::default().accepts_assistance() && !Gcc::draft02().accepts_assistance());
    let mut rig = Rig::new(Gcc::default());
    // A standing queue of 30 ms, at an incoming rate of 1 Mbit/s.
    rig.report(3, 0);
    (0..10).for_each(|_| _ = rig.report(0, 0));
    rig.flow.fraction = 0.5;
    for (written, next) in [(600, 475_000), (300, 300_000)] {
        rig.gcc.set_rate(Bitrate::kbps(written));
        assert_eq!(rig.report(0, 0), next);
    }
}

#[test]
fn the_tuned_additive_step_is_at_least_0_4_percent() {
    let mut rig = Rig::new(Gcc::default());
    rig.size = DataSize::bytes(12_500);
    (0..10).for_each(|_| _ = rig.report(0, 0));
    rig.queue += Duration::from_millis(6);
    (0..10).for_each(|_| _ = rig.report(0, 0));
    rig.path = Path::new();
    (0..3).for_each(|_| _ = rig.report(0, 0));
    rig.gcc.set_rate(Bitrate::mbps(9));
    assert_eq!(rig.report(0, 0), 9_018_000);
    // Well above or below the rate of the last decreases, growth is multiplicative again.
    for bytes in [11_000, 14_000] {
        rig.size = DataSize::bytes(bytes);
        (0..10).for_each(|_| _ = rig.report(0, 0));
        rig.gcc.set_rate(Bitrate::mbps(9));
        assert_eq!(rig.report(0, 0), 9_069_532);
    }
}

#[test]
fn light_random_loss_does_not_drag_the_literal_delay_based_estimate_down() {
    // The mean rate over the second of two minutes. One report in ten, at random, loses three of its
    // ten packets: 3% in all, but each report shows either none or enough for a cut.
    let mean_rate = |after_report: fn(&mut Gcc)| {
        let (mut rig, mut random) = (literal(), 1_u32);
        let rates = (0..1200).map(|_| {
            random = random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            let rate = rig.report(0, if random < u32::MAX / 10 { 3 } else { 0 });
            after_report(&mut rig.gcc);
            rate
        });
        rates.collect::<Vec<_>>()[600..].iter().sum::<u64>() / 600
    };
    let alone = mean_rate(|_| ());
    let written_back = mean_rate(|gcc| gcc.set_rate(gcc.rate()));
    assert!(alone > 1_200_000 && written_back > 1_200_000, "{alone} {written_back}");

    // If A_hat took each cut too, its 8% a second could not win them back.
    let merged = mean_rate(|gcc| {
        let rate = std::mem::replace(gcc, Gcc::draft02()).rate();
        gcc.set_rate(rate);
    });
    assert!(merged < 100_000, "{merged}");
}
