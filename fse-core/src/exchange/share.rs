//! Weighted max-min shares with floors.
//!
//! The loop of RFC 8699, 5.3.1 (c) can spin for ever on rounding or on a desired rate of zero.
//! This finds the same shares by a search over the levels at which a limit starts to bind.

use super::Entry;
use crate::Bitrate;

/// Kept between calls, so that a round allocates nothing.
#[derive(Clone, Debug, Default)]
pub(super) struct Scratch {
    admitted: Vec<usize>,
    levels: Vec<f64>,
}

pub(super) fn share_out(total: Bitrate, entries: &mut [Entry], scratch: &mut Scratch) {
    if entries.iter().map(|entry| entry.demand.desired()).sum::<Bitrate>() < total {
        return entries.iter_mut().for_each(|entry| entry.fse_r = entry.demand.desired());
    }
    let Scratch { admitted, levels } = scratch;
    admit(total, entries, admitted);
    let flows = || admitted.iter().map(|&index| &entries[index]);

    // At level x, a flow takes weight * x, held within its limits.
    levels.clear();
    levels.extend(flows().flat_map(binding_levels));
    levels.sort_unstable_by(f64::total_cmp);
    let taken = |level: f64| -> f64 {
        let take = |entry: &Entry| {
            (entry.demand.weight().bounded() * level)
                .clamp(entry.demand.min().as_bps_f64(), entry.demand.desired().as_bps_f64())
        };
        flows().map(take).sum()
    };
    let fitting = levels.partition_point(|&level| taken(level) <= total.as_bps_f64());
    let level = levels[..fitting].last().copied().unwrap_or(0.0);

    // Just above that level no limit starts or stops binding, so the free flows split the rest.
    let held_at = |entry: &Entry| match binding_levels(entry) {
        [_, capped] if capped <= level => Some(entry.demand.desired()),
        [lifted, _] if lifted > level => Some(entry.demand.min()),
        _ => None,
    };
    let rest = total - flows().filter_map(held_at).sum();
    let free = flows().filter(|entry| held_at(entry).is_none());
    let s_p: f64 = free.map(|entry| entry.demand.weight().bounded()).sum();

    // What lies above the floors is handed out from a budget, so rounding cannot overspend.
    let mut budget = total - flows().map(|entry| entry.demand.min()).sum();
    entries.iter_mut().for_each(|entry| entry.fse_r = Bitrate::ZERO);
    for &index in admitted.iter() {
        let entry = &mut entries[index];
        let demand = entry.demand;
        let share = held_at(entry).unwrap_or_else(|| {
            Bitrate::bps((rest.as_bps_f64() * demand.weight().bounded() / s_p) as u64)
        });
        let extra = (share.min(demand.desired()) - demand.min()).min(budget);
        budget -= extra;
        entry.fse_r = demand.min() + extra;
    }
}

/// The levels at which a flow leaves its floor and reaches its desired rate.
fn binding_levels(entry: &Entry) -> [f64; 2] {
    let demand = &entry.demand;
    [demand.min(), demand.desired()].map(|rate| rate.as_bps_f64() / demand.weight().bounded())
}

/// Lists the flows whose floors fit into `total`.
fn admit(total: Bitrate, entries: &[Entry], admitted: &mut Vec<usize>) {
    admitted.clear();
    admitted.extend(0..entries.len());
    if entries.iter().map(|entry| entry.demand.min()).sum::<Bitrate>() <= total {
        return;
    }
    admitted.sort_unstable_by(|&a, &b| {
        let (x, y) = (&entries[a].demand, &entries[b].demand);
        (y.is_protected().cmp(&x.is_protected()))
            .then(y.weight().get().total_cmp(&x.weight().get()))
            .then(x.min().cmp(&y.min()))
            .then(x.desired().cmp(&y.desired()))
            .then(a.cmp(&b))
    });
    let (mut left, mut left_after_protected, mut full) = (total, total, false);
    admitted.retain(|&index| {
        let demand = &entries[index].demand;
        // Suspending those below a flow that cannot fit even alone would only idle the link.
        if demand.min() > left_after_protected {
            return false;
        }
        full |= demand.min() > left;
        if full {
            return demand.min() == Bitrate::ZERO;
        }
        left -= demand.min();
        if demand.is_protected() {
            left_after_protected = left;
        }
        true
    });
}
