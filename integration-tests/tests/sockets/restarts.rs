//! Sequence numbers under real SRTP on 0.17, which the lab does not run.

use std::sync::Arc;

use fse_interceptor::{Builder, Flow, FlowConfig};
use fse_net::link::{LinkConfig, UdpLink, without_candidates};
use webrtc_017::peer_connection::RTCPeerConnection;
use webrtc_017::peer_connection::sdp::session_description::RTCSessionDescription;
use webrtc_017::rtp::header::Header;
use webrtc_017::rtp::packet::Packet;
use webrtc_017::rtp_transceiver::rtp_sender::RTCRtpSender;
use webrtc_017::track::track_local::TrackLocalWriter;
use webrtc_017::track::track_local::track_local_static_rtp::TrackLocalStaticRTP;

use crate::peers::{Received, v017};
use crate::{POLL, link, wait_for};

/// An application's track, and the numbers of its next packet.
struct Source(Arc<TrackLocalStaticRTP>, u16, u32);

impl Source {
    fn new(sequence_number: u16, timestamp: u32) -> Self {
        let codec = v017::codec("video/VP8", "");
        let track = TrackLocalStaticRTP::new(codec, "video".to_owned(), "stream".to_owned());
        Self(Arc::new(track), sequence_number, timestamp)
    }

    async fn write(&mut self) {
        let (sequence_number, timestamp) = (self.1, self.2);
        let header =
            Header { version: 2, sequence_number, timestamp, marker: true, ..Default::default() };
        self.0.write_rtp(&Packet { header, payload: vec![0; 100].into() }).await.unwrap();
        (self.1, self.2) = (sequence_number.wrapping_add(1), timestamp.wrapping_add(90));
    }
}

struct Call {
    sender: Arc<RTCRtpSender>,
    flow: Flow,
    received: Received,
    _ends: (RTCPeerConnection, RTCPeerConnection, UdpLink),
}

impl Call {
    async fn new(source: &Source, transformer: bool) -> Self {
        let (api, connections) = v017::api(Builder::new(), false);
        let new = || api.new_peer_connection(Default::default());
        let (connection, control) = connections.attach(new()).await.unwrap();
        let sender = connection.add_track(source.0.clone()).await.unwrap();
        if transformer {
            sender.enable_seq_transformer().unwrap();
        }
        let ssrc = sender.get_parameters().await.encodings[0].ssrc;
        let flow = control.flow(ssrc, FlowConfig::new()).unwrap();
        let offer = v017::describe(&connection, connection.create_offer(None).await.unwrap()).await;
        let receiver = new().await.unwrap();
        let (answer, received) = v017::answer(&receiver, without_candidates(&offer)).await;
        let (relay, answer) =
            UdpLink::for_answer(&answer, link(), LinkConfig::new(), 1).await.unwrap();
        let answer = RTCSessionDescription::answer(answer).unwrap();
        connection.set_remote_description(answer).await.unwrap();
        Self { sender, flow, received, _ends: (connection, receiver, relay) }
    }

    /// Far fewer packets are written than it would take for SRTP to fall back into step.
    async fn expect_to_play(&self, source: &mut Source) {
        let before = self.received.bytes(self.flow.ssrc());
        wait_for("the receiver decrypts the stream", async {
            while self.received.bytes(self.flow.ssrc()) < before + 3000 {
                source.write().await;
                tokio::time::sleep(POLL).await;
            }
        })
        .await;
    }
}

#[tokio::test]
async fn a_flow_plays_again_however_much_was_written_while_it_was_paused() {
    let mut source = Source::new(40_000, 0);
    let call = Call::new(&source, false).await;
    call.expect_to_play(&mut source).await;
    for packets in [40_000, 70_000] {
        call.flow.set_paused(true).unwrap();
        for _ in 0..packets {
            source.write().await;
        }
        call.flow.set_paused(false).unwrap();
        call.expect_to_play(&mut source).await;
    }
}

#[tokio::test]
async fn a_replaced_track_plays_on_with_and_without_the_stacks_transformer() {
    for transformer in [false, true] {
        let mut source = Source::new(60_000, 0);
        let call = Call::new(&source, transformer).await;
        call.expect_to_play(&mut source).await;
        for (sequence_number, timestamp) in [(50_000, 1 << 30), (15_000, 0)] {
            // These are still queued when the track is replaced.
            for _ in 0..20 {
                source.write().await;
            }
            source = Source::new(sequence_number, timestamp);
            call.sender.replace_track(Some(source.0.clone())).await.unwrap();
            call.expect_to_play(&mut source).await;
        }
    }
}
