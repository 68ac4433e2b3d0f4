//! Chooses each packet's traffic class: its ECN field and its DSCP, as far as the path has shown
//! that it carries them.

use std::time::{Duration, Instant};

use super::marking::Marking;
use super::record::Record;
use crate::api::traffic_class::{Ecn, TrafficClass};

/// A code point is in doubt once this many packets with it are unanswered for this long. Reports
/// of loss cannot tell, since a packet in a slower queue is reported missing too.
const UNANSWERED: (u32, Duration) = (3, Duration::from_secs(1));

/// One DSCP that is in use. Some networks block some code points (RFC 8835, section 4.2).
#[derive(Debug)]
struct CodePoint {
    dscp: u8,
    marking: Marking,
    /// How many packets have left with it since the last arrival, and when the first did.
    unanswered: Option<(u32, Instant)>,
}

#[derive(Debug, Default)]
pub(crate) struct Marker {
    /// Whether any kind of mark is asked for. Each packet checks only this.
    pub(crate) wanted: bool,
    /// ECT(0) or ECT(1), if ECN is asked for.
    ect: Ecn,
    ecn: Marking,
    /// The SSRCs that have a DSCP, in rising order, each with its position in `code_points`.
    streams: Vec<(u32, usize)>,
    code_points: Vec<CodePoint>,
    /// Reports cover only the packets that have a transport number.
    needs_number: bool,
}

impl Marker {
    /// Sets the ECN field to send, and the DSCP of each SSRC.
    pub(crate) fn configure(&mut self, ect: Ecn, streams: impl Iterator<Item = (u32, u8)>) {
        self.streams.clear();
        for (ssrc, dscp) in streams.filter(|&(_, dscp)| dscp != 0) {
            let at = self.position(dscp).unwrap_or_else(|| {
                self.code_points.push(CodePoint { dscp, marking: Marking::Off, unanswered: None });
                self.code_points.len() - 1
            });
            self.streams.push((ssrc, at));
        }
        self.streams.sort_unstable();
        (self.ect, self.wanted) = (ect, ect != Ecn::NotCapable || !self.streams.is_empty());
    }

    fn position(&self, dscp: u8) -> Option<usize> {
        self.code_points.iter().position(|it| it.dscp == dscp)
    }

    /// Whether the marks may put packets into different queues.
    pub(super) fn may_reorder(&self) -> bool {
        self.ect == Ecn::Scalable || !self.streams.is_empty()
    }

    /// The ECN field that every packet now gets.
    pub(crate) fn ecn(&self) -> Ecn {
        if self.ecn == Marking::On { self.ect } else { Ecn::NotCapable }
    }

    /// `live` is whether transport feedback is arriving, and `twcc` whether it is TWCC, which
    /// cannot report ECN.
    pub(super) fn tick(&mut self, now: Instant, live: bool, twcc: bool) {
        self.needs_number = twcc;
        self.ecn.tick(now, self.ect != Ecn::NotCapable && live && !twcc);
        for CodePoint { marking, unanswered, .. } in &mut self.code_points {
            marking.tick(now, live);
            let overdue = |&mut (count, since): &mut (u32, Instant)| {
                !live || (count >= UNANSWERED.0 && now - since > UNANSWERED.1)
            };
            match (unanswered.take_if(overdue), *marking) {
                (None, _) => {}
                // The route may have changed, so test it again. Only a test can fail.
                (_, Marking::On) => *marking = Marking::TEST,
                _ => marking.fail(now, "drops some DSCP marks"),
            }
        }
    }

    /// The class of a packet that is about to leave.
    pub(crate) fn mark(&mut self, record: &Record) -> TrafficClass {
        // A report could not tell a retransmission without RTX from its original.
        let ecn = !record.repeated && self.ecn.marks_next();
        // No packet tests both marks, or the loss of it would count against both.
        let may_test = !(record.repeated || ecn && self.ecn.is_testing())
            && (record.numbered || !self.needs_number);
        let stream = self.streams.binary_search_by_key(&record.ssrc, |&(ssrc, _)| ssrc).ok();
        let dscp = stream.and_then(|at| {
            let CodePoint { dscp, marking, unanswered } = &mut self.code_points[self.streams[at].1];
            let marked = if may_test { marking.marks_next() } else { *marking == Marking::On };
            if marked && may_test {
                let (count, _) = unanswered.get_or_insert((0, record.sent));
                *count = count.saturating_add(1);
            }
            marked.then_some(*dscp)
        });
        TrafficClass::new(dscp.unwrap_or(0), if ecn { self.ect } else { Ecn::NotCapable })
    }

    /// Takes the result of a packet that was sent with this class: its ECN field on arrival, or
    /// `None` if it was lost. Returns whether that says anything about congestion, which the loss of
    /// a test packet does not.
    pub(super) fn on_report(
        &mut self,
        now: Instant,
        sent: TrafficClass,
        echo: Option<Ecn>,
    ) -> bool {
        let mut was_a_test = false;
        if let Some(at) = self.position(sent.dscp()) {
            let CodePoint { marking, unanswered, .. } = &mut self.code_points[at];
            was_a_test = *marking != Marking::On;
            if echo.is_some() {
                marking.on_arrival();
                *unanswered = None;
            }
        }
        if sent.ecn() != Ecn::NotCapable {
            was_a_test |= self.ecn != Marking::On;
            match echo {
                Some(echo) if echo == sent.ecn() || echo == Ecn::Congested => self.ecn.on_arrival(),
                Some(_) => self.ecn.fail(now, "clears or rewrites ECN marks"),
                None if self.ecn.on_loss() => self.ecn.fail(now, "drops ECN marks"),
                None => {}
            }
        }
        echo.is_some() || !was_a_test
    }
}
