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
    let mut unproven = false;
    for &position in order {
        let (flow, entry) = (&mut flows[position], &entries[position]);
        let (share, weight) = (entry.share(), entry.demand().weight().get());
        let own = flow.layer_cost(now, share, proven).unwrap_or_default().min(share);
        // What rounding has freed is split by weight with the flows that can use any rate.
        let from_others = (left - (share - own)) * (weight / (weight + greedy_weight));
        let budget = match share {
            Bitrate::ZERO => Bitrate::ZERO,
            _ => (share + from_others).min(own + left),
        };
        unproven |= flow.layer_cost(now, budget, 1.0) > flow.layer_cost(now, budget, proven);
        left = left + own - flow.choose_layer(now, budget, proven);
    }
    unproven
}
