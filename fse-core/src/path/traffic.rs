//! Rates and loss over a recent stretch of arrivals.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::{Bitrate, DataSize, Outcome, PacketFeedback};

/// The span for rates: long enough to even out frames, short enough to follow the link.
pub const RATE_WINDOW: Duration = Duration::from_millis(500);
/// A packet that is delayed this much more than the one before has met a stall.
pub(super) const STALL: Duration = Duration::from_millis(100);
const SPACING: Duration = Duration::from_millis(20);
const MAX_MARKS: usize = 56;
/// Asked for several times per report, so worked out once.
const USUAL_SPANS: [Duration; 2] = [RATE_WINDOW, Duration::from_secs(1)];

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
    /// The first arrival after the last stall.
    resumed: Option<Mark>,
    /// Each with the position of its first mark.
    usual: [(usize, Window); 2],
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
            let stalled =
                |last: Mark| (arrival - last.arrival).saturating_sub(sent - last.sent) > STALL;
            if self.newest.replace(mark).is_some_and(stalled) {
                self.resumed = Some(mark);
            }
            if self.marks.back().is_none_or(|last| arrival - last.arrival >= SPACING) {
                if self.marks.len() == MAX_MARKS {
                    self.marks.pop_front();
                }
                self.marks.push_back(mark);
            }
        }
        self.usual = [0, 1].map(|at| self.measure(USUAL_SPANS[at], self.usual[at].0));
    }

    #[inline]
    pub(super) fn window(&self, span: Duration) -> Window {
        let usual = USUAL_SPANS.iter().position(|&usual| usual == span);
        usual.map_or_else(|| self.measure(span, usize::MAX), |at| self.usual[at]).1
    }

    /// Whether too little has arrived since the last stall to tell the link's rate.
    pub(super) fn has_just_stalled(&self) -> bool {
        self.resumed
            .zip(self.newest)
            .is_some_and(|(from, to)| to.arrival - from.arrival < 2 * SPACING)
    }

    /// As `window`, but only since the last stall, once enough has arrived after that.
    pub(super) fn since_stall(&self, span: Duration) -> Window {
        let whole = self.window(span);
        let Some((from, to)) = self.resumed.zip(self.newest) else { return whole };
        let since = to.arrival - from.arrival;
        let recent = between(&from, &to);
        // A short burst is no exact measure, but the link carries more than the stall has let through.
        let usable = since >= 2 * SPACING || (recent.delivery_rate > whole.delivery_rate);
        if usable && since < span + SPACING { recent } else { whole }
    }

    /// Searches from the mark at `guess`, which spares most of the cache misses of a bisection.
    fn measure(&self, span: Duration, guess: usize) -> (usize, Window) {
        let Some(to) = self.newest else { return Default::default() };
        let old_enough = |mark: &Mark| to.arrival - mark.arrival >= span;
        let mut at = guess.min(self.marks.len() - 1);
        while self.marks.get(at + 1).is_some_and(old_enough) {
            at += 1;
        }
        while at > 0 && !old_enough(&self.marks[at]) {
            at -= 1;
        }
        (at, between(&self.marks[at], &to))
    }
}

fn between(from: &Mark, to: &Mark) -> Window {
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
