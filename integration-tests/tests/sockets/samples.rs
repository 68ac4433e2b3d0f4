//! `TrackLocalStaticSample`, with frames skipped as the guide says.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fse_interceptor::Builder;
use fse_net::link::{LinkConfig, UdpLink, without_candidates};
use webrtc::media_stream::track_local::static_sample::TrackLocalStaticSample;
use webrtc_017::peer_connection::sdp::session_description::RTCSessionDescription;

use crate::line_021::{accept, exchange, media_track};
use crate::peers::v021::Peer;
use crate::peers::{Received, v017};
use crate::{link, wait_for};

const INTERVAL: Duration = Duration::from_millis(20);

/// Films with two frames of each three skipped, and checks that the timestamps show the gaps.
async fn expect_real_time(received: Received, write: impl AsyncFn(Bytes)) {
    wait_for("the frames have come", async {
        for frame in (0..).take_while(|_| received.timestamps().len() < 10) {
            write(vec![0; if frame % 3 == 0 { 100 } else { 0 }].into()).await;
            tokio::time::sleep(INTERVAL).await;
        }
    })
    .await;
    let timestamps = received.timestamps();
    let ticks = timestamps[2..].windows(2).map(|pair| pair[1].wrapping_sub(pair[0]));
    assert!(ticks.into_iter().all(|ticks| ticks == 3 * 1800), "{timestamps:?}");
}

#[tokio::test]
async fn an_empty_sample_keeps_the_clock_on_0_21() {
    let (mut sender, mut receiver) = (Peer::new().await, Peer::new().await);
    let track =
        Arc::new(TrackLocalStaticSample::new(std::time::Instant::now(), media_track(1)).unwrap());
    sender.connection.add_track(track.clone()).await.unwrap();
    let answer = exchange(&mut sender, &mut receiver).await;
    let (_link, answer) = UdpLink::for_answer(&answer, link(), LinkConfig::new(), 1).await.unwrap();
    accept(&sender, answer).await;
    expect_real_time(receiver.received, async |data| {
        let sample = rtc::media::Sample {
            data,
            duration: INTERVAL,
            ..rtc::media::Sample::new(std::time::Instant::now())
        };
        // The track refuses writes until it has been negotiated.
        let _ = track.write_sample(1, 96, &sample, &[]).await;
    })
    .await;
}

#[tokio::test]
async fn an_empty_sample_keeps_the_clock_on_0_17() {
    use webrtc_017::track::track_local::track_local_static_sample::TrackLocalStaticSample;
    let (api, _) = v017::api(Builder::new(), false);
    let new = async || api.new_peer_connection(Default::default()).await.unwrap();
    let (sender, receiver, codec) = (new().await, new().await, v017::codec("video/VP8", ""));
    let track = Arc::new(TrackLocalStaticSample::new(codec, "video".into(), "stream".into()));
    sender.add_track(track.clone()).await.unwrap();
    let offer = v017::describe(&sender, sender.create_offer(None).await.unwrap()).await;
    assert!(offer.contains("playout-delay"));
    let (answer, received) = v017::answer(&receiver, without_candidates(&offer)).await;
    let (_link, answer) = UdpLink::for_answer(&answer, link(), LinkConfig::new(), 1).await.unwrap();
    sender.set_remote_description(RTCSessionDescription::answer(answer).unwrap()).await.unwrap();
    expect_real_time(received, async |data| {
        let sample = webrtc_017::media::Sample { data, duration: INTERVAL, ..Default::default() };
        track.write_sample(&sample).await.unwrap();
    })
    .await;
}
