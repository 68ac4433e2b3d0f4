//! What a flow may use beyond its share: rate that it has left to others, and rate that nobody has
//! claimed.

use fse_core::{Bitrate, Entry};

use super::flow::FlowShare;
use crate::FlowState;

/// The shares and the weights of some flows, summed.
#[derive(Clone, Copy, Debug, Default)]
struct Pool {
    rate: Bitrate,
    weight: f64,
}

impl Pool {
    fn add(&mut self, entry: &Entry) {
        self.rate += entry.share();
        self.weight += entry.demand().weight().get();
    }
}

/// Totals over the flows' shares. Rates are on the wire.
#[derive(Debug, Default)]
pub(super) struct Division {
    estimate: Bitrate,
    pub(super) shares: Bitrate,
    /// The flows that would take more, and those that are application-limited.
    greedy: Pool,
    limited: Pool,
    /// Over the flows that have a share: the sum of the audio shares, the number of audio flows,
    /// and the sum of the video weights.
    pub(super) audio: Bitrate,
    audio_flows: f64,
    video_weight: f64,
}

impl Division {
    pub(super) fn new(estimate: Bitrate, flows: &[FlowShare], entries: &[Entry]) -> Self {
        let mut sums = Self { estimate, ..Self::default() };
        for (flow, entry) in flows.iter().zip(entries) {
            let share = entry.share();
            sums.shares += share;
            if flow.audio && share > Bitrate::ZERO {
                (sums.audio, sums.audio_flows) = (sums.audio + share, sums.audio_flows + 1.0);
            } else if share > Bitrate::ZERO {
                sums.video_weight += entry.demand().weight().get();
            }
            match flow.state() {
                FlowState::ApplicationLimited => sums.limited.add(entry),
                // It moves in whole layers, so it cannot take a little more.
                FlowState::Active if flow.is_layered() => {}
                FlowState::Active if share < entry.demand().desired() => sums.greedy.add(entry),
                _ => {}
            }
        }
        sums
    }

    /// What the flow's encoder may average. `entitled` is its entry in a second allocation, in
    /// which no flow is application-limited.
    pub(super) fn allowance(&self, flow: &FlowShare, entry: &Entry, entitled: &Entry) -> Bitrate {
        let (share, weight) = (entry.share(), entry.demand().weight().get());
        match flow.state() {
            // Keep its target at the share that it could take back, or its encoder could never
            // ramp up again.
            FlowState::ApplicationLimited if share > Bitrate::ZERO => {
                let Self { greedy, limited, .. } = self;
                let from_greedy = (greedy.rate + share) * (weight / (greedy.weight + weight));
                let from_spare = share + (self.estimate - self.shares) * (weight / limited.weight);
                entitled.share().max(from_greedy).max(from_spare).min(entitled.demand().desired())
            }
            // Its share covers the layer's mean rate. Key frames may use what it had before
            // it was rounded down to that layer.
            FlowState::Active if flow.is_layered() && share > Bitrate::ZERO => {
                flow.layer_budget.min(self.estimate).max(share)
            }
            FlowState::Idle => entitled.share(),
            FlowState::Suspended if flow.leaves_share_unused() => entitled.share(),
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
