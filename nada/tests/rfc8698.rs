//! The literal profile against values worked out from the RFC's equations, and the write-back.

use std::time::{Duration, Instant};

use fse_core::{
    Bitrate, Controller, DataSize, FlowContext, Observer, Outcome, PacketFeedback, Path,
};
use nada_cc::{Config, Nada, NadaObserver};

const FLOW: FlowContext = FlowContext::new(1.0, Bitrate::kbps(150), Bitrate::kbps(1500));

/// Sends 1 Mbit/s in packets 5 ms apart, with a report on every 20 and a round trip of 80 ms.
struct Rig {
    nada: Nada,
    observer: NadaObserver,
    path: Path,
    start: Instant,
    sent: u32,
    flow: FlowContext,
}

impl Rig {
    /// After a second without queue or loss, at an r_ref of 1 Mbit/s.
    fn new(nada: Nada) -> Self {
        let mut rig = Self {
            observer: nada.observer(),
            nada,
            path: Path::new(),
            start: Instant::now(),
            sent: 0,
            flow: FLOW,
        };
        (0..10).for_each(|_| _ = rig.queued(0));
        rig.nada.set_rate(Bitrate::mbps(1));
        rig
    }

    fn report(&mut self, queue_ms: u64, outcome: impl Fn(u32, Duration) -> Outcome) -> u64 {
        let packet = |n: u32| {
            let sent = Duration::from_millis(5) * (self.sent + n);
            PacketFeedback::new(
                self.start + sent,
                DataSize::bytes(625),
                outcome(n, sent + Duration::from_millis(40 + queue_ms)),
            )
        };
        let packets: Vec<_> = (0..20).map(packet).collect();
        self.sent += 20;
        let report = self.path.on_feedback(packets[19].sent + Duration::from_millis(80), &packets);
        self.observer.observe(&report);
        self.nada.update(&self.observer, &report, &self.flow).as_bps()
    }

    fn queued(&mut self, queue_ms: u64) -> u64 {
        self.report(queue_ms, |_, at| Outcome::Received(at))
    }

    fn x_curr_ms(&self) -> f64 {
        (self.observer.congestion().as_secs_f64() * 1e5).round() / 100.0
    }
}

fn literal() -> Rig {
    Rig::new(Nada::rfc8698())
}

#[test]
fn accelerated_ramp_up_follows_equations_3_and_4() {
    // gamma = 50 / (80 + 100 + 120)
    assert_eq!(literal().queued(0), 1_166_667);

    let mut config = Config::rfc8698();
    config.gamma_max = 0.1;
    assert_eq!(Rig::new(Nada::new(config).unwrap()).queued(0), 1_100_000);
}

#[test]
fn gradual_update_follows_equations_5_to_7() {
    let mut rig = literal();
    // x_offset = 20 - 15 and x_diff = 20: 1 - 0.5 * 0.2 * 0.01 - 0.04
    assert_eq!(rig.queued(20), 959_000);
    // x_offset = 20 - 15 / 0.959 and x_diff = 0
    assert_eq!(rig.queued(20), 958_164);
}

#[test]
fn it_rests_where_the_signal_is_prio_xref_rmax_over_r_ref() {
    let mut config = Config::rfc8698();
    config.prio = 2.0;
    let mut rig = Rig::new(Nada::new(config).unwrap());
    rig.queued(30);
    rig.nada.set_rate(Bitrate::mbps(1));
    assert_eq!(rig.queued(30), 1_000_000);
    // Half of a group rests at the same queue with half the rate.
    rig.flow.fraction = 0.5;
    rig.nada.set_rate(Bitrate::kbps(500));
    assert_eq!(rig.queued(30), 500_000);
}

#[test]
fn the_minimum_filter_hides_14_late_samples_but_not_15() {
    for (late, x_curr) in [(14, 0.0), (15, 30.0)] {
        let mut rig = literal();
        rig.report(0, |n, at| {
            Outcome::Received(at + Duration::from_millis(if n >= 20 - late { 30 } else { 0 }))
        });
        assert_eq!(rig.x_curr_ms(), x_curr);
    }
}

#[test]
fn loss_and_marks_enter_by_equations_2_and_10() {
    // 10 of the window's 100 packets, smoothed to 0.01: exactly the reference ratio.
    let mut rig = literal();
    let r_ref =
        rig.report(
            0,
            |n, at| if (5..15).contains(&n) { Outcome::Lost } else { Outcome::Received(at) },
        );
    assert_eq!((rig.x_curr_ms(), r_ref), (10.0, 981_000));

    let mut rig = literal();
    rig.report(0, |_, at| Outcome::Marked(at));
    assert_eq!(rig.x_curr_ms(), 8.0);
}

#[test]
fn delay_is_warped_until_the_last_loss_expires() {
    let mut config = Config::rfc8698();
    config.dloss = Duration::ZERO;
    let mut rig = Rig::new(Nada::new(config).unwrap());
    rig.queued(150);
    assert_eq!(rig.x_curr_ms(), 150.0);
    // A loss after 220 packets. 50 * exp(-0.5 * 100 / 50)
    rig.report(150, |n, at| if n == 0 { Outcome::Lost } else { Outcome::Received(at) });
    assert_eq!(rig.x_curr_ms(), 18.39);
    (0..76).for_each(|_| _ = rig.queued(150));
    assert_eq!(rig.x_curr_ms(), 18.39);
    // 1659 packets on, it is 119 / 220 of the way back.
    (0..6).for_each(|_| _ = rig.queued(150));
    assert_eq!(rig.x_curr_ms(), 89.58);
    (0..6).for_each(|_| _ = rig.queued(150));
    assert_eq!(rig.x_curr_ms(), 150.0);
}

#[test]
fn r_ref_is_clipped_by_equations_8_and_9() {
    let mut rig = literal();
    rig.flow.max = Bitrate::kbps(1100);
    assert_eq!(rig.queued(0), 1_100_000);
    assert_eq!(rig.queued(900), 150_000);
}

#[test]
fn the_buffer_shapes_r_vin_and_r_send_by_equations_11_to_14() {
    let mut nada = Nada::rfc8698();
    let mut shape = |r_ref, bytes| {
        nada.set_rate(Bitrate::kbps(r_ref));
        let shaping = nada.shape(DataSize::bytes(bytes), &FLOW);
        (shaping.encoder.as_bps() / 1000, shaping.send.as_bps() / 1000)
    };
    // The RFC's own example: 2000 bytes are worth 48 kbit/s.
    assert_eq!(shape(1000, 2000), (952, 1048));
    assert_eq!(shape(1000, 9000), (950, 1050));
    assert_eq!(shape(1500, 9000), (1425, 1500));
    assert_eq!(shape(150, 9000), (150, 157));
    assert_eq!([shape(100, 0), shape(2000, 0)], [(150, 150), (1500, 1500)]);
}

#[test]
fn the_next_update_starts_from_the_written_rate() {
    let mut rig = literal();
    rig.nada.set_rate(Bitrate::kbps(500));
    // x_offset = 20 - 30: 500 * (1 + 0.002 - 0.04)
    assert_eq!(rig.queued(20), 481_000);

    let [low, high] = [400, 800].map(|written| {
        let mut rig = Rig::new(Nada::default());
        rig.nada.set_rate(Bitrate::kbps(written));
        rig.queued(20)
    });
    assert!((340_000..400_000).contains(&low), "{low}");
    assert!(high.abs_diff(2 * low) <= 1, "{low} {high}");
}

#[test]
fn the_tuned_profile_does_not_depend_on_the_ceiling() {
    let [modest, generous] = [1500, 50_000].map(|max| {
        let mut rig = Rig::new(Nada::default());
        rig.flow.max = Bitrate::kbps(max);
        (0..20).map(|_| rig.queued(25)).last()
    });
    assert_eq!(modest, generous);
    assert!(modest < Some(900_000));
}

#[test]
fn invalid_parameters_are_refused_by_name() {
    let mut config = Config::default();
    config.kappa = f64::NAN;
    assert_eq!(
        Nada::new(config).unwrap_err().to_string(),
        "parameter kappa is NaN, but must be above zero"
    );
    let mut config = Config::default();
    (config.rmin, config.rmax) = (Some(Bitrate::mbps(2)), Some(Bitrate::mbps(1)));
    assert!(Nada::new(config).unwrap_err().to_string().contains("2 Mbit/s"));
}

#[test]
fn ramp_up_stops_at_qeps_or_a_loss_until_logwin_has_passed() {
    let late = |millis| {
        move |n, at| Outcome::Received(at + Duration::from_millis(if n == 0 { millis } else { 0 }))
    };
    assert_eq!(literal().report(0, late(9)), 1_166_667);
    let (mut queued, mut lossy) = (literal(), literal());
    queued.report(0, late(11));
    lossy.report(0, |n, at| if n == 1 { Outcome::Lost } else { Outcome::Received(at) });
    for mut rig in [queued, lossy] {
        let ramping = [(); 5].map(|()| rig.queued(0) > 1_100_000);
        assert_eq!(ramping, [false, false, false, false, true]);
    }
}

#[test]
fn the_base_delay_is_forgotten_after_ten_to_twenty_minutes() {
    let mut rig = literal();
    (0..11_980).for_each(|_| _ = rig.queued(30));
    assert_eq!(rig.x_curr_ms(), 30.0);
    (0..20).for_each(|_| _ = rig.queued(30));
    assert_eq!(rig.x_curr_ms(), 0.0);
}

#[test]
fn only_the_literal_profile_assumes_a_ceiling_and_refuses_assistance() {
    for (nada, rate, assisted) in [(Nada::rfc8698(), 3, false), (Nada::default(), 5, true)] {
        let mut rig = Rig::new(nada);
        rig.flow = FlowContext::default();
        rig.nada.set_rate(Bitrate::mbps(5));
        assert_eq!((rig.queued(0) / 1_000_000, rig.nada.accepts_assistance()), (rate, assisted));
        assert_eq!(rig.nada.rate().as_bps() / 1_000_000, rate);
    }
}

#[test]
fn the_tuned_profile_rests_at_the_paths_target_times_prio() {
    for prio in [1.0, 2.0] {
        let mut config = Config::tuned();
        config.prio = prio;
        let mut rig = Rig::new(Nada::new(config).unwrap());
        (0..20).for_each(|_| _ = rig.queued(40));
        rig.nada.set_rate(Bitrate::mbps(1));
        // The target is 1.5 ms and 938 bytes, and TAU is 1.25 * (80 + 100 + 40) ms.
        let expected = 1e6 * (1.0 - 0.5 * 100.0 * (40.0 - 9.004 * prio) / (275.0 * 275.0));
        let r_ref = rig.queued(40) as f64;
        assert!((r_ref - expected).abs() < 1.0, "{r_ref}, not {expected}");
    }
}

#[test]
fn one_tuned_update_moves_the_rate_by_at_most_half() {
    let mut rig = Rig::new(Nada::default());
    assert_eq!(rig.queued(2000), 500_000);
    rig.path = Path::new();
    assert_eq!(rig.queued(2000), 750_000);
}

#[test]
fn the_tuned_profile_ramps_up_after_two_calm_response_times_without_loss_or_marks() {
    let mut rig = Rig::new(Nada::default());
    rig.queued(12);
    let mut ramps = |outcome: &dyn Fn(u32, Duration) -> Outcome| {
        rig.flow.fraction = 0.5;
        rig.nada.set_rate(Bitrate::kbps(300));
        let r_ref = rig.report(0, outcome);
        assert!(r_ref < 600_000);
        r_ref > 400_000
    };
    let losing = |lost| move |n, at| if n < lost { Outcome::Lost } else { Outcome::Received(at) };
    assert_eq!([(); 6].map(|()| ramps(&losing(0))), [false, false, false, false, false, true]);
    assert!(!ramps(&losing(1)));
    assert!((0..6).map(|_| ramps(&losing(0))).last().unwrap());
    assert!(!ramps(&|_, at| Outcome::Marked(at)));
}

#[test]
fn the_tuned_signal_counts_all_loss_unless_the_transport_tells_the_kinds_apart() {
    // The window holds 20 losses in 102 packets: 10 * (20 / 102 / 0.05)^2.
    for (lost, x_curr) in [(0, 0.0), (4, 153.79)] {
        let mut rig = Rig::new(Nada::default());
        for _ in 0..200 {
            rig.report(0, |n, at| {
                if n % 5 == 1 && n / 5 < lost { Outcome::Lost } else { Outcome::Received(at) }
            });
        }
        assert_eq!(rig.x_curr_ms(), x_curr);
    }
}

#[test]
fn lasting_marks_cost_dmark_at_each_profiles_reference_ratio() {
    // Every packet is marked: 2 ms * (1 / PMRREF)^2.
    for (nada, x_curr) in [(Nada::rfc8698(), 20_000.0), (Nada::default(), 800.0)] {
        let mut rig = Rig::new(nada);
        (0..200).for_each(|_| _ = rig.report(0, |_, at| Outcome::Marked(at)));
        assert_eq!(rig.x_curr_ms(), x_curr);
    }
}
