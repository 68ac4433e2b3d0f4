//! Tracks and connections that come and go on a changing link, for hours of virtual time.

use fse_interceptor::{Bitrate, Builder, FlowConfig, Priority};
use rtc::sansio::Protocol;

use integration_tests::rig::{AUDIO, Reports, Rig, VIDEO, link, stream};

const CAPACITIES_KBPS: [u64; 6] = [1500, 600, 2500, 900, 3000, 400];
const PHASE_SECONDS: f64 = 50.0;
/// Ten minutes.
const PHASES_PER_CYCLE: usize = 12;
/// Of the queue, in the second half of each phase. With one, a single spike would decide the mean.
const SAMPLES: usize = 25;

#[derive(Debug, Default)]
struct Figures {
    used: f64,
    queue_ms: f64,
}

/// Ten minutes, after which a connection is as it was before but for its counters.
fn cycle(rig: &mut Rig, next_ssrc: &mut u32) -> Figures {
    let mut figures = Figures::default();
    for (phase, kbps) in CAPACITIES_KBPS.into_iter().cycle().take(PHASES_PER_CYCLE).enumerate() {
        rig.forward.reconfigure(link(kbps).loss(if phase % 4 == 1 { 0.02 } else { 0.0 })).unwrap();
        *next_ssrc += 2;
        rig.add(*next_ssrc, FlowConfig::new().priority(Priority::ALL[phase % 4]));
        rig.run(PHASE_SECONDS / 2.0);
        rig.remove(*next_ssrc);
        for _ in 0..SAMPLES {
            rig.run(PHASE_SECONDS / 2.0 / SAMPLES as f64);
            let queue_ms = rig.control.stats().queuing_delay.as_secs_f64() * 1e3;
            figures.queue_ms += queue_ms / (PHASES_PER_CYCLE * SAMPLES) as f64;
        }
        let sent: u64 =
            rig.recent(0..u32::MAX, PHASE_SECONDS).map(|sent| sent.size.as_bytes()).sum();
        figures.used +=
            sent as f64 * 8.0 / (kbps as f64 * 1e3 * PHASE_SECONDS) / PHASES_PER_CYCLE as f64;
    }
    figures
}

fn connection() -> Rig {
    let mut rig = Rig::with(Builder::new(), link(1500), Reports::Twcc);
    rig.drift = 50e-6;
    rig.add(VIDEO, FlowConfig::new().max(Bitrate::mbps(5)));
    rig.add(AUDIO, FlowConfig::new());
    rig
}

/// One connection lasts throughout, and another comes and goes in each cycle.
fn soak(cycles: usize, compared: usize) {
    let (mut rig, mut next_ssrc, mut held) = (connection(), 100, 0);
    let mut log = Vec::with_capacity(cycles);
    for _ in 0..cycles {
        let mut figures = Figures::default();
        held += allocation_counter::measure(|| {
            figures = cycle(&mut rig, &mut next_ssrc);
            let mut visitor = connection();
            visitor.run(5.0);
            visitor.sender.unbind_local_stream(&stream(VIDEO, true, true));
            visitor.sender.close().unwrap();
            // The rig's own logs are not what is being measured.
            (rig.sent, rig.delivered) = Default::default();
        })
        .bytes_current;
        log.push((figures, held));
    }
    let mean = |part: &[(Figures, i64)], figure: fn(&Figures) -> f64| {
        part.iter().map(|(figures, _)| figure(figures)).sum::<f64>() / part.len() as f64
    };
    let (first, last) = (&log[..compared], &log[cycles - compared..]);
    let [used, queue_ms] = [|figures: &Figures| figures.used, |figures: &Figures| figures.queue_ms]
        .map(|figure| [mean(first, figure), mean(last, figure)]);
    let growth = last[compared - 1].1 - first[compared - 1].1;
    println!("use {used:.3?}, queue {queue_ms:.1?} ms, heap growth {growth} bytes");
    assert!(used[0] > 0.9 && (used[1] - used[0]).abs() < 0.02, "{used:?}");
    assert!((queue_ms[1] - queue_ms[0]).abs() < 5.0, "{queue_ms:?}");
    assert!(growth < 32_000, "{growth}");
}

#[test]
fn an_hour_ends_as_it_began() {
    soak(6, 2);
}

#[test]
#[ignore = "takes a few minutes"]
fn a_day_ends_as_it_began() {
    soak(6 * 24, 6);
}
