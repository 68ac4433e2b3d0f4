//! The feedback stage alone, in virtual time.

use std::time::{Duration, Instant};

use fse_core::{DataSize, Outcome, Path};

use super::{Condition, Deliveries, Fate, Record, Status, Transport};
use crate::Feedback;
use crate::api::traffic_class::{Ecn, TrafficClass};

const PACKET_SIZE: u16 = 1000;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn packets(count: u64) -> DataSize {
    DataSize::bytes(count * u64::from(PACKET_SIZE))
}

/// At this time on the receiver's clock.
fn arrived(millis: i64) -> Status {
    Status::Arrived { at: Some(millis * 1000), ecn: Ecn::NotCapable }
}

/// One transport with TWCC, on a path whose round trip and feedback interval are both 100 ms.
struct Rig {
    transport: Transport,
    deliveries: Deliveries,
    now: Instant,
}

impl Rig {
    fn new() -> Self {
        Self {
            transport: Transport::new(false),
            deliveries: Deliveries::default(),
            now: Instant::now(),
        }
    }

    /// Packet 0 has just been sent and reported.
    fn live() -> Self {
        let mut rig = Self::new();
        rig.send(1);
        rig.report(0, &[arrived(0)]);
        rig
    }

    fn send(&mut self, count: usize) {
        for _ in 0..count {
            let number = self.transport.history.next_number();
            self.transport.history.push(Record {
                sent: self.now,
                total_sent: self.deliveries.on_sent(packets(1)),
                pipeline: 0,
                size: PACKET_SIZE,
                ssrc: 1,
                sequence: number,
                timestamp: 0,
                is_padding: false,
                number,
                numbered: true,
                fate: Fate::Unreported,
                repeated: false,
                class: TrafficClass::default(),
            });
        }
        self.transport.liveness.on_sent(self.now);
    }

    /// Returns the transport number and outcome of each packet that the report brings news of.
    fn report(&mut self, base: u16, statuses: &[Status]) -> Vec<(u16, Outcome)> {
        self.deliveries.news().clear();
        self.transport.begin_datagram(self.now);
        self.transport.admit_twcc(base, statuses.len() as u16).unwrap();
        self.transport.read_twcc(base, statuses.iter().copied());
        let mut told = Vec::new();
        self.transport.finish_report(self.now, Feedback::Twcc, |record, outcome| {
            self.deliveries.note(record, outcome);
            told.push((record.number, outcome));
        });
        told
    }

    fn wait(&mut self, time: Duration) -> Condition {
        self.now += time;
        self.transport.tick(self.now, Some(&Path::new()), true);
        self.transport.condition()
    }

    /// Sends a packet each second and calls `hear` with the second's number. Returns the second in
    /// which all media stops, if it does within a minute.
    fn stops_after(&mut self, mut hear: impl FnMut(&mut Self, u16)) -> Option<u16> {
        (1..=60).find(|&second| {
            self.now += ms(1000);
            self.send(1);
            hear(self, second);
            matches!(self.wait(Duration::ZERO), Condition::Stopped { .. })
        })
    }
}

#[test]
fn overlapping_reports_tell_each_packets_fate_once() {
    let mut rig = Rig::new();
    rig.send(4);
    rig.wait(ms(100));
    let statuses = [arrived(0), Status::Missing, arrived(2), arrived(3)];
    let first = rig.report(0, &statuses[..3]);
    let (received, lost) = (Outcome::Received, Outcome::Lost);
    let Outcome::Received(origin) = first[0].1 else { panic!("{first:?}") };
    assert_eq!(first, [(0, received(origin)), (1, lost), (2, received(origin + ms(2)))]);
    assert_eq!(rig.report(0, &statuses), [(3, received(origin + ms(3)))]);
    assert_eq!(rig.report(0, &statuses), []);
}

#[test]
fn a_packet_that_arrives_after_it_was_reported_lost_is_late() {
    let mut rig = Rig::live();
    rig.send(2);
    assert_eq!(rig.report(1, &[Status::Missing, arrived(0)])[0], (1, Outcome::Lost));
    assert_eq!(rig.report(1, &[arrived(5)]), [(1, Outcome::Late)]);
    assert_eq!(rig.report(1, &[Status::Missing]), []);
}

#[test]
fn bytes_are_in_flight_until_they_are_reported_received_or_lost() {
    let mut rig = Rig::new();
    rig.send(5);
    assert_eq!(rig.deliveries.in_flight(), packets(5));
    rig.report(0, &[arrived(0), Status::Missing, arrived(0)]);
    assert_eq!(rig.deliveries.in_flight(), packets(2));
    rig.report(3, &[arrived(0); 2]);
    assert_eq!((rig.deliveries.in_flight(), rig.deliveries.sent()), (packets(0), packets(5)));
}

#[test]
fn the_packets_of_a_lost_report_count_as_delivered_with_the_next_arrival() {
    let mut rig = Rig::live();
    rig.send(5);
    rig.report(4, &[arrived(0); 2]);
    let sizes: Vec<_> = rig.deliveries.news().iter().map(|packet| packet.size).collect();
    assert_eq!(sizes, [packets(4), packets(1)]);
    assert_eq!(rig.deliveries.in_flight(), DataSize::ZERO);
}

#[test]
fn arrival_times_keep_their_spacing_when_the_receivers_clock_wraps_or_steps() {
    const TWCC_PERIOD_MS: i64 = 64 << 24;
    // Across a step the delay is unknown, so the spacing is that of the departures.
    for (clock, spacing) in [([TWCC_PERIOD_MS - 5, 8], 13), ([0, 3_600_000], 10)] {
        let mut rig = Rig::new();
        for _ in clock {
            rig.send(1);
            rig.wait(ms(10));
        }
        rig.report(0, &clock.map(arrived));
        let mut arrival = |at: usize| rig.deliveries.news()[at].arrival().unwrap();
        assert_eq!(arrival(1) - arrival(0), ms(spacing), "{clock:?}");
    }
}

#[test]
fn a_report_on_packets_that_were_never_sent_is_refused() {
    let mut rig = Rig::new();
    rig.send(3);
    rig.transport.begin_datagram(rig.now);
    let admitted = [(0, 3), (0, 4), (3, 1), (u16::MAX, 2)]
        .map(|(base, count)| rig.transport.admit_twcc(base, count).is_ok());
    assert_eq!(admitted, [true, false, false, false]);
}

#[test]
fn silence_begins_when_three_packets_are_overdue_and_ends_with_the_next_report() {
    let mut rig = Rig::live();
    rig.send(3);
    // A round trip, four feedback intervals and 100 ms.
    assert_eq!(rig.wait(ms(600)), Condition::Live);
    assert_eq!(rig.wait(ms(1)), Condition::Silent);
    rig.report(1, &[arrived(0)]);
    assert_eq!(rig.transport.condition(), Condition::Live);
    // The two that are left may simply have been lost.
    assert_eq!(rig.wait(ms(5000)), Condition::Live);
}

#[test]
fn a_peer_that_sends_no_transport_feedback_is_given_a_second_and_a_half() {
    let mut rig = Rig::new();
    rig.send(1);
    assert_eq!(rig.wait(ms(1500)), Condition::Waiting);
    assert_eq!(rig.wait(ms(1)), Condition::Fallback);
}

#[test]
fn fifteen_seconds_without_rtcp_stop_media_until_some_arrives() {
    let mut rig = Rig::live();
    assert_eq!(rig.stops_after(|_, _| ()), Some(16));
    assert!(matches!(rig.wait(ms(10_000)), Condition::Stopped { .. }));
    rig.transport.begin_datagram(rig.now);
    assert_eq!(rig.transport.condition(), Condition::Silent);
}

#[test]
fn receiver_reports_without_progress_trip_the_media_timeout() {
    let mut rig = Rig::live();
    let stopped = rig.stops_after(|rig, second| {
        rig.transport.begin_datagram(rig.now);
        rig.transport.liveness.on_reception_report(rig.now, second.into());
    });
    assert_eq!(stopped, Some(6));
    assert_eq!(rig.transport.condition(), Condition::Stopped { until: rig.now + ms(5000) });
}
