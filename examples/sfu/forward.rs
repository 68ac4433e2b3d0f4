//! Forwards a published track to one slot of one viewer.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use fse_forward::{Cap, Codec, Subscriber};
use fse_interceptor::{Bitrate, Flow, FlowConfig, Priority};
use fse_net::whep::Outlet;
use tokio::sync::{broadcast, watch};

use crate::room::Track;

const MAX_AUDIO: Bitrate = Bitrate::kbps(128);

/// What a slot shows.
#[derive(Clone)]
pub(crate) struct Assignment {
    pub(crate) track: Arc<Track>,
    /// The viewer's, for the track's codec.
    pub(crate) payload_type: u8,
    pub(crate) pinned: bool,
    pub(crate) cap: Cap,
    /// Whether the viewer has negotiated the dependency descriptor.
    pub(crate) has_descriptor: bool,
}

impl Assignment {
    /// Without the descriptor, Chromium decodes only AV1's lowest spatial layer.
    fn cap(&self) -> Cap {
        let lowest_only = self.track.source.codec() == Codec::Av1 && !self.has_descriptor;
        if lowest_only { self.cap.height(0) } else { self.cap }
    }

    /// This is all the congestion control that the SFU does.
    fn config(&self) -> FlowConfig {
        match self.track.source.codec().is_audio() {
            true => FlowConfig::new().max(MAX_AUDIO),
            false if self.pinned => FlowConfig::new().priority(Priority::High),
            false => FlowConfig::new().priority(Priority::Low),
        }
    }
}

pub(crate) async fn run(
    mut assigned: watch::Receiver<Option<Assignment>>,
    flow: Flow,
    outlet: Outlet,
) -> Result<()> {
    let (mut subscriber, mut arrivals) = (Subscriber::new(flow)?, None);
    loop {
        let Some(assignment) = assigned.borrow_and_update().clone() else {
            subscriber.unsubscribe()?;
            arrivals = None;
            assigned.changed().await?;
            continue;
        };
        let Assignment { track, payload_type, .. } = &assignment;
        arrivals.take_if(|(id, _)| *id != track.id);
        let (_, arrivals) = arrivals.get_or_insert_with(|| (track.id, track.arrivals.subscribe()));
        subscriber.set_cap(assignment.cap())?;
        subscriber.subscribe(&track.source, assignment.config())?;
        loop {
            // The subscriber notices by itself if the channel has skipped arrivals.
            let arrival: Result<_, broadcast::error::RecvError> = tokio::select! {
                changed = assigned.changed() => break changed?,
                arrival = arrivals.recv() => arrival,
            };
            if let Some(packet) =
                arrival.ok().and_then(|it| subscriber.forward(Instant::now(), &it))
            {
                outlet.write(*payload_type, packet).await?;
            }
        }
    }
}
