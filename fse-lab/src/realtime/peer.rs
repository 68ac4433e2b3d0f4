//! A `webrtc` PeerConnection on tokio.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use webrtc::media_stream::track_remote::{TrackRemote, TrackRemoteEvent};
use webrtc::peer_connection::{
    PeerConnection, PeerConnectionBuilder, PeerConnectionEventHandler, RTCIceGatheringState,
    RTCPeerConnectionState, RTCSessionDescription,
};

use crate::Error;
use crate::sim::stack::{self, Stack};

const PATIENCE: Duration = Duration::from_secs(20);

/// Where received RTP goes, with a tag of the caller's.
pub(crate) type Sink = (usize, mpsc::Sender<(usize, rtc::rtp::Packet)>);

#[derive(Clone)]
pub(crate) struct AsyncPeer {
    pub(crate) connection: Arc<dyn PeerConnection>,
    pub(crate) state: watch::Receiver<RTCPeerConnectionState>,
    gathered: watch::Receiver<bool>,
}

struct Handler {
    state: watch::Sender<RTCPeerConnectionState>,
    gathered: watch::Sender<bool>,
    sink: Option<Sink>,
}

#[async_trait::async_trait]
impl PeerConnectionEventHandler for Handler {
    async fn on_ice_gathering_state_change(&self, state: RTCIceGatheringState) {
        self.gathered.send_replace(state == RTCIceGatheringState::Complete);
    }

    async fn on_connection_state_change(&self, state: RTCPeerConnectionState) {
        self.state.send_replace(state);
    }

    async fn on_track(&self, track: Arc<dyn TrackRemote>) {
        let Some((tag, sink)) = self.sink.clone() else { return };
        tokio::spawn(async move {
            while let Some(event) = track.poll().await {
                if let TrackRemoteEvent::OnRtpPacket(packet) = event
                    && sink.send((tag, packet)).await.is_err()
                {
                    break;
                }
            }
        });
    }
}

impl AsyncPeer {
    pub(crate) async fn new(
        (registry, media_engine): Stack,
        ip: IpAddr,
        patient: bool,
        sink: Option<Sink>,
    ) -> Result<Self, Error> {
        let (state_sender, state) = watch::channel(RTCPeerConnectionState::New);
        let (gathered_sender, gathered) = watch::channel(false);
        let connection = PeerConnectionBuilder::new()
            .with_media_engine(media_engine)
            .with_setting_engine(stack::settings(patient))
            .with_interceptor_registry(registry)
            .with_handler(Arc::new(Handler {
                state: state_sender,
                gathered: gathered_sender,
                sink,
            }))
            .with_udp_addrs(vec![SocketAddr::new(ip, 0)])
            .build();
        Ok(Self { connection: Arc::new(connection.await.map_err(Error::stack)?), state, gathered })
    }

    /// Sets the description, and returns it with its candidates.
    pub(crate) async fn describe(
        &mut self,
        description: RTCSessionDescription,
    ) -> Result<String, Error> {
        self.connection.set_local_description(description).await.map_err(Error::stack)?;
        tokio::time::timeout(PATIENCE, self.gathered.wait_for(|&gathered| gathered))
            .await
            .map_err(Error::stack)?
            .map_err(Error::stack)?;
        Ok(self
            .connection
            .local_description()
            .await
            .ok_or_else(|| Error::stack("there is no local description"))?
            .sdp)
    }

    pub(crate) async fn take_offer(&self, offer: String) -> Result<(), Error> {
        self.connection
            .set_remote_description(RTCSessionDescription::offer(offer).map_err(Error::stack)?)
            .await
            .map_err(Error::stack)
    }

    pub(crate) async fn answer(&mut self) -> Result<String, Error> {
        let answer = self.connection.create_answer(None).await.map_err(Error::stack)?;
        self.describe(answer).await
    }

    pub(crate) async fn connected(&mut self) -> Result<(), Error> {
        let connected = self.state.wait_for(|&state| state == RTCPeerConnectionState::Connected);
        tokio::time::timeout(PATIENCE, connected)
            .await
            .map_err(|_| Error::stack("the connection did not come up"))?
            .map(drop)
            .map_err(Error::stack)
    }

    pub(crate) async fn close(&self) {
        if let Err(error) = self.connection.close().await {
            tracing::debug!(%error, "closing failed");
        }
    }
}
