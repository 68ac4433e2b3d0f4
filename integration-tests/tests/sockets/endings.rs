//! What was written arrives, though its track or its connection then ends.

use std::sync::Arc;
use std::time::Duration;

use fse_interceptor::{Bitrate, Builder, Control};
use fse_net::link::{LinkConfig, QueueLimit, UdpLink, without_candidates};
use webrtc::media_stream::track_local::TrackLocal;
use webrtc::peer_connection::RTCPeerConnectionState;
use webrtc_017::peer_connection::RTCPeerConnection;
use webrtc_017::peer_connection::sdp::session_description::RTCSessionDescription;
use webrtc_017::rtcp::transport_feedbacks::transport_layer_nack::{NackPair, TransportLayerNack};
use webrtc_017::rtp_transceiver::rtp_sender::RTCRtpSender;
use webrtc_017::track::track_local::TrackLocalWriter;
use webrtc_017::track::track_local::track_local_static_rtp::TrackLocalStaticRTP;

use crate::line_021::{accept, exchange, video_track};
use crate::peers::{Received, v017, v021};
use crate::{POLL, eventually, wait_for};

const PAYLOAD: usize = 1100;
/// A frame of a clip of 4 Mbit/s.
const PACKETS: u16 = 15;

/// Its queue is deep enough that no probe overflows it, so all that leaves arrives.
async fn link(answer: &str, mbps: u64) -> (UdpLink, String) {
    let back = LinkConfig::new().delay(Duration::from_millis(25));
    let forward =
        back.clone().capacity(Bitrate::mbps(mbps)).queue(QueueLimit::Time(Duration::from_secs(2)));
    UdpLink::for_answer(answer, forward, back, 1).await.unwrap()
}

/// Writes so many frames, one each `interval`. `write` takes a packet's sequence number, timestamp
/// and marker. Returns the bytes of payload.
async fn play(frames: u16, interval: Duration, write: impl AsyncFn(u16, u32, bool)) -> usize {
    for index in 0..frames * PACKETS {
        if index % PACKETS == 0 {
            tokio::time::sleep(interval).await;
        }
        write(index, 3000 * u32::from(index / PACKETS), (index + 1) % PACKETS == 0).await;
    }
    usize::from(frames * PACKETS) * PAYLOAD
}

#[tokio::test]
async fn on_0_21_a_clip_arrives_whole_with_and_without_a_flush() {
    // The last is written faster than the stack's own task takes it in. The first leaves in a
    // burst, so it is no larger than a socket's buffer.
    for (frames, millis, flush) in [(4, 0, false), (30, 33, true), (30, 0, true)] {
        let interval = Duration::from_millis(millis);
        let (mut sender, mut receiver) = (v021::Peer::new().await, v021::Peer::new().await);
        let track = video_track(1);
        sender.connection.add_track(track.clone()).await.unwrap();
        let (_link, answer) = link(&exchange(&mut sender, &mut receiver).await, 10).await;
        accept(&sender, answer).await;
        for peer in [&sender, &receiver] {
            eventually("it connects", || *peer.state.borrow() == RTCPeerConnectionState::Connected)
                .await;
        }
        let written = play(frames, interval, async |sequence_number, timestamp, marker| {
            let header = rtc::rtp::Header {
                version: 2,
                ssrc: 1,
                payload_type: 96,
                sequence_number,
                timestamp,
                marker,
                ..Default::default()
            };
            let payload = vec![0; PAYLOAD].into();
            track.write_rtp(rtc::rtp::Packet { header, payload }).await.unwrap();
        })
        .await;
        match flush {
            true => sender.control.flush().await.unwrap(),
            // Even without an interceptor, `close` overtakes what that task has not taken in.
            false => eventually("the clip begins", || receiver.received.has(1)).await,
        }
        sender.connection.close().await.unwrap();
        eventually("all has arrived", || receiver.received.bytes(1) == written).await;
    }
}

/// A connected sender on webrtc 0.17 with one video track, whose application never reads RTCP.
struct Call {
    connection: RTCPeerConnection,
    control: Control,
    track: Arc<TrackLocalStaticRTP>,
    sender: Arc<RTCRtpSender>,
    ssrc: u32,
    receiver: RTCPeerConnection,
    received: Received,
    _link: UdpLink,
}

impl Call {
    async fn new(mbps: u64, rtx: bool) -> Self {
        let (api, connections) = v017::api(Builder::new(), rtx);
        let (connection, control) =
            connections.attach(api.new_peer_connection(Default::default())).await.unwrap();
        let codec = v017::codec("video/VP8", "");
        let track = Arc::new(TrackLocalStaticRTP::new(codec, "video".into(), "clip".into()));
        let sender = connection.add_track(track.clone()).await.unwrap();
        let ssrc = sender.get_parameters().await.encodings[0].ssrc;
        let receiver = api.new_peer_connection(Default::default()).await.unwrap();
        let offer = v017::describe(&connection, connection.create_offer(None).await.unwrap()).await;
        let (answer, received) = v017::answer(&receiver, without_candidates(&offer)).await;
        let (_link, answer) = link(&answer, mbps).await;
        let answer = RTCSessionDescription::answer(answer).unwrap();
        connection.set_remote_description(answer).await.unwrap();
        let call = Self { connection, control, track, sender, ssrc, receiver, received, _link };
        // The stack says that it is connected before SRTP is up, so send until something arrives.
        wait_for("media arrives", async {
            for number in 0.. {
                call.write(number, 0, true, 0).await;
                tokio::time::sleep(POLL).await;
                if call.received.has(ssrc) {
                    break;
                }
            }
        })
        .await;
        call
    }

    async fn write(&self, sequence_number: u16, timestamp: u32, marker: bool, len: usize) {
        let header = webrtc_017::rtp::header::Header {
            version: 2,
            sequence_number,
            timestamp,
            marker,
            ..Default::default()
        };
        let packet = webrtc_017::rtp::packet::Packet { header, payload: vec![0; len].into() };
        self.track.write_rtp(&packet).await.unwrap();
    }

    async fn play(&self, frames: u16, interval: Duration) -> usize {
        let write = async |number, timestamp, marker| {
            self.write(20_000 + number, 3000 + timestamp, marker, PAYLOAD).await
        };
        play(frames, interval, write).await
    }

    async fn expect(&self, bytes: usize) {
        eventually("all has arrived", || self.received.bytes(self.ssrc) == bytes).await;
    }
}

#[tokio::test]
async fn on_0_17_closing_first_sends_all_that_was_written() {
    for interval in [Duration::from_millis(33), Duration::ZERO] {
        let call = Call::new(10, false).await;
        let written = call.play(30, interval).await;
        call.connection.close().await.unwrap();
        call.expect(written).await;
    }
}

#[tokio::test]
async fn on_0_17_a_removed_track_sends_what_it_holds_after_the_stack_has_let_go_of_it() {
    // This takes two seconds, and the binding notices within one that the track has gone.
    let call = Call::new(1, true).await;
    let written = call.play(15, Duration::ZERO).await;
    call.connection.remove_track(&call.sender).await.unwrap();
    call.expect(written).await;
    eventually("its flow is gone", || call.control.stats().flows.is_empty()).await;
}

#[tokio::test]
async fn on_0_17_a_clean_paths_first_loss_is_repaired_though_rtcp_is_never_read() {
    for rtx in [false, true] {
        let call = Call::new(10, rtx).await;
        let written = call.play(3, Duration::from_millis(33)).await;
        call.expect(written).await;
        // Padding and the packets that woke the call have taken an unknown count of numbers.
        let nacks = (0..40).map(|it| NackPair { packet_id: 17 * it, lost_packets: !0 }).collect();
        let nack = TransportLayerNack { sender_ssrc: 1, media_ssrc: call.ssrc, nacks };
        call.receiver.write_rtcp(&[Box::new(nack)]).await.unwrap();
        eventually("it repairs", || call.control.stats().flows[0].sent_repairs > 0).await;
    }
}
