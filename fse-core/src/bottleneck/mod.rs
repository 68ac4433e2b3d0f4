//! Shared bottleneck detection (RFC 8382).

mod summary;
mod trace;

use std::collections::BTreeMap;
use std::time::Instant;

use crate::{Outcome, PacketFeedback};
use summary::{Summary, T};
use trace::Trace;

/// Two paths are joined after so many intervals in which their delays moved together this closely,
const JOIN_AFTER: u32 = 8;
const JOIN_ABOVE: f64 = 0.65;
/// and parted as soon as they no longer do, since a wrong group is the worse mistake.
const PART_BELOW: f64 = 0.28;

/// Finds which of one sender's paths share a bottleneck, from their feedback alone.
///
/// Paths are named by keys of your choice. Two are grouped once the statistics of RFC 8382 have
/// agreed, and their delays have risen and fallen together, for a few seconds. The work grows with
/// the square of the number of paths, so it suits up to about a hundred.
#[derive(Clone, Debug)]
pub struct BottleneckDetector<K> {
    epoch: Option<Instant>,
    /// The interval in which the groups were last formed.
    decided: u64,
    paths: BTreeMap<K, Watched<K>>,
    /// For each pair that looks alike, in how many intervals it has.
    evidence: BTreeMap<(K, K), u32>,
}

#[derive(Clone, Debug)]
struct Watched<K> {
    summary: Summary,
    trace: Trace,
    group: K,
}

impl<K: Copy + Ord> BottleneckDetector<K> {
    /// A detector that knows no path.
    pub fn new() -> Self {
        Self { epoch: None, decided: 0, paths: BTreeMap::new(), evidence: BTreeMap::new() }
    }

    /// Takes in one report on a path, in the order of sending. All paths' times of sending must
    /// be on the same clock.
    pub fn on_feedback(&mut self, path: K, now: Instant, packets: &[PacketFeedback]) {
        let epoch = *self.epoch.get_or_insert(now);
        let seconds = |time: Instant| time.saturating_duration_since(epoch).as_secs_f64();
        let new = || Watched { summary: Summary::default(), trace: Trace::default(), group: path };
        let watched = self.paths.entry(path).or_insert_with(new);
        for packet in
            packets.iter().filter(|packet| packet.sent >= epoch && packet.outcome != Outcome::Late)
        {
            let sent = seconds(packet.sent);
            let owd = packet.arrival().map(|arrival| arrival.as_secs_f64() - sent);
            watched.summary.add(sent, owd);
            if let Some(owd) = owd {
                watched.trace.add(sent, owd);
            }
        }
        let interval = (seconds(now) / T) as u64;
        if interval > self.decided {
            self.decided = interval;
            self.weigh(seconds(now));
            self.regroup();
        }
    }

    /// Forgets a path.
    pub fn remove(&mut self, path: K) {
        self.paths.remove(&path);
        self.evidence.retain(|&(a, b), _| a != path && b != path);
        self.regroup();
    }

    /// The lowest key among the paths that share this one's bottleneck, which may be its own.
    pub fn group_of(&self, path: K) -> K {
        self.paths.get(&path).map_or(path, |watched| watched.group)
    }

    fn weigh(&mut self, now: f64) {
        for (&a, first) in &self.paths {
            for (&b, second) in self.paths.range(a..).skip(1) {
                let correlation = first.trace.correlation(&second.trace, now);
                if correlation < PART_BELOW {
                    self.evidence.remove(&(a, b));
                } else if correlation > JOIN_ABOVE && first.summary.resembles(&second.summary) {
                    let evidence = self.evidence.entry((a, b)).or_default();
                    *evidence = evidence.saturating_add(1);
                }
            }
        }
    }

    /// A path needs half of a group to vouch for it, so one that has moved cannot bridge two.
    fn regroup(&mut self) {
        let mut groups: Vec<Vec<K>> = Vec::new();
        for (&path, watched) in &mut self.paths {
            let joined = |other: &&K| self.evidence.get(&(**other, path)) >= Some(&JOIN_AFTER);
            match groups
                .iter_mut()
                .find(|group| 2 * group.iter().filter(joined).count() >= group.len())
            {
                Some(group) => {
                    watched.group = group[0];
                    group.push(path);
                }
                None => {
                    watched.group = path;
                    groups.push(vec![path]);
                }
            }
        }
    }
}

impl<K: Copy + Ord> Default for BottleneckDetector<K> {
    fn default() -> Self {
        Self::new()
    }
}
