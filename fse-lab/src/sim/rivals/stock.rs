//! The `Gcc` of rtc-interceptor, with its own pacer, set up by `configure_congestion_control`.

use std::time::Instant;

use fse_core::Bitrate;
use rtc::interceptor::{BandwidthEstimator, Gcc, PacketReport};
use rtc::peer_connection::configuration::interceptor_registry::{
    CongestionFeedback, configure_congestion_control,
};

use super::Estimate;
use crate::Error;
use crate::scenario::Connection;
use crate::sim::stack::{Stack, base_stack};

pub(super) fn stack(
    connection: &Connection,
    (min, max): (Bitrate, Bitrate),
    estimate: Estimate,
) -> Result<Stack, Error> {
    let (registry, mut media_engine) = base_stack(connection.rtx)?;
    let gcc = Gcc::new(
        connection.start_rate.clamp(min, max).as_bps_f64(),
        min.as_bps_f64(),
        max.as_bps_f64(),
    );
    let registry = configure_congestion_control(
        registry,
        Watched { gcc, estimate },
        CongestionFeedback::Twcc,
        &mut media_engine,
    );
    Ok((registry.map_err(Error::stack)?, media_engine))
}

struct Watched {
    gcc: Gcc,
    estimate: Estimate,
}

impl BandwidthEstimator for Watched {
    fn on_reports(&mut self, now: Instant, reports: &[PacketReport]) {
        self.gcc.on_reports(now, reports);
        self.estimate.set(self.gcc.target_bitrate());
    }

    fn target_bitrate(&self) -> f64 {
        self.gcc.target_bitrate()
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.gcc.handle_timeout(now);
        self.estimate.set(self.gcc.target_bitrate());
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.gcc.poll_timeout()
    }
}
