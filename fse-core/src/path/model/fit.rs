//! The rate of a train of packets, from the times at which they left and arrived.

use std::time::Duration;

use super::regression::Regression;
use crate::{Bitrate, DataSize};

/// Least-squares lines of departure and arrival time, in seconds, over the bits that arrived.
/// Using every packet makes the slope far less sensitive to jitter than first and last alone.
#[derive(Debug, Default)]
pub(super) struct Fit {
    first_arrival: Option<Duration>,
    bits: f64,
    packets: u32,
    departures: Regression,
    arrivals: Regression,
}

impl Fit {
    pub(super) fn add(&mut self, size: DataSize, sent: Duration, arrival: Duration) {
        let first = self.first_arrival.get_or_insert(arrival).as_secs_f64();
        // A packet leaves when those before it have had their time, and arrives after its own too.
        self.departures.add(self.bits, 1.0, sent.as_secs_f64());
        self.bits += size.as_bits_f64();
        self.packets += 1;
        self.arrivals.add(self.bits, 1.0, arrival.as_secs_f64() - first);
    }

    /// The lesser of the rates of departure and of arrival, from three packets on.
    pub(super) fn rate(&self) -> Option<Bitrate> {
        let slope = self.departures.slope(0.0).max(self.arrivals.slope(0.0));
        (self.packets > 2 && slope > 0.0).then(|| Bitrate::saturating_from_bps(1.0 / slope))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each packet is its size in bytes, its departure and its arrival.
    fn rate(packets: &[(u64, u64, u64)]) -> Option<Bitrate> {
        let mut fit = Fit::default();
        for &(size, sent, arrival) in packets {
            fit.add(
                DataSize::bytes(size),
                Duration::from_millis(sent),
                Duration::from_millis(arrival),
            );
        }
        fit.rate()
    }

    #[test]
    fn a_rate_takes_three_packets() {
        let packets = [(1250, 0, 500), (1250, 5, 510), (1250, 10, 520)];
        assert_eq!(rate(&packets[..2]), None);
        assert_eq!(rate(&packets), Some(Bitrate::kbps(1000)));
    }

    #[test]
    fn a_train_that_arrives_bunched_shows_only_the_rate_at_which_it_left() {
        assert_eq!(
            rate(&[(1250, 0, 500), (1250, 20, 501), (1250, 40, 502)]),
            Some(Bitrate::kbps(500))
        );
    }

    #[test]
    fn a_departure_gap_belongs_to_the_packet_before_it() {
        assert_eq!(
            rate(&[(1250, 0, 500), (250, 10, 500), (625, 12, 500)]),
            Some(Bitrate::kbps(1000))
        );
    }

    #[test]
    fn an_arrival_gap_belongs_to_the_packet_after_it() {
        assert_eq!(
            rate(&[(1250, 0, 500), (250, 0, 502), (625, 0, 507)]),
            Some(Bitrate::kbps(1000))
        );
    }

    #[test]
    fn a_late_last_packet_counts_less_than_between_first_and_last() {
        // Those two alone would give 750 kbit/s. The line rises 13 ms per packet.
        let packets = [(1250, 0, 500), (1250, 0, 510), (1250, 0, 520), (1250, 0, 540)];
        assert_eq!(rate(&packets), Some(Bitrate::bps(769_231)));
    }

    #[test]
    fn packets_that_leave_and_arrive_all_at_once_show_no_rate() {
        assert_eq!(rate(&[(1250, 0, 500); 3]), None);
    }
}
