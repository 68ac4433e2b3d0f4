//! RFC 8888 reports on what the peer sends, with each packet's ECN field. The stack's own reports
//! call every packet unmarked, and leave out RTX.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rtc::interceptor::{Interceptor, Packet, StreamInfo, TaggedPacket};
use rtc::rtcp::transport_feedbacks::cc_feedback_report::{
    CcFeedbackMetricBlock, CcFeedbackReport, CcFeedbackReportBlock, Ecn,
};
use rtc::sansio::Protocol;
use rtc::shared::TransportContext;
use rtc::shared::error::Error;
use rtc::shared::time::SystemInstant;

use crate::api::traffic_class::InTransit;

/// Arrival time offsets from here up give no time (section 3.1).
pub(super) const OFFSET_UNKNOWN: u16 = 0x1FFE;
const INTERVAL: Duration = Duration::from_millis(100);
/// For packets that ask for L4S or have met congestion. Such a queue is only milliseconds deep.
const SHORT_INTERVAL: Duration = Duration::from_millis(25);
/// The most 16-bit words of report blocks in one report, which keeps it under 1200 bytes.
const MAX_WORDS: usize = 560;
const BLOCK_HEADER_WORDS: usize = 4;
/// How many reported packets are kept, to report again if one among them arrives late.
const KEPT: usize = 128;
/// A longer gap in sequence numbers starts the stream afresh, so one packet costs a bounded report.
const MAX_GAP: usize = 256;
/// A packet this far behind those kept is ignored as late: to report from there would call packets
/// lost that were reported as received. Further behind, SRTP accepts only a new numbering.
const MAX_LATE: u16 = 2 * crate::REPLAY_WINDOW as u16;
const MAX_STREAMS: usize = 2048;
const IDLE_AFTER: Duration = Duration::from_secs(10);

#[derive(Debug)]
struct Stream {
    /// The sequence number of the first of the `packets`.
    first: u16,
    packets: VecDeque<Option<(Instant, Ecn)>>,
    /// How many of them need no further report.
    reported: usize,
    heard: Instant,
}

impl Stream {
    fn new(now: Instant, first: u16) -> Self {
        Self { first, packets: VecDeque::new(), reported: 0, heard: now }
    }

    /// Whether this number starts the stream afresh.
    fn is_restart(&self, sequence: u16) -> bool {
        usize::from(sequence.wrapping_sub(self.first)) >= self.packets.len() + MAX_GAP
            && self.first.wrapping_sub(sequence) > MAX_LATE
    }

    fn add(&mut self, now: Instant, sequence: u16, ecn: Ecn) {
        let at = usize::from(sequence.wrapping_sub(self.first));
        if at >= self.packets.len() + MAX_GAP {
            return;
        }
        self.packets.resize(self.packets.len().max(at + 1), None);
        // Of several copies, the first one's time counts, and any one's congestion mark.
        let (time, first) = *self.packets[at].get_or_insert((now, ecn));
        self.packets[at] = Some((time, if ecn == Ecn::Ce { ecn } else { first }));
        (self.reported, self.heard) = (self.reported.min(at), now);
    }

    fn unreported(&self) -> usize {
        self.packets.len() - self.reported
    }

    /// Reports on the next `count` packets.
    fn block(&mut self, now: Instant, media_ssrc: u32, count: usize) -> CcFeedbackReportBlock {
        let metric = |packet: &Option<(Instant, Ecn)>| {
            packet.map_or_else(CcFeedbackMetricBlock::default, |(at, ecn)| {
                let offset = now.saturating_duration_since(at).as_secs_f64() * 1024.0;
                let arrival_time_offset = (offset.round() as u16).min(OFFSET_UNKNOWN);
                CcFeedbackMetricBlock { received: true, ecn, arrival_time_offset }
            })
        };
        let begin_sequence = self.first.wrapping_add(self.reported as u16);
        let metric_blocks = self.packets.range(self.reported..).take(count).map(metric).collect();
        let forgotten = (self.reported + count).saturating_sub(KEPT);
        self.packets.drain(..forgotten);
        self.packets.shrink_to(2 * KEPT);
        self.first = self.first.wrapping_add(forgotten as u16);
        self.reported = self.reported + count - forgotten;
        CcFeedbackReportBlock { media_ssrc, begin_sequence, metric_blocks }
    }
}

pub(super) struct Reporter {
    in_transit: Arc<InTransit>,
    streams: BTreeMap<u32, Stream>,
    due: Option<Instant>,
    clock: Option<SystemInstant>,
    reads: VecDeque<TaggedPacket>,
    writes: VecDeque<TaggedPacket>,
}

impl Reporter {
    pub(super) fn new(in_transit: Arc<InTransit>) -> Self {
        let (streams, due, clock, reads, writes) = Default::default();
        Self { in_transit, streams, due, clock, reads, writes }
    }

    fn on_packet(&mut self, now: Instant, ssrc: u32, sequence: u16) {
        if self.streams.len() == MAX_STREAMS && !self.streams.contains_key(&ssrc) {
            // Idle streams are forgotten with each report.
            self.due.get_or_insert(now + INTERVAL);
            return;
        }
        if self.streams.get(&ssrc).is_some_and(|stream| stream.is_restart(sequence)) {
            self.report(now);
            self.streams.remove(&ssrc);
        }
        let field = self.in_transit.class_on_arrival((ssrc, sequence)).ecn();
        let ecn = [Ecn::NotEct, Ecn::Ect1, Ecn::Ect0, Ecn::Ce][field as usize];
        let stream = self.streams.entry(ssrc).or_insert_with(|| Stream::new(now, sequence));
        stream.add(now, sequence, ecn);
        if stream.unreported() >= MAX_WORDS - BLOCK_HEADER_WORDS {
            return self.report(now);
        }
        let due = now + if matches!(ecn, Ecn::Ect1 | Ecn::Ce) { SHORT_INTERVAL } else { INTERVAL };
        self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
    }

    /// Sends as many reports as the unreported packets need.
    fn report(&mut self, now: Instant) {
        let clock = self.clock.get_or_insert_with(|| SystemInstant::now(now));
        let report_timestamp = (clock.ntp(now) >> 16) as u32;
        let mut send = |report_blocks| {
            let report = CcFeedbackReport { sender_ssrc: 0, report_blocks, report_timestamp };
            let message = Packet::Rtcp(vec![Box::new(report)]).into();
            self.writes.push_back(TaggedPacket {
                now,
                transport: TransportContext::default(),
                message,
            });
        };
        let (mut blocks, mut room) = (Vec::new(), MAX_WORDS);
        for (&ssrc, stream) in &mut self.streams {
            while stream.unreported() > 0 {
                if room <= BLOCK_HEADER_WORDS {
                    send(std::mem::take(&mut blocks));
                    room = MAX_WORDS;
                }
                let count = stream.unreported().min(room - BLOCK_HEADER_WORDS);
                blocks.push(stream.block(now, ssrc, count));
                room -= BLOCK_HEADER_WORDS + count.next_multiple_of(2);
            }
        }
        if !blocks.is_empty() {
            send(blocks);
        }
        self.streams.retain(|_, stream| now < stream.heard + IDLE_AFTER);
        self.due = None;
    }
}

impl Protocol<TaggedPacket, TaggedPacket, ()> for Reporter {
    type Rout = TaggedPacket;
    type Wout = TaggedPacket;
    type Eout = ();
    type Error = Error;
    type Time = Instant;

    fn handle_read(&mut self, msg: TaggedPacket) -> Result<(), Error> {
        if let Packet::Rtp(packet) = &msg.message.packet {
            self.on_packet(msg.now, packet.header.ssrc, packet.header.sequence_number);
        }
        self.reads.push_back(msg);
        Ok(())
    }

    fn poll_read(&mut self) -> Option<TaggedPacket> {
        self.reads.pop_front()
    }

    fn handle_write(&mut self, msg: TaggedPacket) -> Result<(), Error> {
        self.writes.push_back(msg);
        Ok(())
    }

    fn poll_write(&mut self) -> Option<TaggedPacket> {
        self.writes.pop_front()
    }

    fn handle_timeout(&mut self, now: Instant) -> Result<(), Error> {
        if self.due.is_some_and(|due| due <= now) {
            self.report(now);
        }
        Ok(())
    }

    fn poll_timeout(&mut self) -> Option<Instant> {
        self.due
    }
}

impl Interceptor for Reporter {
    fn bind_local_stream(&mut self, _: &StreamInfo) {}

    fn unbind_local_stream(&mut self, _: &StreamInfo) {}

    fn bind_remote_stream(&mut self, _: &StreamInfo) {}

    fn unbind_remote_stream(&mut self, _: &StreamInfo) {}
}
