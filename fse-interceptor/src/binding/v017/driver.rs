//! The task that runs the engine's timer and writes its packets, since interceptors in webrtc 0.17
//! have no timer.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use webrtc_017::interceptor::Attributes;

use super::packets::key_frame_request;
use super::rtp::header::{
    EXTENSION_PROFILE_ONE_BYTE, EXTENSION_PROFILE_TWO_BYTE, Extension, Header,
};
use super::state::{Shared, State, now};
use crate::api::lock;

/// How often to look for tracks that have ended.
pub(super) const SWEEP: Duration = Duration::from_millis(500);

pub(super) async fn run(shared: Arc<Shared>) {
    let (mut due, attributes, mut swept) = (Vec::new(), Attributes::new(), now());
    loop {
        let (deadline, finished) = {
            let (mut state, now) = (lock(&shared.state), now());
            if now - swept >= SWEEP {
                swept = now;
                end_stopped_tracks(&mut state);
            }
            state.engine.handle_timeout(now);
            while let Some((packet, _)) = state.engine.poll_transmit() {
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
            (state.engine.poll_timeout(), state.tracks.is_empty() && !state.engine.is_finishing())
        };
        for (writer, mut packet) in due.drain(..) {
            spell_out_padding(&mut packet.header);
            if let Err(error) = writer.write(&packet, &attributes).await {
                tracing::debug!(%error, ssrc = packet.header.ssrc, "the stack refused a packet");
            }
        }
        if finished {
            shared.finished.notify_waiters();
        }
        match deadline {
            Some(deadline) => {
                drop(tokio::time::timeout_at(deadline.into(), shared.wake.notified()).await)
            }
            None => shared.wake.notified().await,
        }
    }
}

/// Writes an extension block's padding as elements with id zero, which come out as two zero bytes
/// each. webrtc 0.17 marshals at most three bytes of the padding itself.
fn spell_out_padding(header: &mut Header) {
    let payload = match header.extension_profile {
        EXTENSION_PROFILE_ONE_BYTE => Bytes::from_static(&[0]),
        EXTENSION_PROFILE_TWO_BYTE => Bytes::new(),
        _ => return,
    };
    let elements = header.extensions_padding / 4 * 2;
    header.extensions.extend(std::iter::repeat_n(Extension { id: 0, payload }, elements));
    header.extensions_padding %= 4;
}

fn end_stopped_tracks(state: &mut State) {
    let stopped = state.writers.extract_if(.., |_, writer| writer.strong_count() == 0);
    for (ssrc, _) in stopped.collect::<Vec<_>>() {
        state.end_track(ssrc);
    }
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

#[cfg(test)]
mod tests {
    use webrtc_017::util::{Marshal, Unmarshal};

    use super::super::rtp::packet::Packet;
    use crate::engine::{RtpPacket, Stream};

    #[test]
    fn padding_reaches_the_wire_whole_and_numbered() {
        for id in [5, 20] {
            let mut packet = Packet::padding(Stream { ssrc: 1, payload_type: 97 }, 0, 1100);
            assert!(packet.set_transport_number(id, 0x1234));
            super::spell_out_padding(&mut packet.header);
            let mut bytes = packet.marshal().unwrap();
            assert_eq!(bytes.len(), 1100);
            let parsed = Packet::unmarshal(&mut bytes).unwrap();
            assert_eq!(
                (parsed.header.get_extension(id).unwrap().to_vec(), parsed.payload.len()),
                (vec![0x12, 0x34], 0)
            );
        }
    }
}
