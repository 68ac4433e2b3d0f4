//! The rate of a train of packets, from the times at which they left and arrived.

use std::time::Duration;

use fse_core::{Bitrate, DataSize};

/// Least-squares lines of departure and arrival time, in seconds, over the bits that arrived.
/// Using every packet makes the slope far less sensitive to jitter than first and last alone.
#[derive(Debug, Default)]
pub(super) struct Fit {
    first_arrival: Option<Duration>,
    bits: f64,
    departures: Line,
    arrivals: Line,
}

impl Fit {
    pub(super) fn add(&mut self, size: DataSize, sent: Duration, arrival: Duration) {
        let first = self.first_arrival.get_or_insert(arrival).as_secs_f64();
        // A packet leaves when those before it have had their time, and arrives after its own too.
        self.departures.add(self.bits, sent.as_secs_f64());
        self.bits += size.as_bits_f64();
        self.arrivals.add(self.bits, arrival.as_secs_f64() - first);
    }

    /// The lesser of the rates of departure and of arrival, from three packets on.
    pub(super) fn rate(&self) -> Option<Bitrate> {
        let slope = self.departures.slope().max(self.arrivals.slope());
        (self.arrivals.n >= 3.0 && slope > 0.0).then(|| Bitrate::saturating_from_bps(1.0 / slope))
    }
}

#[derive(Debug, Default)]
struct Line {
    n: f64,
    x: f64,
    xx: f64,
    y: f64,
    xy: f64,
}

impl Line {
    fn add(&mut self, x: f64, y: f64) {
        self.n += 1.0;
        self.x += x;
        self.xx += x * x;
        self.y += y;
        self.xy += x * y;
    }

    fn slope(&self) -> f64 {
        (self.n * self.xy - self.x * self.y) / (self.n * self.xx - self.x * self.x)
    }
}
