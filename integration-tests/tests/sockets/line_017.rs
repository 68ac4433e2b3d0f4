//! `webrtc` 0.17.

use std::sync::Arc;

use fse_interceptor::{
    Algorithm, Builder, Connections, Control, Flow, FlowConfig, Priority, State,
};
use fse_lab::scaffolding::Frames;
use fse_net::link::{LinkConfig, UdpLink, without_candidates};
use fse_net::whep::Packet;
use tokio::task::JoinSet;
use webrtc_017::api::media_engine::MediaEngine;
use webrtc_017::api::{API, APIBuilder};
use webrtc_017::interceptor::registry::Registry;
use webrtc_017::peer_connection::RTCPeerConnection;
use webrtc_017::peer_connection::sdp::session_description::RTCSessionDescription;
use webrtc_017::rtcp::payload_feedbacks::full_intra_request::{FirEntry, FullIntraRequest};
use webrtc_017::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use webrtc_017::rtcp::transport_feedbacks::transport_layer_nack::TransportLayerNack;
use webrtc_017::rtp;
use webrtc_017::rtp_transceiver::rtp_sender::RTCRtpSender;
use webrtc_017::track::track_local::TrackLocalWriter;
use webrtc_017::track::track_local::track_local_static_rtp::TrackLocalStaticRTP;

use crate::peers::{Received, v017, v021};
use crate::{PATIENCE, alive_tasks, eventually, link};

/// A connection with a high and a low track, whose application never reads RTCP.
pub(crate) struct Sender {
    pub(crate) connection: RTCPeerConnection,
    pub(crate) control: Control,
    pub(crate) tracks: Vec<(Flow, Arc<RTCRtpSender>)>,
    link: Option<UdpLink>,
}

impl Sender {
    pub(crate) async fn new((api, connections): &(API, Connections)) -> Self {
        let (connection, control) =
            connections.attach(api.new_peer_connection(Default::default())).await.unwrap();
        let mut tracks = Vec::new();
        for priority in [Priority::High, Priority::Low] {
            let track = Arc::new(TrackLocalStaticRTP::new(
                v017::codec("video/VP8", ""),
                priority.to_string(),
                priority.to_string(),
            ));
            let sender = connection.add_track(track.clone()).await.unwrap();
            let flow = control
                .flow(
                    sender.get_parameters().await.encodings[0].ssrc,
                    FlowConfig::new().priority(priority),
                )
                .unwrap();
            let mut frames = Frames::new(flow.clone());
            tokio::spawn(async move {
                while let Some(packets) = frames.next().await {
                    for Packet { sequence_number, timestamp, marker, payload, .. } in packets {
                        let header = rtp::header::Header {
                            version: 2,
                            sequence_number,
                            timestamp,
                            marker,
                            ..Default::default()
                        };
                        // Writes fail once the track has been stopped, just before its flow ends.
                        let _ = track.write_rtp(&rtp::packet::Packet { header, payload }).await;
                    }
                }
            });
            tracks.push((flow, sender));
        }
        Self { connection, control, tracks, link: None }
    }

    pub(crate) fn ssrc(&self, track: usize) -> u32 {
        self.tracks[track].0.ssrc()
    }

    async fn offer(&self) -> String {
        without_candidates(
            &v017::describe(&self.connection, self.connection.create_offer(None).await.unwrap())
                .await,
        )
    }

    async fn accept(&mut self, answer: &str, forward: LinkConfig) {
        let (link, answer) =
            UdpLink::for_answer(answer, forward, LinkConfig::new(), 1).await.unwrap();
        self.connection
            .set_remote_description(RTCSessionDescription::answer(answer).unwrap())
            .await
            .unwrap();
        self.link = Some(link);
    }

    async fn call_017(&mut self, api: &API, forward: LinkConfig) -> (RTCPeerConnection, Received) {
        let receiver = api.new_peer_connection(Default::default()).await.unwrap();
        let (answer, received) = v017::answer(&receiver, self.offer().await).await;
        self.accept(&answer, forward).await;
        (receiver, received)
    }

    async fn call_021(&mut self, forward: LinkConfig) -> v021::Peer {
        let mut receiver = v021::Peer::new().await;
        let answer = receiver.answer(self.offer().await).await;
        self.accept(&answer, forward).await;
        receiver
    }
}

#[tokio::test]
async fn priorities_hold_towards_both_lines_though_rtcp_is_never_read() {
    for (algorithm, rtx) in [(Algorithm::nada(), false), (Algorithm::gcc(), true)] {
        let api = v017::api(Builder::new().controller(algorithm), rtx);
        let (mut to_017, mut to_021) = (Sender::new(&api).await, Sender::new(&api).await);
        let (old, received) = to_017.call_017(&api.0, link()).await;
        let new = to_021.call_021(link()).await;
        received.expect_four_to_one(to_017.ssrc(0), to_017.ssrc(1)).await;
        new.received.expect_four_to_one(to_021.ssrc(0), to_021.ssrc(1)).await;
        for connection in [to_017.connection, to_021.connection, old] {
            connection.close().await.unwrap();
        }
        new.connection.close().await.unwrap();
    }
}

#[tokio::test]
async fn an_application_that_reads_gets_its_pli_fir_and_nack() {
    let api = v017::api(Builder::new(), false);
    let mut sender = Sender::new(&api).await;
    let (receiver, received) = sender.call_017(&api.0, link().loss(0.03)).await;
    let media_ssrc = sender.ssrc(0);
    eventually("media arrives", || received.has(media_ssrc)).await;
    receiver
        .write_rtcp(&[Box::new(PictureLossIndication { sender_ssrc: 1, media_ssrc })])
        .await
        .unwrap();
    let fir = vec![FirEntry { ssrc: media_ssrc, sequence_number: 1 }];
    receiver
        .write_rtcp(&[Box::new(FullIntraRequest { sender_ssrc: 1, media_ssrc, fir })])
        .await
        .unwrap();

    let mut seen = [false; 3];
    let began = std::time::Instant::now();
    while seen != [true; 3] {
        assert!(began.elapsed() < PATIENCE, "{seen:?}");
        for packet in
            tokio::time::timeout(PATIENCE, sender.tracks[0].1.read_rtcp()).await.unwrap().unwrap().0
        {
            let any = packet.as_any();
            seen = [
                seen[0] | any.is::<PictureLossIndication>(),
                seen[1] | any.is::<FullIntraRequest>(),
                seen[2] | any.is::<TransportLayerNack>(),
            ];
        }
    }
    assert!(sender.tracks[0].0.take_key_frame_request());
}

#[tokio::test]
async fn repairs_are_paced_counted_and_arrive_with_and_without_rtx() {
    for rtx in [false, true] {
        let mut sender = Sender::new(&v017::api(Builder::new(), rtx)).await;
        assert_eq!(sender.offer().await.contains("a=ssrc-group:FID"), rtx);
        let receiver = sender.call_021(link().loss(0.03)).await;
        for (_, track) in sender.tracks.clone() {
            tokio::spawn(async move { while track.read_rtcp().await.is_ok() {} });
        }
        eventually("repairs are counted", || {
            sender.control.stats().flows.first().is_some_and(|flow| flow.sent_repairs > 20)
        })
        .await;
        receiver.received.expect_four_to_one(sender.ssrc(0), sender.ssrc(1)).await;
        // A repair that got through is not sent again, however often it is asked for.
        let flow = sender.control.stats().flows.swap_remove(0);
        assert!(flow.sent_repairs < flow.sent_packets / 8, "{flow:?}");
        sender.connection.close().await.unwrap();
        receiver.connection.close().await.unwrap();
    }
}

#[tokio::test]
async fn a_flow_ends_with_its_track_and_leaves_its_share() {
    let api = v017::api(Builder::new(), true);
    let mut sender = Sender::new(&api).await;
    let (_receiver, received) = sender.call_017(&api.0, link()).await;
    eventually("media arrives", || received.has(sender.ssrc(0))).await;
    sender.connection.remove_track(&sender.tracks[0].1).await.unwrap();
    eventually("the flow has ended", || sender.tracks[0].0.has_ended()).await;
    eventually("the other has the link", || sender.tracks[1].0.target().as_bps() > 1_500_000).await;
    assert_eq!(sender.control.stats().flows.len(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn two_hundred_connections_from_one_api_each_get_their_own_handle_and_leave_no_task() {
    let _turn = crate::PROCESSOR.lock().await;
    let api = Arc::new(v017::api(Builder::new(), true));
    for _ in 0..20 {
        let mut batch = JoinSet::new();
        for _ in 0..10 {
            let api = api.clone();
            batch.spawn(async move {
                let mut sender = Sender::new(&api).await;
                let (receiver, received) = sender
                    .call_017(
                        &api.0,
                        LinkConfig::new().capacity(fse_interceptor::Bitrate::kbps(400)),
                    )
                    .await;
                eventually("media arrives", || received.has(sender.ssrc(0))).await;
                let own = |control: &Control| {
                    control
                        .stats()
                        .flows
                        .iter()
                        .map(|flow| flow.ssrc)
                        .eq([sender.ssrc(0), sender.ssrc(1)])
                };
                eventually("the control shows its own tracks", || own(&sender.control)).await;
                sender.connection.close().await.and(receiver.close().await).unwrap();
                assert!(
                    sender.control.stats().state == State::Closed && sender.tracks[0].0.has_ended()
                );
            });
        }
        batch.join_all().await;
    }
    eventually("no task is left", || alive_tasks() == 0).await;
}

#[tokio::test]
async fn dropping_a_connection_ends_its_flows_and_tasks() {
    // With no other interceptors, whose tasks the stack leaves running.
    let mut media_engine = MediaEngine::default();
    media_engine.register_default_codecs().unwrap();
    let (registry, connections) =
        Builder::new().install_017(Registry::new(), &mut media_engine).unwrap();
    let api = APIBuilder::new()
        .with_media_engine(media_engine)
        .with_interceptor_registry(registry)
        .build();
    let Sender { connection, control, tracks, .. } = Sender::new(&(api, connections)).await;
    let before = alive_tasks();
    drop(connection);
    assert!(control.stats().state == State::Closed && tracks[0].0.has_ended());
    // The pacer, and an RTCP reader and a source for each track.
    eventually("our tasks have ended", || alive_tasks() <= before - 5).await;
}
