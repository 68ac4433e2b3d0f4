//! From Rust to Rust over a link that loses 2% each way.

use std::time::Duration;

use fse_interceptor::{Bitrate, Builder, Priority};
use fse_net::link::{LinkConfig, UdpLink, without_candidates};
use webrtc_017::peer_connection::sdp::session_description::RTCSessionDescription;

use crate::line_017::Sender;
use crate::line_021::{accept, add_track};
use crate::peers::v021::Peer;
use crate::peers::{Received, v017};
use crate::{PROCESSOR, eventually};

const FRAMES: usize = 400;

/// A second request for a packet is answered after more than the stacks' 64 have overtaken it.
async fn lossy(answer: &str) -> (UdpLink, String) {
    let link =
        LinkConfig::new().capacity(Bitrate::mbps(4)).delay(Duration::from_millis(40)).loss(0.02);
    UdpLink::for_answer(answer, link.clone(), link, 1).await.unwrap()
}

/// The offer as from a sender with RTX, or without.
fn offered(offer: &str, rtx: bool) -> String {
    assert!(offer.contains("ssrc-group:FID"));
    let offer = without_candidates(offer);
    if rtx { offer } else { offer.replace(" rtx/", " none/") }
}

async fn expect_whole_frames(received: Received, ssrc: u32, case: &str) {
    // The first second may go to a peer that is not ready, and the last one's repairs may be on their way.
    eventually("the frames have come", || received.frames(ssrc).len() > FRAMES + 60).await;
    let broken =
        received.frames(ssrc)[30..][..FRAMES].iter().filter(|&&is_whole| !is_whole).count();
    println!("{case}: {broken} of {FRAMES} frames are incomplete");
    assert!(broken <= FRAMES / 200, "{case}: {broken}");
}

#[tokio::test]
async fn frames_complete_on_0_21_with_and_without_rtx() {
    let _turn = PROCESSOR.lock().await;
    let call = async |rtx| {
        let (mut sender, mut receiver) = (Peer::new().await, Peer::new().await);
        add_track(&sender, 1, Priority::Low).await;
        let offer = sender.describe(sender.connection.create_offer(None).await.unwrap()).await;
        let (_link, answer) = lossy(&receiver.answer(offered(&offer, rtx)).await).await;
        assert_eq!(answer.contains(" rtx/"), rtx);
        accept(&sender, answer).await;
        expect_whole_frames(receiver.received, 1, &format!("0.21, RTX {rtx}")).await;
    };
    tokio::join!(call(true), call(false));
}

#[tokio::test]
async fn frames_complete_on_0_17_with_and_without_rtx() {
    let _turn = PROCESSOR.lock().await;
    let call = async |rtx| {
        let api = v017::api(Builder::new(), rtx);
        let (sender, receiver) =
            (Sender::new(&api).await, api.0.new_peer_connection(Default::default()).await.unwrap());
        sender.tracks[1].0.set_paused(true).unwrap();
        let offer =
            v017::describe(&sender.connection, sender.connection.create_offer(None).await.unwrap())
                .await;
        assert_eq!(offer.contains("ssrc-group:FID"), rtx);
        let (answer, received) = v017::answer(&receiver, without_candidates(&offer)).await;
        let (_link, answer) = lossy(&answer).await;
        sender
            .connection
            .set_remote_description(RTCSessionDescription::answer(answer).unwrap())
            .await
            .unwrap();
        expect_whole_frames(received, sender.ssrc(0), &format!("0.17, RTX {rtx}")).await;
    };
    tokio::join!(call(true), call(false));
}
