//! Makes the encodings of a simulcast track compete as one flow, and divides its share among them.

use std::collections::BTreeMap;

use fse_core::{Bitrate, Demand, Entry, Weight};

use super::flow::FlowShare;
use super::load::{Part, TrackId};
use crate::FlowState;

/// An encoding that is off starts again at this multiple of its minimum, so that it does not flap.
const RESTART: f64 = 1.2;

/// The positions of each track's encodings, in the order in which they are filled.
pub(super) struct Tracks(Vec<Vec<usize>>);

impl Tracks {
    /// Also resets each flow's part. `None` if no track has several encodings.
    pub(super) fn find(flows: &mut [FlowShare]) -> Option<Self> {
        let mut tracks = BTreeMap::<TrackId, Vec<usize>>::new();
        for (position, flow) in flows.iter().enumerate() {
            flow.track_id().into_iter().for_each(|id| tracks.entry(id).or_default().push(position));
        }
        let mut tracks: Vec<_> = tracks.into_values().filter(|track| track.len() > 1).collect();
        for (position, flow) in flows.iter_mut().enumerate().filter(|it| it.1.part.weight.is_some())
        {
            let stays = tracks.iter().flatten().any(|&at| at == position);
            flow.part = Part { weight: None, off: flow.part.off && stays };
        }
        for track in &mut tracks {
            track.sort_by_key(|&at| (flows[at].if_on().desired(), usage(&flows[at])));
        }
        (!tracks.is_empty()).then_some(Self(tracks))
    }

    /// Each flow's demand, if a track's lowest encoding asks for the whole track.
    pub(super) fn demands(&self, flows: &[FlowShare]) -> Vec<Demand> {
        let mut demands: Vec<_> = flows.iter().map(FlowShare::demand).collect();
        for track in &self.0 {
            let (lowest, all) = (
                flows[track[0]].if_on(),
                track.iter().map(|&at| usage(&flows[at])).sum::<Bitrate>(),
            );
            for &at in track {
                let (min, desired) =
                    if at == track[0] { (lowest.min(), all) } else { Default::default() };
                demands[at] = lowest.with_limits(min, desired.max(min)).unwrap_or(lowest);
            }
        }
        demands
    }

    /// Gives the encodings weights at which the FSE arrives at this division. `entries` are the
    /// shares for [`demands`](Self::demands).
    pub(super) fn divide(&self, flows: &mut [FlowShare], entries: &[Entry]) {
        for track in &self.0 {
            let (share, weight) = (entries[track[0]].share(), entries[track[0]].demand().weight());
            let mut left = share;
            for (rank, &at) in track.iter().enumerate() {
                let (flow, own) = (&flows[at], flows[at].if_on());
                // Without a maximum it would take everything, so those split the rest evenly.
                let most = if flow.config.ceiling().is_some() {
                    own.desired()
                } else {
                    left * (1.0 / (track.len() - rank) as f64)
                };
                let off = rank > 0 && left < own.min() * if flow.part.off { RESTART } else { 1.0 };
                let part = if off { Bitrate::ZERO } else { most.max(own.min()).min(left) };
                if flow.load.active {
                    left -= part.min(usage(flow));
                }
                let weight = Weight::new(weight.get() * (part / share).min(1.0)).unwrap_or(weight);
                flows[at].part = Part { weight: Some(weight), off };
            }
        }
    }
}

/// The most that an encoding would take, if it were on.
fn usage(flow: &FlowShare) -> Bitrate {
    match flow.state() {
        FlowState::ApplicationLimited => flow.demand().desired(),
        _ => flow.if_on().desired(),
    }
}
