//! What a flow may use beyond its share: rate that it has left to others, and rate that nobody has
//! claimed.

use fse_core::{Bitrate, Entry};

use super::flow::FlowShare;
use crate::FlowState;

/// Totals over the flows' shares. Rates are on the wire.
#[derive(Debug, Default)]
pub(super) struct Division {
    estimate: Bitrate,
    pub(super) shares: Bitrate,
    /// The shares and weights of the flows that would take more, and the weights of those that are
    /// application-limited.
    greedy: Bitrate,
    greedy_weight: f64,
    limited_weight: f64,
    /// What slow flows have between their frames, beyond their minimums.
    lent: Bitrate,
    /// Over the flows that have a share: the sum of the audio shares, the number of audio flows,
    /// and the sum of the video weights.
    pub(super) audio: Bitrate,
    audio_flows: f64,
    video_weight: f64,
}

impl Division {
    /// An entry beyond the `flows` stands for other connections'.
    pub(super) fn new(estimate: Bitrate, flows: &[FlowShare], entries: &[Entry]) -> Self {
        let mut sums = Self { estimate, ..Self::default() };
        for entry in &entries[flows.len()..] {
            sums.shares += entry.share();
            sums.video_weight += entry.demand().weight().get();
            if entry.share() < entry.demand().desired() {
                sums.greedy += entry.share();
                sums.greedy_weight += entry.demand().weight().get();
            }
        }
        for (flow, entry) in flows.iter().zip(entries) {
            let (share, weight) = (entry.share(), flow.full_weight().get());
            sums.shares += share;
            if entry.demand().weight().get() < weight {
                sums.lent += share - entry.demand().min();
            }
            if flow.audio && share > Bitrate::ZERO {
                (sums.audio, sums.audio_flows) = (sums.audio + share, sums.audio_flows + 1.0);
            } else if share > Bitrate::ZERO {
                sums.video_weight += entry.demand().weight().get();
            }
            match flow.state() {
                FlowState::ApplicationLimited => sums.limited_weight += weight,
                FlowState::Active if flow.is_slow() => sums.limited_weight += weight,
                // It moves in whole layers, so it cannot take a little more.
                FlowState::Active if flow.is_layered() => {}
                FlowState::Active if share < entry.demand().desired() => {
                    (sums.greedy, sums.greedy_weight) =
                        (sums.greedy + share, sums.greedy_weight + weight);
                }
                _ => {}
            }
        }
        sums
    }

    /// What the flow would get if it had no maximum and used all it could.
    pub(super) fn unlimited(&self, flow: &FlowShare, entry: &Entry) -> Bitrate {
        let (share, weight) = (entry.share(), flow.full_weight().get());
        if !flow.leaves_share_unused() && share < entry.demand().desired() {
            return share;
        }
        let from_greedy = (self.greedy + share) * (weight / (self.greedy_weight + weight));
        let spare = self.estimate - self.shares + self.lent;
        from_greedy.max(
            share * f64::from(spare > Bitrate::ZERO)
                + spare * (weight / self.limited_weight.max(weight)),
        )
    }

    /// What the flow's encoder may average. `entitled` is its entry in a second allocation, in
    /// which no flow is application-limited.
    pub(super) fn allowance(&self, flow: &FlowShare, entry: &Entry, entitled: &Entry) -> Bitrate {
        let (share, limits) = (entry.share(), entitled.demand());
        match flow.state() {
            // One frame spans others' frames, so it is sized for the mean.
            _ if share > Bitrate::ZERO
                && flow.is_slow()
                && let Some((fair, _)) = flow.fair =>
            {
                fair.clamp(limits.min(), limits.desired())
            }
            // Keep its target at the share that it could take back, or its encoder could never
            // ramp up again.
            FlowState::ApplicationLimited if share > Bitrate::ZERO => {
                entitled.share().max(self.unlimited(flow, entry)).max(share).min(limits.desired())
            }
            // Its share covers the layer's mean rate. Key frames may use what it had before
            // it was rounded down to that layer.
            FlowState::Active if flow.is_layered() && share > Bitrate::ZERO => {
                flow.layer_budget.min(self.estimate).max(share)
            }
            FlowState::Suspended if flow.load.active => share,
            _ if flow.leaves_share_unused() => entitled.share().max(share),
            _ => share,
        }
    }

    /// How fast a video frame may leave on a path that carries `room`. It may use what no flow has
    /// claimed, and a flow at its maximum may use what its weight would give it if it had none.
    pub(super) fn video_burst(&self, entry: &Entry, room: Bitrate, at_maximum: bool) -> Bitrate {
        let (weight, with_spare) =
            (entry.demand().weight().get(), entry.share() + (room - self.shares));
        let by_weight = (self.estimate - self.audio) * (weight / self.video_weight.max(weight));
        if at_maximum { by_weight.max(with_spare) } else { with_spare }
    }

    /// How fast audio may leave, so that all of it together stays within the connection's maximum.
    pub(super) fn audio_burst(&self, entry: &Entry, max_rate: Bitrate) -> Bitrate {
        entry.share() + (max_rate - self.audio) * (1.0 / self.audio_flows.max(1.0))
    }
}
