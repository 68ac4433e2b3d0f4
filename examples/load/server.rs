//! The SFU. Each line of its input is an offer as a JSON string, the publisher's first, and it
//! prints the answers likewise.

use std::time::Instant;

use anyhow::{Context, Result};
use fse_forward::{Arrival, Codec, Packet, Publisher, Source, Subscriber};
use fse_interceptor::FlowConfig;
use fse_net::whep::Peer;
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::sync::broadcast;
use tokio::task::JoinSet;
use webrtc::media_stream::track_remote::TrackRemoteEvent;

use crate::stack::{self, Mode, PAYLOAD_TYPE, SSRC};

/// Without congestion control, packets are passed on as they are.
#[derive(Clone)]
enum Item {
    Raw(Packet),
    Read(Arrival),
}

pub(crate) async fn run(mode: Mode) -> Result<()> {
    let (mut lines, mut tasks) = (BufReader::new(tokio::io::stdin()).lines(), JoinSet::new());
    let (publisher, items) = (Publisher::new(Codec::Vp8, 1)?, broadcast::Sender::new(512));
    let (source, mut publisher) = (publisher.source().clone(), Some(publisher));
    while let Some(line) = lines.next_line().await? {
        let (peer, control) =
            stack::peer(if publisher.is_some() { Mode::Plain } else { mode }).await?;
        peer.take_offer(serde_json::from_str(&line)?).await?;
        match publisher.take() {
            Some(publisher) => tasks.spawn(receive(
                peer.clone(),
                (mode == Mode::Fse).then_some(publisher),
                items.clone(),
            )),
            None => {
                let outlet = peer.add_track("video", SSRC, stack::vp8()).await?;
                let flow =
                    control.map(|control| control.flow(SSRC, FlowConfig::new())).transpose()?;
                let subscriber = flow.map(Subscriber::new).transpose()?;
                tasks.spawn(send((peer.clone(), outlet), subscriber, source.clone(), items.clone()))
            }
        };
        println!("{}", serde_json::to_string(&peer.answer().await?)?);
    }
    Ok(())
}

async fn receive(
    peer: Peer,
    mut publisher: Option<Publisher>,
    items: broadcast::Sender<Item>,
) -> Result<()> {
    let remote = peer.next_track().await.context("the publisher has no track")?;
    while let Some(event) = remote.poll().await {
        let TrackRemoteEvent::OnRtpPacket(packet) = event else { continue };
        let (now, packet) = (Instant::now(), Packet::from_rtp(packet, None));
        let Some(publisher) = &mut publisher else {
            let _ = items.send(Item::Raw(packet));
            continue;
        };
        if let Some(arrival) = publisher.receive(now, 0, packet) {
            let _ = items.send(Item::Read(arrival));
        }
        if publisher.poll_key_frame_request(now).is_some() {
            remote
                .write_rtcp(vec![Box::new(PictureLossIndication {
                    sender_ssrc: 0,
                    media_ssrc: SSRC,
                })])
                .await?;
        }
    }
    Ok(())
}

async fn send(
    (peer, outlet): (Peer, fse_net::whep::Outlet),
    mut subscriber: Option<Subscriber>,
    source: Source,
    items: broadcast::Sender<Item>,
) -> Result<()> {
    peer.connected().await?;
    let mut items = items.subscribe();
    subscriber.iter_mut().try_for_each(|it| it.subscribe(&source, FlowConfig::new()))?;
    loop {
        let packet = match (items.recv().await, &mut subscriber) {
            (Ok(Item::Raw(packet)), _) => Some(packet),
            (Ok(Item::Read(arrival)), Some(subscriber)) => {
                subscriber.forward(Instant::now(), &arrival)
            }
            (Err(broadcast::error::RecvError::Closed), _) => return Ok(()),
            _ => None,
        };
        if let Some(packet) = packet {
            outlet.write(PAYLOAD_TYPE, packet).await?;
        }
    }
}
