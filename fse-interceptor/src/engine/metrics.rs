//! Reports a connection through the `metrics` facade. All connections add to the same series, so
//! the number of series does not grow with them. `docs/production.md` lists them.

use std::sync::Once;
use std::time::{Duration, Instant};

use metrics::{
    Gauge, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
};

use strum::IntoEnumIterator;

use crate::{FlowState, FlowStats, Limit, State, Stats};

const PERIOD: Duration = Duration::from_secs(1);

/// Each counter's name and help.
const COUNTERS: [(&str, &str); 7] = [
    ("fse_sent_packets_total", "RTP packets sent, with repairs and FEC"),
    ("fse_dropped_packets_total", "Packets dropped before they were sent"),
    ("fse_repairs_total", "Retransmissions sent"),
    ("fse_dropped_repairs_total", "Retransmissions withheld"),
    ("fse_suspensions_total", "Times that a flow was suspended"),
    ("fse_breaker_trips_total", "Times that a circuit breaker stopped media"),
    ("fse_malformed_reports_total", "Feedback reports that were dropped"),
];

/// A connection's part of the gauges: its state, its limit, and how many of its flows are suspended.
type Levels = (State, Limit, f64);

fn gauges((state, limit, suspended): Levels) -> [(Gauge, f64); 3] {
    [
        (gauge!("fse_connections", "state" => <&str>::from(state)), 1.0),
        (gauge!("fse_limited_connections", "limited_by" => <&str>::from(limit)), 1.0),
        (gauge!("fse_suspended_flows"), suspended),
    ]
}

/// A flow's first four counters, and whether it is suspended.
#[derive(Clone, Copy, Default)]
struct Counted([u64; 4], bool);

#[derive(Default)]
pub(super) struct Metrics {
    due: Option<Instant>,
    levels: Option<Levels>,
    /// What has yet to be added to each of the [`COUNTERS`].
    pending: [u64; COUNTERS.len()],
    /// As last seen, in the order of the stats.
    flows: Vec<(u64, Counted)>,
    tripped: bool,
    malformed: u64,
}

impl Metrics {
    /// Counts what has changed, and reports once a second. `congested` is whether a congestion
    /// breaker has stopped any media. A `dormant` connection is in no gauge or histogram.
    pub(super) fn observe(&mut self, now: Instant, stats: &Stats, congested: bool, dormant: bool) {
        let tripped = congested || stats.state == State::Stopped;
        let flows = || stats.flows.iter().chain(&stats.external_flows);
        if !flows().map(|flow| flow.id).eq(self.flows.iter().map(|&(id, _)| id)) {
            let known = |id| self.flows.iter().find(|it| it.0 == id).copied();
            let entry = |flow: &FlowStats| known(flow.id).unwrap_or((flow.id, Counted::default()));
            self.flows = flows().map(entry).collect();
        }
        let [of_flows @ .., suspensions, trips, malformed] = &mut self.pending;
        for (flow, (_, last)) in flows().zip(&mut self.flows) {
            let counts =
                [flow.sent_packets, flow.dropped_packets, flow.sent_repairs, flow.dropped_repairs];
            let suspended = flow.state == FlowState::Suspended;
            let Counted(before, was) = std::mem::replace(last, Counted(counts, suspended));
            (0..counts.len()).for_each(|at| of_flows[at] += counts[at].saturating_sub(before[at]));
            *suspensions += u64::from(suspended && !was);
        }
        *trips += u64::from(tripped && !self.tripped);
        *malformed += stats.malformed_reports - self.malformed;
        (self.tripped, self.malformed) = (tripped, stats.malformed_reports);

        if dormant {
            self.flush(None);
        } else if self.due.is_none_or(|due| now >= due) || self.flows.is_empty() {
            self.due = Some(now + PERIOD);
            self.report(stats);
        }
    }

    fn report(&mut self, stats: &Stats) {
        static DESCRIBED: Once = Once::new();
        DESCRIBED.call_once(describe);
        let suspended = self.flows.iter().filter(|(_, counted)| counted.1).count() as f64;
        // A connection without flows makes no allocations, and would keep its last state for ever.
        self.flush((!self.flows.is_empty()).then_some((stats.state, stats.limited_by, suspended)));
        if self.levels.is_some() {
            histogram!("fse_estimate_bits_per_second").record(stats.estimate.as_bps_f64());
            histogram!("fse_loss_ratio").record(stats.loss);
        }
        if let Some(rtt) = stats.rtt {
            histogram!("fse_rtt_seconds").record(rtt);
            histogram!("fse_queuing_delay_seconds").record(stats.queuing_delay);
        }
    }

    /// Adds to the counters, and replaces the connection's part of the gauges.
    fn flush(&mut self, levels: Option<Levels>) {
        for ((name, _), count) in COUNTERS.into_iter().zip(std::mem::take(&mut self.pending)) {
            counter!(name).increment(count);
        }
        let before = std::mem::replace(&mut self.levels, levels);
        if before.is_none() && levels.is_some() {
            // Prometheus wants each series to exist before its state first occurs.
            for (state, limit) in State::iter().cycle().zip(Limit::iter()) {
                gauges((state, limit, 0.0)).iter().for_each(|(gauge, _)| gauge.increment(0.0));
            }
        }
        // Taking away comes first, so that a scrape in between never counts a connection twice.
        if before != levels {
            before.into_iter().flat_map(gauges).for_each(|(gauge, part)| gauge.decrement(part));
            levels.into_iter().flat_map(gauges).for_each(|(gauge, part)| gauge.increment(part));
        }
    }
}

impl Drop for Metrics {
    fn drop(&mut self) {
        self.flush(None);
    }
}

fn describe() {
    COUNTERS.into_iter().for_each(|(name, help)| describe_counter!(name, help));
    describe_gauge!("fse_connections", "Connections that have flows, by state");
    describe_gauge!("fse_limited_connections", "The same, by why they are not sending faster");
    describe_gauge!("fse_suspended_flows", "Flows that are suspended");
    describe_histogram!("fse_estimate_bits_per_second", "Each connection's estimate, each second");
    describe_histogram!("fse_loss_ratio", "Each connection's loss, each second");
    describe_histogram!("fse_rtt_seconds", "Each connection's round trip, each second");
    describe_histogram!("fse_queuing_delay_seconds", "Each connection's queue, each second");
}
