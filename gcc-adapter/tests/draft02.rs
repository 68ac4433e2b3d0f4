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
        };
        (0..10).for_each(|_| _ = rig.report(0, 0));
        rig.gcc.set_rate(Bitrate::mbps(1));
        rig
    }

    /// Each packet waits `growth_ms` longer than the one before, and the first `lost` are lost.
    fn report(&mut self, growth_ms: u64, lost: usize) -> u64 {
        let packets: [_; 10] = std::array::from_fn(|n| {
            self.sent += Duration::from_millis(10);
            self.queue += Duration::from_millis(growth_ms);
            let outcome =
                if n < lost { Outcome::Lost } else { Outcome::Received(self.sent + self.queue) };
            PacketFeedback::new(self.start + self.sent, DataSize::bytes(1250), outcome)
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

    rig.path.reset_base_delay();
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
