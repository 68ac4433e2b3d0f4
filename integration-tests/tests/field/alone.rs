//! The controllers' crates as a program without the interceptor uses them, with their defaults.

use std::time::{Duration, Instant};

use fse_interceptor::fse_core::{
    Bitrate, Controller, DataSize, FlowContext, Observer, Outcome, PacketFeedback, Path,
};
use fse_interceptor::gcc_adapter::Gcc;
use fse_interceptor::nada_cc::Nada;

const PACKET: DataSize = DataSize::bytes(1200);
const LINK: Bitrate = Bitrate::mbps(2);
const REPORT_INTERVAL: Duration = Duration::from_millis(100);

/// The use and the loss in the second minute behind a policer, which shows no queue at all.
fn behind_a_policer(mut controller: impl Controller) -> (f64, f64) {
    let (mut path, mut observer, start) = (Path::new(), controller.observer(), Instant::now());
    let (mut now, mut refilled, mut counts) = (Duration::ZERO, Duration::ZERO, [0.0; 2]);
    while now < Duration::from_secs(120) {
        let (end, mut packets) = (now + REPORT_INTERVAL, Vec::new());
        while now < end {
            now += PACKET / controller.rate();
            let passes = refilled < now + PACKET * 10.0 / LINK;
            if passes {
                refilled = refilled.max(now) + PACKET / LINK;
            }
            counts[usize::from(passes)] += f64::from(now.as_secs() >= 60);
            let outcome = if passes { Outcome::Received(now) } else { Outcome::Lost };
            packets.push(PacketFeedback::new(start + now, PACKET, outcome));
        }
        let report = path.on_feedback(start + now + Duration::from_millis(50), &packets);
        observer.observe(&report);
        controller.update(&observer, &report, &FlowContext::default());
    }
    let [lost, passed] = counts;
    (PACKET * passed / Duration::from_secs(60) / LINK, lost / (lost + passed))
}

#[test]
fn each_controller_backs_off_on_loss_by_itself() {
    for (used, loss) in [behind_a_policer(Nada::default()), behind_a_policer(Gcc::default())] {
        assert!(used >= 0.8 && loss <= 0.05, "use {used}, loss {loss}");
    }
}
