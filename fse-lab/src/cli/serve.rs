//! `fse-lab serve`: synthetic tracks by WHEP, on webrtc 0.21.

use std::sync::Arc;

use fse_interceptor::Feedback;
use tokio::task::JoinSet;

use crate::sim::stack;
use fse_net::Error;
use fse_net::whep::{Access, Frames, Offer, Options, Peer, Server, Session};

#[derive(clap::Args)]
pub(super) struct Serve {
    #[command(flatten)]
    options: Options,
    /// Let pages from this origin in, such as <https://example.com>. Repeat it for more
    #[arg(long, value_name = "ORIGIN")]
    allow_origin: Vec<String>,
}

impl Serve {
    pub(super) async fn execute(self) -> anyhow::Result<String> {
        let (options, mut access) = (Arc::new(self.options), Access::default());
        (access.no_auth, access.allow_origin) = (true, self.allow_origin);
        let server = Server::bind(options.listen, &access, None).await?;
        println!("WHEP endpoint: http://{}/whep", server.address());
        server.whep(move |offer| open(options.clone(), offer))?.run().await?;
        Ok(String::new())
    }
}

async fn open(options: Arc<Options>, offer: Offer) -> Result<Session, Error> {
    let (registry, mut media_engine) = stack::base_stack(true).map_err(Error::stack)?;
    let builder = options.builder().feedback(Feedback::Rfc8888);
    let (registry, control) = builder.install(registry, &mut media_engine).map_err(Error::stack)?;
    let specs = options.tracks_for(&offer)?;
    let codec = stack::codec(false);
    if !offer.has_codec(&codec.mime_type) {
        return Err(Error::Invalid("the offer does not include VP8".to_owned()));
    }
    let peer = Peer::new(registry, media_engine, options.listen.ip()).await?;
    peer.take_offer(offer.sdp).await?;
    let mut outlets = Vec::new();
    for (index, spec) in specs.iter().enumerate() {
        let ssrc = stack::ssrc(index);
        let outlet = peer.add_track(&format!("track-{index}"), ssrc, codec.clone()).await?;
        outlets.push((outlet, control.flow(ssrc, spec.config()).map_err(Error::stack)?));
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
