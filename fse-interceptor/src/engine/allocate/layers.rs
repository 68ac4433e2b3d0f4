//! Rounds the shares of simulcast flows down to their layers, and passes on what is left.

use std::time::Instant;

use fse_core::{Bitrate, Entry};

use super::flow::FlowShare;
use super::ladder::Climb;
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
    let climb = Climb { proven, allowed: true };
    // An entry beyond the flows stands for other connections'.
    let theirs: Bitrate = entries[flows.len()..].iter().map(Entry::share).sum();
    let (mut left, mut greedy_weight) = (total - theirs, 0.0);
    for (flow, entry) in flows.iter().zip(entries) {
        let layer = flow.layer_cost(now, entry.share(), climb);
        left -= layer.unwrap_or(entry.share()).min(entry.share());
        let greedy = flow.state() == FlowState::Active && entry.share() < entry.demand().desired();
        if layer.is_none() && greedy && !flow.audio {
            greedy_weight += entry.demand().weight().get();
        }
    }
    for &position in order {
        let (budget, extra) = lift(now, &flows[position], entries[position].share(), left, climb);
        (flows[position].layer_budget, left) = (budget, left - extra);
    }
    let mut unproven = false;
    let mut switching = order.iter().any(|&position| flows[position].is_switching(now));
    for &position in order {
        let (flow, entry) = (&mut flows[position], &entries[position]);
        let climb = Climb { allowed: !switching, ..climb };
        let (share, weight) = (flow.layer_budget, entry.demand().weight().get());
        let lifted = if share > entry.share() { share } else { Bitrate::ZERO };
        let own = flow.layer_cost(now, share, climb).unwrap_or_default().min(share);
        // What rounding has freed is split by weight with the flows that can use any rate.
        let from_others = (left - (share - own)) * (weight / (weight + greedy_weight));
        let budget = match share {
            Bitrate::ZERO => Bitrate::ZERO,
            _ => (share + from_others).min(own + left).max(lifted),
        };
        unproven |= flow.layer_cost(now, budget, Climb { proven: 1.0, ..climb })
            > flow.layer_cost(now, budget, climb);
        left = left + own - flow.choose_layer(now, budget, climb);
        switching |= flow.is_switching(now);
    }
    unproven
}

/// What rounding has `left` first goes to the pictures that barely move. Returns the flow's budget,
/// which is its `share` or enough for half its frames, and what that takes of the rest.
fn lift(
    now: Instant,
    flow: &FlowShare,
    share: Bitrate,
    left: Bitrate,
    climb: Climb,
) -> (Bitrate, Bitrate) {
    let wanted = flow.budget_for_motion().filter(|&it| Bitrate::ZERO < share && share < it);
    let cost = |budget| flow.layer_cost(now, budget, climb).unwrap_or_default().min(budget);
    let lifted = wanted.map(|wanted| (wanted, cost(wanted) - cost(share)));
    lifted.filter(|&(_, extra)| extra <= left).unwrap_or((share, Bitrate::ZERO))
}
