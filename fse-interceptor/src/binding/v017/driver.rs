//! The task that stands in for the timers that this line lacks.

use std::sync::Arc;
use std::time::Duration;

use webrtc_017::interceptor::Attributes;

use super::connection::{Shared, State, now};
use super::packets::key_frame_request;
use crate::api::lock;

/// How often to look for tracks that have ended.
pub(super) const SWEEP: Duration = Duration::from_millis(500);

pub(super) async fn run(shared: Arc<Shared>) {
    let (mut due, attributes, mut swept) = (Vec::new(), Attributes::new(), now());
    loop {
        let deadline = {
            let (mut state, now) = (lock(&shared.state), now());
            if now - swept >= SWEEP {
                swept = now;
                end_stopped_tracks(&mut state);
            }
            state.engine.handle_timeout(now);
            while let Some(packet) = state.engine.poll_transmit() {
                due.extend(
                    state
                        .writers
                        .get(&packet.header.ssrc)
                        .and_then(|writer| writer.upgrade())
                        .zip(Some(packet)),
                );
            }
            while let Some(ssrc) = state.engine.poll_key_frame() {
                ask_for_key_frame(&state, ssrc);
            }
            state.engine.poll_timeout()
        };
        for (writer, packet) in due.drain(..) {
            if let Err(error) = writer.write(&packet, &attributes).await {
                tracing::debug!(%error, ssrc = packet.header.ssrc, "the stack refused a packet");
            }
        }
        match deadline {
            Some(deadline) => {
                drop(tokio::time::timeout_at(deadline.into(), shared.wake.notified()).await)
            }
            None => shared.wake.notified().await,
        }
    }
}

fn end_stopped_tracks(State { engine, tracks, writers, .. }: &mut State) {
    writers.retain(|_, writer| writer.strong_count() > 0);
    tracks.retain(|&ssrc, _| {
        let running = writers.contains_key(&ssrc);
        if !running {
            engine.unbind(ssrc);
        }
        running
    });
}

fn ask_for_key_frame(state: &State, ssrc: u32) {
    let Some(writer) = state.writers.get(&ssrc) else { return };
    let paired = state
        .inboxes
        .iter()
        .find(|(reader, _)| std::ptr::addr_eq(reader.as_ptr(), writer.as_ptr()));
    if let Some(inbox) = paired.and_then(|(_, inbox)| inbox.upgrade()) {
        inbox.push(vec![key_frame_request(ssrc)]);
    }
}
