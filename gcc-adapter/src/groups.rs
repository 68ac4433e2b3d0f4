//! Packet groups and the delay variation between them (sections 5.1 and 5.2).

use std::time::{Duration, Instant};

/// A burst is cut off at this length, or a queue that drains for long would yield no sample.
const MAX_BURST: Duration = Duration::from_millis(100);

/// The step from one group to the next, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Variation {
    /// T(i) - T(i-1).
    pub(crate) departure: f64,
    /// t(i) - t(i-1).
    pub(crate) arrival: f64,
}

impl Variation {
    pub(crate) fn d(&self) -> f64 {
        self.arrival - self.departure
    }
}

#[derive(Clone, Copy, Debug)]
struct Group {
    first_sent: Instant,
    first_arrival: Duration,
    sent: Instant,
    arrival: Duration,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Groups {
    previous: Option<Group>,
    current: Option<Group>,
}

impl Groups {
    /// Returns a variation when this packet closes a group that has a predecessor.
    pub(crate) fn push(
        &mut self,
        sent: Instant,
        arrival: Duration,
        burst_time: Duration,
    ) -> Option<Variation> {
        if let Some(group) = &mut self.current {
            if sent < group.sent || arrival < group.arrival {
                return None;
            }
            let gap = arrival - group.arrival;
            let burst = gap < burst_time
                && gap < sent - group.sent
                && arrival - group.first_arrival < MAX_BURST;
            if sent - group.first_sent < burst_time || burst {
                (group.sent, group.arrival) = (sent, arrival);
                return None;
            }
        }
        let closed = self.current.replace(Group {
            first_sent: sent,
            first_arrival: arrival,
            sent,
            arrival,
        })?;
        let previous = self.previous.replace(closed)?;
        Some(Variation {
            departure: millis(closed.sent - previous.sent),
            arrival: millis(closed.arrival - previous.arrival),
        })
    }
}

pub(crate) fn millis(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1e6
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variations(packets: &[(u64, u64)]) -> Vec<(f64, f64)> {
        let (mut groups, start, ms) = (Groups::default(), Instant::now(), Duration::from_millis);
        let steps = packets
            .iter()
            .filter_map(|&(sent, arrival)| groups.push(start + ms(sent), ms(arrival), ms(5)));
        steps.map(|step| (step.departure, step.d())).collect()
    }

    #[test]
    fn packets_sent_together_are_timed_by_the_last() {
        assert_eq!(variations(&[(0, 50), (4, 56), (20, 70), (23, 80), (40, 95)]), [(19.0, 5.0)]);
    }

    #[test]
    fn packets_that_arrive_in_a_burst_form_one_group() {
        assert_eq!(variations(&[(0, 50), (10, 90), (20, 91), (30, 92), (50, 100)]), [(30.0, 12.0)]);
    }

    #[test]
    fn packets_out_of_order_are_ignored() {
        assert_eq!(variations(&[(0, 50), (10, 62), (20, 55), (30, 80)]), [(10.0, 2.0)]);
        assert_eq!(variations(&[(0, 50), (10, 62), (8, 70), (30, 80)]), [(10.0, 2.0)]);
    }
}
