//! How well the groups that connections found by measurement match the links that they share.

use std::time::Duration;

use super::GroupingResults;
use super::math::{percent, round};
use crate::Scenario;

/// Counts pairs of connections, once at each sample.
#[derive(Debug, Default)]
pub(crate) struct Grouping {
    measured: u64,
    right: u64,
    separate: u64,
    wrong: u64,
    /// From a move to the last sample at which the mover was still wrongly coupled.
    longest_after_move: Option<Duration>,
}

impl Grouping {
    pub(crate) const STEP: Duration = Duration::from_millis(250);

    /// `found` is each connection's group, as its sender sees it.
    pub(crate) fn sample(&mut self, now: Duration, scenario: &Scenario, found: &[Option<u64>]) {
        let connections = &scenario.connections;
        for (a, b) in (0..connections.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let (first, second) = (&connections[a], &connections[b]);
            if first.group.is_none() || first.group != second.group {
                continue;
            }
            let links = second.route_at(now).links(true);
            let sharing = first.route_at(now).links(true).iter().any(|link| links.contains(link));
            let coupled = found[a].is_some() && found[a] == found[b];
            if now >= scenario.measure_from {
                self.measured += 1;
                self.right += u64::from(sharing == coupled);
            }
            self.separate += u64::from(!sharing);
            self.wrong += u64::from(coupled && !sharing);
            let moves =
                [first, second].map(|connection| now.checked_sub(connection.moved.as_ref()?.0));
            if let Some(since) = moves.into_iter().flatten().min() {
                let lasted = if coupled && !sharing { since + Self::STEP } else { Duration::ZERO };
                self.longest_after_move = self.longest_after_move.max(Some(lasted));
            }
        }
    }

    pub(super) fn results(&self) -> Option<GroupingResults> {
        (self.measured > 0).then(|| GroupingResults {
            pairs_right_pct: percent(self.right, self.measured),
            wrongly_coupled_pct: percent(self.wrong, self.separate),
            uncoupled_after_s: self.longest_after_move.map(|time| round(time.as_secs_f64(), 2)),
        })
    }
}
