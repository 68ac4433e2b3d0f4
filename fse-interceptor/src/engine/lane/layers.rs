//! Rounds the shares of simulcast flows to their layers, and passes on what is left.

use std::time::Instant;

use fse_core::Bitrate;

use super::Lane;
use crate::FlowState;
use crate::engine::RtpPacket;
use crate::engine::flow::Flow;
use crate::engine::liveness::Condition;

impl<P: RtpPacket> Lane<P> {
    pub(super) fn has_only_layers(&self) -> bool {
        let active = |flow: &Flow<P>| flow.state() == FlowState::Active;
        self.layered.iter().any(|&position| active(&self.flows[position]))
            && self.flows.iter().all(|flow| flow.is_layered() || flow.track.audio || !active(flow))
    }

    /// Returns whether a flow would move up if a probe confirmed the estimate.
    pub(super) fn choose_layers(&mut self, now: Instant, rate: Bitrate) -> bool {
        if self.layered.is_empty() {
            return false;
        }
        // A cut that drains a queue is over in a moment, and a switch costs a key frame.
        let total = match self.condition {
            Condition::Silent => self.admitted_floors().min(rate),
            _ => rate.max(self.governor.draining_at()).min(self.max_rate),
        };
        let demands = self.flows.iter().map(|flow| (flow.id, flow.demand_before_rounding()));
        let updated = self.entitled.set_demands(demands);
        debug_assert!(updated.is_ok());
        self.entitled.set_aggregate(total);
        let proven = match self.assisted && self.condition != Condition::Fallback {
            true => (self.governor.proven(now, &self.path) / total).min(1.0),
            false => 1.0,
        };

        let (mut left, mut greedy_weight) = (total, 0.0);
        for (flow, entry) in self.flows.iter().zip(self.entitled.entries()) {
            let layer = flow.layer_cost(now, entry.share(), proven);
            left -= layer.unwrap_or(entry.share()).min(entry.share());
            let greedy =
                flow.state() == FlowState::Active && entry.share() < entry.demand().desired();
            if layer.is_none() && greedy && !flow.track.audio {
                greedy_weight += entry.demand().weight().get();
            }
        }
        let mut unproven = false;
        for &position in &self.layered {
            let (flow, entry) = (&mut self.flows[position], &self.entitled.entries()[position]);
            let (share, weight) = (entry.share(), entry.demand().weight().get());
            let own = flow.layer_cost(now, share, proven).unwrap_or_default().min(share);
            // Flows that can use any rate have their part of what the others leave.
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
}
