//! Rounds the shares of simulcast flows down to their layers, and passes on what is left.

use std::time::Instant;

use fse_core::{Bitrate, Entry};

use super::flow::FlowShare;
use crate::FlowState;

/// Chooses each simulcast flow's layer, in the `order` of their positions.
///
/// `entries` divide `total` as if every such flow asked for its top layer. `proven` is the fraction
/// of `total` that the link has lately delivered. Returns whether a flow would move up if a probe
/// confirmed the rest.
pub(super) fn choose(
    now: Instant,
    (flows, entries): (&mut [FlowShare], &[Entry]),
    order: &[usize],
    total: Bitrate,
    proven: f64,
) -> bool {
    let (mut left, mut greedy_weight) = (total, 0.0);
    for (flow, entry) in flows.iter().zip(entries) {
        let layer = flow.layer_cost(now, entry.share(), proven);
        left -= layer.unwrap_or(entry.share()).min(entry.share());
        let greedy = flow.state() == FlowState::Active && entry.share() < entry.demand().desired();
        if layer.is_none() && greedy && !flow.audio {
            greedy_weight += entry.demand().weight().get();
        }
    }
    for &position in order {
        left -= lift(now, &mut flows[position], entries[position].share(), left, proven);
    }
    let mut unproven = false;
    let mut switching = order.iter().any(|&position| flows[position].is_switching(now));
    for &position in order {
        let (flow, entry) = (&mut flows[position], &entries[position]);
        flow.may_climb = !switching;
        let (share, weight) = (flow.layer_budget, entry.demand().weight().get());
        let lifted = if share > entry.share() { share } else { Bitrate::ZERO };
        let own = flow.layer_cost(now, share, proven).unwrap_or_default().min(share);
        // What rounding has freed is split by weight with the flows that can use any rate.
        let from_others = (left - (share - own)) * (weight / (weight + greedy_weight));
        let budget = match share {
            Bitrate::ZERO => Bitrate::ZERO,
            _ => (share + from_others).min(own + left).max(lifted),
        };
        unproven |= flow.layer_cost(now, budget, 1.0) > flow.layer_cost(now, budget, proven);
        left = left + own - flow.choose_layer(now, budget, proven);
        switching |= flow.is_switching(now);
        flow.may_climb = true;
    }
    unproven
}

/// What rounding has `left` first goes to the pictures that barely move. Sets the flow's budget to
/// its `share` or to enough for half its frames, and returns what that takes of the rest.
fn lift(now: Instant, flow: &mut FlowShare, share: Bitrate, left: Bitrate, proven: f64) -> Bitrate {
    let wanted = flow.budget_for_motion().filter(|&it| Bitrate::ZERO < share && share < it);
    let cost = |budget| flow.layer_cost(now, budget, proven).unwrap_or_default().min(budget);
    let extra = wanted.map(|wanted| cost(wanted) - cost(share)).filter(|&it| it <= left);
    flow.layer_budget = extra.and(wanted).unwrap_or(share);
    extra.unwrap_or_default()
}
