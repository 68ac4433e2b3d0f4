//! The sessions of `fse-lab serve`, on webrtc 0.21.

use std::sync::Arc;

use fse_interceptor::{Control, Feedback, Flow};
use tokio::task::JoinSet;
use webrtc::media_stream::track_local::TrackLocal;
use webrtc::media_stream::track_local::static_rtp::TrackLocalStaticRTP;
use webrtc::peer_connection::RTCPeerConnectionState;

use super::{Frames, Options, Session};
use crate::Error;
use crate::realtime::AsyncPeer;
use crate::sim::stack;

struct Outlet {
    flow: Flow,
    track: Arc<TrackLocalStaticRTP>,
    payload_type: u8,
}

pub(crate) async fn open(options: Arc<Options>, offer: String) -> Result<Session, Error> {
    let (registry, mut media_engine) = stack::base_stack(true)?;
    let (registry, control) = options
        .builder()
        .feedback(Feedback::Rfc8888)
        .install(registry, &mut media_engine)
        .map_err(Error::stack)?;
    let mut peer =
        AsyncPeer::new((registry, media_engine), options.listen.ip(), false, None).await?;
    match negotiate(&mut peer, &control, &options, offer).await {
        Ok((answer, outlets)) => {
            Ok(Session::new(answer, play(peer.clone(), outlets), async move { peer.close().await }))
        }
        Err(error) => {
            peer.close().await;
            Err(error)
        }
    }
}

async fn negotiate(
    peer: &mut AsyncPeer,
    control: &Control,
    options: &Options,
    offer: String,
) -> Result<(String, Vec<Outlet>), Error> {
    let specs = options.tracks_for(&offer)?;
    peer.take_offer(offer).await?;
    let mut outlets = Vec::new();
    for (index, spec) in specs.iter().enumerate() {
        let track = Arc::new(TrackLocalStaticRTP::new(stack::track(index, false)));
        let sender = peer.connection.add_track(track.clone()).await.map_err(Error::stack)?;
        let codecs = sender.get_parameters().await.map_err(Error::stack)?.rtp_parameters.codecs;
        let vp8 =
            codecs.iter().find(|codec| codec.rtp_codec.mime_type.eq_ignore_ascii_case("video/VP8"));
        let payload_type = vp8
            .ok_or_else(|| Error::Invalid("the offer does not include VP8".to_owned()))?
            .payload_type;
        outlets.push(Outlet {
            flow: control.flow(stack::ssrc(index), spec.config()).map_err(Error::stack)?,
            track,
            payload_type,
        });
    }
    Ok((peer.answer().await?, outlets))
}

async fn play(mut peer: AsyncPeer, outlets: Vec<Outlet>) {
    if peer.connected().await.is_err() {
        return;
    }
    let mut tracks = JoinSet::new();
    for Outlet { flow, track, payload_type } in outlets {
        tracks.spawn(async move {
            let (ssrc, mut frames) = (flow.ssrc(), Frames::new(flow));
            while let Some(packets) = frames.next().await {
                for packet in packets {
                    track.write_rtp(packet.into_rtp(ssrc, payload_type)).await.ok()?;
                }
            }
            Some(())
        });
    }
    let _ = peer
        .state
        .wait_for(|state| {
            matches!(state, RTCPeerConnectionState::Failed | RTCPeerConnectionState::Closed)
        })
        .await;
}
