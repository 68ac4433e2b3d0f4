//! Rates and loss over a recent stretch of arrivals.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::{Bitrate, DataSize, Outcome, PacketFeedback};

const SPACING: Duration = Duration::from_millis(20);
const MAX_MARKS: usize = 56;

/// The traffic of a recent stretch of time. All zero until two packets have arrived.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Window {
    /// The rate at which these packets were sent, the lost ones included.
    pub send_rate: Bitrate,
    /// The rate at which they arrived.
    pub delivery_rate: Bitrate,
    /// The fraction that was lost.
    pub loss: f64,
    /// The fraction that arrived with an ECN congestion mark.
    pub marked: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Totals {
    sent: DataSize,
    delivered: DataSize,
    packets: u64,
    lost: u64,
    marked: u64,
}

/// The totals as they stood when a packet arrived.
#[derive(Clone, Copy, Debug)]
struct Mark {
    sent: Instant,
    arrival: Duration,
    totals: Totals,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Traffic {
    totals: Totals,
    marks: VecDeque<Mark>,
    newest: Option<Mark>,
}

impl Traffic {
    pub(super) fn record(&mut self, packets: &[PacketFeedback]) {
        for packet in packets {
            let totals = &mut self.totals;
            if packet.outcome == Outcome::Late {
                totals.lost = totals.lost.saturating_sub(1);
                totals.delivered += packet.size;
                continue;
            }
            totals.packets += 1;
            totals.sent += packet.size;
            totals.marked += u64::from(matches!(packet.outcome, Outcome::Marked(_)));
            let Some(arrival) = packet.arrival() else {
                totals.lost += 1;
                continue;
            };
            totals.delivered += packet.size;
            let (sent, arrival) = self.newest.map_or((packet.sent, arrival), |newest| {
                (newest.sent.max(packet.sent), newest.arrival.max(arrival))
            });
            let mark = Mark { sent, arrival, totals: *totals };
            self.newest = Some(mark);
            if self.marks.back().is_none_or(|last| arrival - last.arrival >= SPACING) {
                if self.marks.len() == MAX_MARKS {
                    self.marks.pop_front();
                }
                self.marks.push_back(mark);
            }
        }
    }

    pub(super) fn window(&self, span: Duration) -> Window {
        let Some(to) = self.newest else { return Window::default() };
        let old_enough = self.marks.partition_point(|mark| to.arrival - mark.arrival >= span);
        let from = self.marks[old_enough.saturating_sub(1)];
        if from.arrival == to.arrival {
            return Window::default();
        }
        let (a, b) = (from.totals, to.totals);
        let packets = (b.packets - a.packets) as f64;
        Window {
            send_rate: (b.sent - a.sent) / (to.sent - from.sent).max(Duration::from_millis(1)),
            delivery_rate: (b.delivered - a.delivered) / (to.arrival - from.arrival),
            loss: b.lost.saturating_sub(a.lost) as f64 / packets,
            marked: (b.marked - a.marked) as f64 / packets,
        }
    }
}
