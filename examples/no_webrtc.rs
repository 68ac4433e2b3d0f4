//! Couples NADA and GCC with no WebRTC, sockets or async: only `fse-core`, `nada-cc` and
//! `gcc-adapter`. A few lines stand in for a transport and a 2 Mbit/s link.
//!
//! `cargo run -p examples --example no-webrtc`

use std::time::{Duration, Instant};

use fse_core::{
    Bitrate, Controller, DataSize, Demand, FlowContext, FlowGroup, Observer, Outcome,
    PacketFeedback, Path, Priority,
};
use gcc_adapter::Gcc;
use nada_cc::Nada;

const CAPACITY: Bitrate = Bitrate::mbps(2);
const PACKET: DataSize = DataSize::bytes(1200);
const REPORT_INTERVAL: Duration = Duration::from_millis(50);

fn main() -> Result<(), fse_core::Error> {
    let (mut nada, mut gcc) = (Nada::default(), Gcc::default());
    let (mut nada_observer, mut gcc_observer) = (nada.observer(), gcc.observer());
    let (mut path, mut group) = (Path::new(), FlowGroup::new());
    let high = group.register(Demand::new(Priority::High), Bitrate::kbps(150));
    let low = group.register(Demand::new(Priority::Low), Bitrate::kbps(150));

    let (start, mut sent, mut link_free) = (Instant::now(), Duration::ZERO, Duration::ZERO);
    for round in 1..=400 {
        // Your transport sends at the flows' rates, and hears when each packet arrived.
        let mut packets = Vec::new();
        while sent < REPORT_INTERVAL * round {
            sent += PACKET / group.aggregate();
            link_free = link_free.max(sent) + PACKET / CAPACITY;
            packets.push(PacketFeedback::new(start + sent, PACKET, Outcome::Received(link_free)));
        }
        let report = path.on_feedback(start + link_free + REPORT_INTERVAL, &packets);
        nada_observer.observe(&report);
        gcc_observer.observe(&report);

        // FSE_R goes into each controller, and each CC_R into the FSE.
        let [high_rate, low_rate] = [high, low].map(|flow| group.share(flow).unwrap_or_default());
        let context =
            |rate| FlowContext::new(rate / group.aggregate(), Bitrate::ZERO, Bitrate::MAX);
        nada.set_rate(high_rate);
        gcc.set_rate(low_rate);
        let rates = [
            (high, nada.update(&nada_observer, &report, &context(high_rate))),
            (low, gcc.update(&gcc_observer, &report, &context(low_rate))),
        ];
        group.update(report.now, report.path.rtt(), rates)?;
        if round % 40 == 0 {
            let [high, low] = [high_rate, low_rate].map(Bitrate::as_kbps_f64);
            println!("{:>2} s: NADA {high:4.0} kbit/s, GCC {low:3.0} kbit/s", sent.as_secs());
        }
    }
    Ok(())
}
