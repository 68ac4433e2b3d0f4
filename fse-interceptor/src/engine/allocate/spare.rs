//! What a flow may use beyond its share: rate that it has left to others, and rate that nobody has
//! claimed.

use fse_core::{Bitrate, Entry};

use super::flow::FlowShare;
use crate::FlowState;

/// Sets each flow's [`fair`](FlowShare::fair) share, from `entries` that divide the `estimate` by
/// mean rates. An entry beyond the `flows` stands for other connections'.
pub(super) fn find_fair_shares(estimate: Bitrate, flows: &mut [FlowShare], entries: &[Entry]) {
    // A layered flow cannot take a little more, and a limited one does not.
    let is_greedy = |flow: Option<&FlowShare>, entry: &Entry| {
        let takes_more =
            |it: &FlowShare| it.is_slow() || (it.state() == FlowState::Active && !it.is_layered());
        Bitrate::ZERO < entry.share()
            && entry.share() < entry.demand().desired()
            && flow.is_none_or(takes_more)
    };
    let (mut spare, mut greedy, mut greedy_weight, mut limited_weight) =
        (estimate, Bitrate::ZERO, 0.0, 0.0);
    for (at, entry) in entries.iter().enumerate() {
        let (flow, weight) = (flows.get(at), entry.demand().weight().get());
        spare -= entry.share();
        if is_greedy(flow, entry) {
            (greedy, greedy_weight) = (greedy + entry.share(), greedy_weight + weight);
        } else if flow.is_some_and(|it| it.is_slow() || it.state() == FlowState::ApplicationLimited)
        {
            limited_weight += weight;
        }
    }
    for (flow, entry) in flows.iter_mut().zip(entries) {
        let (share, weight) = (entry.share(), entry.demand().weight().get());
        let from_greedy = (greedy + share) * (weight / (greedy_weight + weight));
        let with_spare = share + spare * (weight / limited_weight.max(weight));
        flow.fair = if is_greedy(Some(flow), entry) { share } else { from_greedy.max(with_spare) };
    }
}

/// Totals over the flows' shares. Rates are on the wire.
#[derive(Debug, Default)]
pub(super) struct Division {
    estimate: Bitrate,
    pub(super) shares: Bitrate,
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
        for (at, entry) in entries.iter().enumerate().filter(|(_, it)| it.share() > Bitrate::ZERO) {
            sums.shares += entry.share();
            if flows.get(at).is_some_and(|flow| flow.audio) {
                (sums.audio, sums.audio_flows) =
                    (sums.audio + entry.share(), sums.audio_flows + 1.0);
            } else {
                sums.video_weight += entry.demand().weight().get();
            }
        }
        sums
    }

    /// What the flow's encoder may average. `entitled` is its entry in a second allocation, in
    /// which no flow is application-limited.
    pub(super) fn allowance(&self, flow: &FlowShare, entry: &Entry, entitled: &Entry) -> Bitrate {
        let (share, limits) = (entry.share(), entitled.demand());
        match flow.state() {
            // One frame spans others' frames, so it is sized for the mean.
            _ if share > Bitrate::ZERO && flow.is_slow() => {
                flow.fair.clamp(limits.min(), limits.desired())
            }
            // Keep its target at the share that it could take back, or its encoder could never
            // ramp up again.
            FlowState::ApplicationLimited if share > Bitrate::ZERO => {
                entitled.share().max(flow.fair).max(share).min(limits.desired())
            }
            // Its share covers the layer's mean rate. Key frames may use its fair one.
            FlowState::Active if flow.is_layered() && share > Bitrate::ZERO => {
                flow.fair.min(self.estimate).max(share)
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
