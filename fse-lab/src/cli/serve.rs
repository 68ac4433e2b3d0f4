//! `fse-lab serve`: synthetic tracks by WHEP, on webrtc 0.21.

use std::sync::Arc;

use anyhow::{Result, ensure};
use fse_interceptor::Feedback;
use fse_net::whep::{Access, Offer, Peer, PeerConfig, Server, Session};
use tokio::task::JoinSet;

use crate::scaffolding::{Frames, Options};
use crate::sim::stack;

#[derive(clap::Args)]
pub(super) struct Serve {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    access: Access,
}

impl Serve {
    pub(super) async fn execute(self) -> Result<String> {
        let options = Arc::new(self.options);
        let server = Server::bind(options.listen, &self.access, None).await?;
        println!("WHEP endpoint: {}", server.url("/whep"));
        server.whep(move |offer| open(options.clone(), offer))?.run().await?;
        Ok(String::new())
    }
}

async fn open(options: Arc<Options>, offer: Offer) -> Result<Session> {
    let (registry, mut media_engine) = stack::base_stack(true)?;
    let builder = options.builder().feedback(Feedback::Rfc8888);
    let (registry, control) = builder.install(registry, &mut media_engine)?;
    let specs = options.tracks_for(&offer)?;
    let codec = stack::codec(false);
    ensure!(offer.has_codec(&codec.mime_type), "the offer does not include VP8");
    let peer = Peer::new(registry, media_engine, PeerConfig::new(options.listen.ip())).await?;
    peer.take_offer(offer.sdp).await?;
    let mut outlets = Vec::new();
    for (index, spec) in specs.iter().enumerate() {
        let ssrc = stack::ssrc(index);
        let outlet = peer.add_track(&format!("track-{index}"), ssrc, codec.clone()).await?;
        outlets.push((outlet, control.flow(ssrc, spec.config())?));
    }
    Ok(Session::new(peer.answer().await?, async move {
        if peer.connected().await.is_err() {
            return;
        }
        let mut tracks = JoinSet::new();
        for (outlet, flow) in outlets {
            tracks.spawn(async move {
                let (payload_type, mut frames) =
                    (outlet.payload_type("video/VP8").await?, Frames::new(flow));
                while let Some(packets) = frames.next().await {
                    for packet in packets {
                        outlet.write(payload_type, packet).await.ok()?;
                    }
                }
                Some(())
            });
        }
        peer.ended().await;
    }))
}
