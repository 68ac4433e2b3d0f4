//! `webrtc` 0.21.

use std::sync::Arc;
use std::time::Instant;

use fse_interceptor::{Flow, FlowConfig, Priority, State};
use fse_lab::scaffolding::Frames;
use fse_net::link::{LinkConfig, UdpLink, without_candidates};
use fse_net::whep::Packet;
use rtc::media_stream::MediaStreamTrack;
use rtc::rtp_transceiver::rtp_sender::{
    RTCRtpCodec, RTCRtpCodingParameters, RTCRtpEncodingParameters, RtpCodecKind,
};
use webrtc::media_stream::track_local::TrackLocal;
use webrtc::media_stream::track_local::static_rtp::TrackLocalStaticRTP;
use webrtc::peer_connection::{RTCSessionDescription, StatsSelector};
use webrtc::rtp_transceiver::RtpSender;

use crate::peers::v021::Peer;
use crate::{POLL, alive_tasks, eventually, link, wait_for};

pub(crate) fn video_track(ssrc: u32) -> Arc<TrackLocalStaticRTP> {
    Arc::new(TrackLocalStaticRTP::new(media_track(ssrc)))
}

pub(crate) fn media_track(ssrc: u32) -> MediaStreamTrack {
    let coding = RTCRtpEncodingParameters {
        rtp_coding_parameters: RTCRtpCodingParameters { ssrc: Some(ssrc), ..Default::default() },
        codec: RTCRtpCodec {
            mime_type: "video/VP8".to_owned(),
            clock_rate: 90_000,
            ..Default::default()
        },
        ..Default::default()
    };
    let id = ssrc.to_string();
    MediaStreamTrack::new(id.clone(), id.clone(), id, RtpCodecKind::Video, vec![coding])
}

pub(crate) async fn add_track(
    peer: &Peer,
    ssrc: u32,
    priority: Priority,
) -> (Flow, Arc<dyn RtpSender>) {
    let track = video_track(ssrc);
    let sender = peer.connection.add_track(track.clone()).await.unwrap();
    let flow = peer.control.flow(ssrc, FlowConfig::new().priority(priority)).unwrap();
    let mut frames = Frames::new(flow.clone());
    tokio::spawn(async move {
        while let Some(packets) = frames.next().await {
            for Packet { sequence_number, timestamp, marker, payload, .. } in packets {
                let header = rtc::rtp::Header {
                    version: 2,
                    ssrc,
                    payload_type: 96,
                    sequence_number,
                    timestamp,
                    marker,
                    ..Default::default()
                };
                // The track refuses writes until it has been negotiated.
                let _ = track.write_rtp(rtc::rtp::Packet { header, payload }).await;
            }
        }
    });
    (flow, sender)
}

pub(crate) async fn exchange(sender: &mut Peer, receiver: &mut Peer) -> String {
    let offer = sender.describe(sender.connection.create_offer(None).await.unwrap()).await;
    receiver.answer(without_candidates(&offer)).await
}

pub(crate) async fn accept(sender: &Peer, answer: String) {
    sender
        .connection
        .set_remote_description(RTCSessionDescription::answer(answer).unwrap())
        .await
        .unwrap();
}

#[tokio::test]
async fn tracks_join_swap_priorities_and_leave_and_closing_ends_every_task() {
    let (mut sender, mut receiver) = (Peer::new().await, Peer::new().await);
    let (first, _) = add_track(&sender, 1, Priority::High).await;
    let (link, answer) = UdpLink::for_answer(
        &exchange(&mut sender, &mut receiver).await,
        link(),
        LinkConfig::new(),
        1,
    )
    .await
    .unwrap();
    accept(&sender, answer).await;
    eventually("one track has the link", || first.target().as_bps() > 1_500_000).await;

    let (mut second, second_sender) = add_track(&sender, 2, Priority::Low).await;
    let answer = exchange(&mut sender, &mut receiver).await;
    accept(&sender, without_candidates(&answer)).await;
    receiver.received.expect_four_to_one(1, 2).await;
    first.set_priority(Priority::Low).and(second.set_priority(Priority::High)).unwrap();
    receiver.received.expect_four_to_one(2, 1).await;

    wait_for("getStats has the sum of the targets", async {
        loop {
            let report = sender.connection.get_stats(Instant::now(), StatsSelector::None).await;
            if report
                .outbound_rtp_streams()
                .filter(|stream| (1.4e6..2.1e6).contains(&stream.target_bitrate))
                .count()
                == 2
            {
                break;
            }
            tokio::time::sleep(POLL).await;
        }
    })
    .await;

    sender.connection.remove_track(&second_sender).await.unwrap();
    assert_eq!(second.changed().await, None);
    eventually("the first track has the link again", || first.target().as_bps() > 1_500_000).await;

    sender.connection.close().await.and(receiver.connection.close().await).unwrap();
    drop(link);
    eventually("no task is left", || alive_tasks() == 0).await;
    assert!(first.has_ended() && sender.control.stats().state == State::Closed);
}

#[tokio::test]
async fn a_scenario_runs_in_real_time() {
    let _turn = crate::PROCESSOR.lock().await;
    let text = "duration = '8s'\nlink = { capacity = '2Mbit', delay = '20ms' }\ntrack = [{ priority = 'high' }, { controller = 'gcc' }]";
    let results = text.parse::<fse_lab::Scenario>().unwrap().run_realtime().await.unwrap();
    let [high, low] = results.track_kbps[..] else { panic!("two tracks") };
    assert!(
        results.media_use > 0.4
            && (3 * low..5 * low).contains(&high)
            && results.tracks[0].frames_whole_pct > 80.0,
        "{results:?}"
    );
    eventually("no task is left", || alive_tasks() == 0).await;
}
