//! Makes the encodings of a simulcast track compete as one flow, and divides its share among them.

use std::collections::BTreeMap;

use fse_core::{Bitrate, Demand, Entry, Weight};

use super::chooser::{Offer, Room, Track, choose};
use super::flow::FlowShare;
use super::load::{Part, TrackId};
use crate::{FlowState, Step};

/// An encoding that is off starts again with this much headroom, so that it does not flap.
const RESTART: f64 = 1.1;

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
            // Each step is one more encoding at its minimum, above those below at their most.
            let (mut below, mut offers) = (Bitrate::ZERO, Vec::new());
            for (layer, flow) in track.iter().map(|&at| &flows[at]).enumerate() {
                let rate = (below + flow.if_on().min()) * f64::from(layer > 0);
                offers.push(Offer { step: Step::whole(layer), rate, height: layer as f64 });
                below += taken(flow, share - below, track.len() - layer);
            }
            let current = track.iter().rposition(|&at| !flows[at].part.off).map(Step::whole);
            let room = Room { keep: [share; 2], climb: Some([share * (1.0 / RESTART); 2]) };
            let top = choose(&[Track { weight: 1.0, offers, current }], &[], room).0[0];
            let mut left = share;
            for (rank, &at) in track.iter().enumerate() {
                let (off, rest) = (Some(Step::whole(rank)) > top, track.len() - rank);
                let part = if off { Bitrate::ZERO } else { part_of(&flows[at], left, rest) };
                left -= taken(&flows[at], left, rest).min(part);
                let weight = Weight::new(weight.get() * (part / share).min(1.0)).unwrap_or(weight);
                flows[at].part = Part { weight: Some(weight), off };
            }
        }
    }
}

/// What an encoding gets of the rate that is `left` for it and the higher ones, `count` in all.
fn part_of(flow: &FlowShare, left: Bitrate, count: usize) -> Bitrate {
    // Without a maximum it would take everything, so those split the rest evenly.
    let even = left * (1.0 / count as f64);
    let most = if flow.config.ceiling().is_some() { flow.if_on().desired() } else { even };
    most.min(left).max(flow.if_on().min())
}

/// How much of that it uses.
fn taken(flow: &FlowShare, left: Bitrate, count: usize) -> Bitrate {
    part_of(flow, left, count).min(usage(flow)) * f64::from(flow.load.active)
}

/// The most that an encoding would take, if it were on.
fn usage(flow: &FlowShare) -> Bitrate {
    match flow.state() {
        FlowState::ApplicationLimited => flow.demand().desired(),
        _ => flow.if_on().desired(),
    }
}
