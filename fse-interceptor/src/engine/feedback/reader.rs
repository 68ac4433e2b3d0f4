//! Turns the statuses in a TWCC or RFC 8888 report into packet results, skipping those that an
//! earlier report gave.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use fse_core::Outcome;

use super::history::History;
use super::record::{Fate, Record, RecordId};
use crate::Feedback;
use crate::api::traffic_class::Ecn;

/// A peer may send both formats. The second is ignored unless the first has stopped for this long.
const FORMAT_PATIENCE: Duration = Duration::from_secs(2);
/// In microseconds: the error allowed before an arrival time counts as impossible.
const CLOCK_SLACK: i64 = 20_000;
/// In microseconds: puts arrival times well above zero, however far the delay falls.
const CLOCK_ORIGIN: i64 = 86_400_000_000;

/// What a report says of one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Missing,
    /// `at` is in microseconds on the receiver's clock, if the report has it.
    Arrived {
        at: Option<i64>,
        ecn: Ecn,
    },
}

#[derive(Debug, Default)]
pub(crate) struct Reader {
    /// The format to switch to as soon as it arrives, without waiting for the other to stop.
    preferred: Option<Feedback>,
    format: Option<(Feedback, Instant)>,
    statuses: Vec<(RecordId, Status)>,
    /// See [`excuse_overtaken`](Self::excuse_overtaken).
    excused: Vec<RecordId>,
    clock: Option<ReceiverClock>,
}

impl Reader {
    pub(crate) fn new(preferred: Option<Feedback>) -> Self {
        Self { preferred, ..Self::default() }
    }

    pub(crate) fn format(&self) -> Option<Feedback> {
        self.format.map(|(format, _)| format)
    }

    /// Keeps a status for [`finish`](Self::finish), unless it was already known.
    #[inline]
    pub(crate) fn note(&mut self, id: RecordId, record: &Record, status: Status) {
        if is_news(record, status) && self.statuses.len() < super::history::MAX_RECORDS {
            self.statuses.push((id, status));
        }
    }

    /// Holds back the news that a packet is missing while it may only be in a slower queue. That
    /// ends when it arrives, or when a later packet does that cannot have overtaken it: one with
    /// the same DSCP, and not in an L4S queue unless both are.
    pub(crate) fn excuse_overtaken(&mut self, history: &History) {
        let is_open =
            |&id: &RecordId| history.get(id).is_some_and(|it| it.fate == Fate::Unreported);
        let held = self.excused.drain(..).filter(is_open);
        self.statuses.extend(held.map(|id| (id, Status::Missing)));
        // Newest first, and a packet's arrival before its absence.
        self.statuses
            .sort_unstable_by_key(|&(id, it)| (Reverse(history.order(id)), it == Status::Missing));
        self.statuses.dedup_by_key(|&mut (id, _)| id);
        // Sets of DSCPs: those with a later arrival, and those with one that is not for L4S.
        let (mut any, mut classic) = (0_u64, 0_u64);
        self.statuses.retain(|&(id, status)| {
            let class = history.get(id).map(|record| record.class).unwrap_or_default();
            let (dscp, l4s) = (1 << class.dscp(), class.ecn() == Ecn::Scalable);
            if status != Status::Missing {
                (any, classic) = (any | dscp, if l4s { classic } else { classic | dscp });
            }
            let is_known = dscp & if l4s { any } else { classic } != 0;
            self.excused.extend((!is_known).then_some(id));
            is_known
        });
        self.statuses.reverse();
    }

    /// Passes the noted statuses to `tell`, in the order of sending. Returns whether there were
    /// any.
    pub(crate) fn finish(
        &mut self,
        now: Instant,
        format: Feedback,
        history: &mut History,
        mut tell: impl FnMut(&Record, Outcome, Status),
    ) -> bool {
        let other =
            self.format.is_some_and(|(used, last)| used != format && now - last < FORMAT_PATIENCE);
        if (other && self.preferred != Some(format)) || self.statuses.is_empty() {
            self.statuses.clear();
            return false;
        }
        self.format = Some((format, now));
        if format != Feedback::Twcc {
            self.statuses.sort_unstable_by_key(|&(id, _)| history.order(id));
        }
        // In microseconds: when the receiver's timestamps wrap.
        let period = if format == Feedback::Twcc { 64_000 << 24 } else { 1_000_000 << 16 };
        let mut newest = None;
        for (id, status) in self.statuses.drain(..) {
            let Some(record) = history.get_mut(id).filter(|record| is_news(record, status)) else {
                continue;
            };
            // A copy comes a round trip after its original would have. An arrival that is on time
            // is the original's, which had only been overtaken.
            let on_time = |clock: &ReceiverClock| matches!(status, Status::Arrived { at: Some(at), .. } if clock.is_on_time(record.sent, at));
            let is_copy = record.repeated && !self.clock.as_ref().is_some_and(on_time);
            let outcome = match (status, record.fate, is_copy) {
                (Status::Missing, ..) | (_, Fate::Unreported, true) => Some(Outcome::Lost),
                (_, _, true) => None,
                (_, Fate::Lost, _) => Some(Outcome::Late),
                (Status::Arrived { at, ecn }, ..) => at.map(|at| {
                    let clock =
                        self.clock.get_or_insert_with(|| ReceiverClock::new(record.sent, at));
                    let at = clock.arrival(now, record.sent, at, period);
                    if ecn == Ecn::Congested { Outcome::Marked(at) } else { Outcome::Received(at) }
                }),
            };
            record.fate = if status == Status::Missing { Fate::Lost } else { Fate::Received };
            if let Some(outcome) = outcome {
                tell(record, outcome, status);
            }
            newest = Some(id);
        }
        if let Some(id) = newest {
            history.mark_answered(id);
        }
        true
    }
}

fn is_news(record: &Record, status: Status) -> bool {
    match record.fate {
        Fate::Unreported => true,
        Fate::Lost => status != Status::Missing,
        Fate::Received => false,
    }
}

/// Maps the receiver's timestamps onto a clock that neither wraps nor steps. In microseconds.
#[derive(Debug)]
struct ReceiverClock {
    epoch: Instant,
    /// When the last report came and the last packet left, each also since the epoch. Packets
    /// often share these, and converting them is slow.
    now: (Instant, i64),
    sent: (Instant, i64),
    /// The last packet's one-way delay as reported, and as passed on.
    raw: i64,
    delay: i64,
    /// How long that packet took to be reported, which bounds its delay.
    round_trip: i64,
    least_round_trip: i64,
}

impl ReceiverClock {
    fn new(epoch: Instant, at: i64) -> Self {
        Self {
            epoch,
            now: (epoch, 0),
            sent: (epoch, 0),
            raw: at,
            delay: 0,
            round_trip: 0,
            least_round_trip: i64::MAX,
        }
    }

    /// Whether a packet took about as long as the last one.
    fn is_on_time(&self, sent: Instant, at: i64) -> bool {
        (at - self.micros(sent) - self.raw).abs() < self.least_round_trip / 2
    }

    fn micros(&self, time: Instant) -> i64 {
        match time.checked_duration_since(self.epoch) {
            Some(later) => later.as_secs() as i64 * 1_000_000 + i64::from(later.subsec_micros()),
            None => -((self.epoch - time).as_micros() as i64),
        }
    }

    fn arrival(&mut self, now: Instant, sent: Instant, at: i64, period: i64) -> Duration {
        if self.now.0 != now {
            self.now = (now, self.micros(now));
        }
        if self.sent.0 != sent {
            self.sent = (sent, self.micros(sent));
        }
        let sent = self.sent.1;
        let round_trip = self.now.1 - sent;
        let mut change = at - sent - self.raw;
        if change.abs() >= period / 2 {
            change = (change + period / 2).rem_euclid(period) - period / 2;
        }
        // The one-way delay cannot rise by more than this packet's round trip, or fall by more than
        // the last one's. A larger change is a step of the receiver's clock.
        if (-self.round_trip - CLOCK_SLACK..=round_trip + CLOCK_SLACK).contains(&change) {
            self.delay = (self.delay + change).clamp(-CLOCK_ORIGIN, CLOCK_ORIGIN);
        } else {
            tracing::debug!(change_us = change, "the receiver's clock stepped");
        }
        (self.raw, self.round_trip) = (at - sent, round_trip);
        self.least_round_trip = self.least_round_trip.min(round_trip);
        Duration::from_micros((CLOCK_ORIGIN + sent + self.delay).max(0) as u64)
    }
}
