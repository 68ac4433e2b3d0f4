//! The RFC 8888 reports that we send as a receiver.

use std::time::{Duration, Instant};

use fse_interceptor::{Builder, Control};
use rtc::interceptor::{Interceptor, Packet, Registry, TaggedPacket};
use rtc::rtcp::transport_feedbacks::cc_feedback_report::{CcFeedbackReport, Ecn};
use rtc::rtp;
use rtc::sansio::Protocol;
use rtc::shared::marshal::{Marshal, MarshalSize};

use integration_tests::rig::media_engine;

/// An SSRC and a sequence number, and if it arrived, its ECN field and how many 1024ths of a second
/// ago.
type Entry = (u32, u16, Option<(Ecn, u16)>);

struct Receiver {
    chain: Box<dyn Interceptor>,
    control: Control,
    now: Instant,
}

impl Receiver {
    fn new() -> Self {
        let installed = Builder::new().ecn().install(Registry::new(), &mut media_engine());
        let (registry, control) = installed.unwrap();
        Self { chain: Box::new(registry.build()), control, now: Instant::now() }
    }

    fn receive(&mut self, ssrc: u32, sequence_number: u16, traffic_class: u8) {
        let header = rtp::Header { version: 2, ssrc, sequence_number, ..Default::default() };
        self.control.note_traffic_class(&header.marshal().unwrap(), traffic_class);
        let message = Packet::Rtp(rtp::Packet { header, payload: Default::default() }).into();
        let (now, transport) = (self.now, Default::default());
        self.chain.handle_read(TaggedPacket { now, transport, message }).unwrap();
        while self.chain.poll_read().is_some() {}
    }

    /// What it reports within so many milliseconds.
    fn reports_after(&mut self, millis: u64) -> Vec<Entry> {
        self.now += Duration::from_millis(millis);
        self.chain.handle_timeout(self.now).unwrap();
        let mut entries = Vec::new();
        while let Some(write) = self.chain.poll_write() {
            let Packet::Rtcp(packets) = write.message.packet else { continue };
            let Some(report) = packets[0].as_any().downcast_ref::<CcFeedbackReport>() else {
                continue;
            };
            assert!(report.marshal_size() < 1200 && report.marshal().is_ok());
            for block in &report.report_blocks {
                entries.extend(block.metric_blocks.iter().zip(0..).map(|(it, at)| {
                    let arrival = it.received.then_some((it.ecn, it.arrival_time_offset));
                    (block.media_ssrc, block.begin_sequence.wrapping_add(at), arrival)
                }));
            }
        }
        entries
    }
}

#[test]
fn every_packet_is_reported_once_with_its_own_mark_whatever_its_dscp() {
    let mut receiver = Receiver::new();
    for (sequence, class) in [(65534, 0), (65535, 0b10), (1, 46 << 2 | 0b01), (2, 0b11)] {
        receiver.receive(7, sequence, class);
    }
    let arrived = |sequence, ecn| (7, sequence, Some((ecn, 26)));
    let expected = [
        arrived(65534, Ecn::NotEct),
        arrived(65535, Ecn::Ect0),
        (7, 0, None),
        arrived(1, Ecn::Ect1),
        arrived(2, Ecn::Ce),
    ];
    assert_eq!(receiver.reports_after(25), expected);
    receiver.receive(7, 3, 0b10);
    assert_eq!(receiver.reports_after(99), [], "only L4S and congestion hurry a report");
    assert_eq!(receiver.reports_after(1), [(7, 3, Some((Ecn::Ect0, 102)))]);
}

#[test]
fn a_late_packet_is_reported_with_those_after_it_and_a_copy_adds_only_its_mark() {
    let mut receiver = Receiver::new();
    [10, 12].into_iter().for_each(|sequence| receiver.receive(7, sequence, 0b10));
    assert_eq!(receiver.reports_after(125).len(), 3);
    for (sequence, class) in [(11, 0b10), (12, 0b11), (12, 0), (11, 0)] {
        receiver.receive(7, sequence, class);
    }
    let expected = [(7, 11, Some((Ecn::Ect0, 128))), (7, 12, Some((Ecn::Ce, 256)))];
    assert_eq!(receiver.reports_after(125), expected);
}

#[test]
fn many_packets_and_streams_are_split_into_reports_that_fit_and_a_jump_starts_afresh() {
    let mut receiver = Receiver::new();
    let sent = || (0..300).map(|ssrc| (ssrc, 9)).chain((0..3000).map(|sequence| (300, sequence)));
    sent().for_each(|(ssrc, sequence)| receiver.receive(ssrc, sequence, 0));
    let reported = receiver.reports_after(100).into_iter();
    assert!(reported.map(|(ssrc, sequence, it)| it.map(|_| (ssrc, sequence))).eq(sent().map(Some)));
    receiver.receive(300, 40_000, 0);
    assert_eq!(receiver.reports_after(125), [(300, 40_000, Some((Ecn::NotEct, 128)))]);
}

#[test]
fn a_packet_from_long_ago_changes_nothing_and_a_jump_costs_a_short_report() {
    let mut receiver = Receiver::new();
    (0..1000).for_each(|sequence| receiver.receive(7, sequence, 0));
    receiver.reports_after(600);
    [800, 801, 1000].into_iter().for_each(|sequence| receiver.receive(7, sequence, 0));
    assert_eq!(receiver.reports_after(125), [(7, 1000, Some((Ecn::NotEct, 128)))]);
    (1..=20).for_each(|step| receiver.receive(7, 1000 + 2000 * step, 0));
    assert_eq!(receiver.reports_after(100).len(), 20);
}

#[test]
fn no_run_of_late_repairs_takes_back_what_was_reported_as_received() {
    let mut receiver = Receiver::new();
    let is_late = |sequence: &u16| (100..300).contains(sequence) && sequence.is_multiple_of(2);
    (0..1000).filter(|it| !is_late(it)).for_each(|sequence| receiver.receive(7, sequence, 0));
    receiver.reports_after(600);
    (0..1000).filter(is_late).chain([1000]).for_each(|sequence| receiver.receive(7, sequence, 0));
    assert_eq!(receiver.reports_after(125), [(7, 1000, Some((Ecn::NotEct, 128)))]);
}
