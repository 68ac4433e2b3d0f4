use std::time::{Duration, Instant};

use super::{Coupling, Entry, Table};
use crate::Bitrate;

/// The Active FSE (RFC 8699, section 5.3.1), and the default.
///
/// Each controller's change is added to the group's rate, which is then divided anew.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Active;

impl Active {
    /// The algorithm.
    pub fn new() -> Self {
        Self
    }
}

impl Coupling for Active {
    fn update(&mut self, _: Instant, _: Duration, table: &mut Table) {
        add_changes(table);
        table.share_out();
    }
}

/// The Conservative Active FSE (RFC 8699, section 5.3.2).
///
/// When one controller backs off, the whole group backs off in proportion, as a single flow
/// would, and then holds its rate for two round trips. It suits controllers that cut once per
/// congestion event. One that makes small corrections all the time is slowed by the hold.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conservative {
    /// When the timer was set, and for how long.
    timer: Option<(Instant, Duration)>,
}

impl Conservative {
    /// The algorithm.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Coupling for Conservative {
    fn update(&mut self, now: Instant, rtt: Duration, table: &mut Table) {
        if self.timer.is_none_or(|(set, length)| now.saturating_duration_since(set) >= length) {
            // Of several cuts in one round the deepest counts, so their order cannot matter.
            let cut = |entry: &Entry| {
                let cc_r = entry.cc_r.filter(|&cc_r| cc_r < entry.fse_r)?;
                Some(cc_r / entry.fse_r)
            };
            match table.entries.iter().filter_map(cut).min_by(f64::total_cmp) {
                Some(ratio) => {
                    table.s_cr = in_use(table) * ratio;
                    self.timer = Some((now, rtt.saturating_mul(2)));
                }
                None => add_changes(table),
            }
        }
        table.share_out();
    }
}

/// Step (a), S_CR += CC_R(f) - FSE_R(f), for every flow in the round.
fn add_changes(table: &mut Table) {
    let updated = || table.entries.iter().filter(|entry| entry.cc_r.is_some());
    let cc_r: Bitrate = updated().filter_map(Entry::calculated).sum();
    let fse_r: Bitrate = updated().map(Entry::share).sum();
    table.s_cr = if cc_r < fse_r {
        in_use(table) - (fse_r - cc_r)
    } else {
        // Rate that no flow wants is never tested, so it must not pile up.
        (table.s_cr + (cc_r - fse_r)).min(desired(table).max(table.s_cr))
    };
}

/// S_CR without the part that no flow wants, since a cut taken from that would change nothing.
fn in_use(table: &Table) -> Bitrate {
    table.s_cr.min(desired(table))
}

fn desired(table: &Table) -> Bitrate {
    table.entries.iter().map(|entry| entry.demand.desired()).sum()
}
