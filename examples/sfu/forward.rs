//! Forwards to one slot of one viewer the layer that its flow names.

use std::sync::Arc;
use std::time::Instant;

use fse_interceptor::Flow;
use fse_lab::whep::Outlet;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::watch;

use crate::room::{Arrival, Source};
use crate::splice::Splice;

/// `assigned` holds the slot's source, and the viewer's payload type for its codec.
pub(crate) async fn run(
    mut assigned: watch::Receiver<Option<(Arc<Source>, u8)>>,
    flow: Flow,
    outlet: Outlet,
) {
    let mut splice = Splice::default();
    loop {
        let current = assigned.borrow_and_update().clone();
        let forward = async {
            if let Some((source, payload_type)) = current {
                forward(&source, &flow, &mut splice, &outlet, payload_type).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            changed = assigned.changed() => if changed.is_err() { return },
            () = forward => {}
        }
    }
}

async fn forward(
    source: &Source,
    flow: &Flow,
    splice: &mut Splice,
    outlet: &Outlet,
    payload_type: u8,
) {
    let (mut packets, mut current) = (source.packets.subscribe(), None);
    loop {
        let Arrival { layer, is_entry, packet } = match packets.recv().await {
            Ok(arrival) => arrival,
            Err(RecvError::Lagged(_)) => {
                current = None;
                continue;
            }
            Err(RecvError::Closed) => return,
        };
        let wanted = if source.layers.is_some() { flow.layer() } else { Some(0) };
        // A layer that no longer fits stops now. A lower one goes on until the higher can start.
        current = current.filter(|_| current <= wanted);
        if Some(layer) == current && splice.is_broken_by(&packet) {
            current = None;
        }
        if Some(layer) == wanted {
            if current != wanted && is_entry {
                current = wanted;
                splice.switch(Instant::now(), source.codec, &packet);
                flow.take_key_frame_request();
            } else if flow.take_key_frame_request() || current != wanted {
                source.request_key_frame(layer);
            }
        }
        if Some(layer) == current
            && let Some(packet) = splice.rewrite(Instant::now(), source.codec, packet)
            && outlet.write(payload_type, packet).await.is_err()
        {
            return;
        }
    }
}
