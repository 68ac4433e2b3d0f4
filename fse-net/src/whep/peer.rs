//! A `webrtc` 0.21 PeerConnection on tokio, with the waiting that one-shot signalling needs.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use fse_interceptor::Control;
use rtc::interceptor::Registry;
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::peer_connection::transport::RTCDtlsTransportState;
use rtc::rtp_transceiver::rtp_sender::RTCRtpCodec;
use rtc::sdp::description::common::Attribute;
use tokio::sync::{Mutex, mpsc, watch};
use webrtc::data_channel::DataChannel;
use webrtc::media_stream::track_local::static_rtp::TrackLocalStaticRTP;
use webrtc::media_stream::track_remote::TrackRemote;
use webrtc::peer_connection::{
    PeerConnection, PeerConnectionBuilder, PeerConnectionEventHandler, RTCIceGatheringState,
    RTCPeerConnectionState as State, RTCSessionDescription,
};
use webrtc::runtime::{Runtime, TokioRuntime};

use super::outlet::{Encoding, Outlet};
use super::stack;
use crate::Error;

pub(crate) const PATIENCE: Duration = Duration::from_secs(20);
pub(crate) const MAX_WAITING: usize = 256;
/// How often to look whether the other end has closed its DTLS.
const CLOSE_POLL: Duration = Duration::from_millis(200);

/// The sockets and time-outs of a [`Peer`].
#[derive(Clone, Debug)]
#[must_use]
pub struct PeerConfig {
    ip: IpAddr,
    runtime: Arc<dyn Runtime>,
    patient: bool,
}

impl PeerConfig {
    /// Host candidates on `ip`, or on every interface if it is unspecified.
    pub fn new(ip: IpAddr) -> Self {
        Self { ip, runtime: Arc::new(TokioRuntime), patient: false }
    }

    /// Sockets that carry the ECN and DSCP marks of the peer's congestion control.
    pub fn marks(self, control: &Control) -> Self {
        Self { runtime: control.runtime(), ..self }
    }

    /// Keeps the connection up through any outage. It otherwise fails after about 30 s of silence.
    pub fn patient(self) -> Self {
        Self { patient: true, ..self }
    }
}

/// One end of a connection. Clones share it, and it closes when the last one is dropped.
#[derive(Clone)]
pub struct Peer {
    inner: Arc<Inner>,
    state: watch::Receiver<State>,
    gathered: watch::Receiver<bool>,
}

struct Inner {
    connection: Arc<dyn PeerConnection>,
    tracks: Mutex<mpsc::Receiver<Arc<dyn TrackRemote>>>,
    channels: Mutex<mpsc::Receiver<Arc<dyn DataChannel>>>,
    runtime: tokio::runtime::Handle,
}

impl Drop for Inner {
    fn drop(&mut self) {
        let connection = self.connection.clone();
        self.runtime.spawn(async move {
            if let Err(error) = connection.close().await {
                tracing::debug!(%error, "closing failed");
            }
        });
    }
}

struct Handler {
    state: watch::Sender<State>,
    gathered: watch::Sender<bool>,
    tracks: mpsc::Sender<Arc<dyn TrackRemote>>,
    channels: mpsc::Sender<Arc<dyn DataChannel>>,
}

#[async_trait::async_trait]
impl PeerConnectionEventHandler for Handler {
    async fn on_ice_gathering_state_change(&self, state: RTCIceGatheringState) {
        self.gathered.send_replace(state == RTCIceGatheringState::Complete);
    }

    async fn on_connection_state_change(&self, state: State) {
        self.state.send_replace(state);
    }

    async fn on_data_channel(&self, channel: Arc<dyn DataChannel>) {
        if self.channels.try_send(channel).is_err() {
            tracing::warn!("an incoming data channel is ignored: {MAX_WAITING} are waiting");
        }
    }

    async fn on_track(&self, track: Arc<dyn TrackRemote>) {
        if self.tracks.try_send(track).is_err() {
            tracing::warn!("an incoming track is ignored: {MAX_WAITING} are waiting");
        }
    }
}

impl Peer {
    /// Opens its sockets, on the current tokio runtime.
    pub async fn new(
        registry: Registry,
        media_engine: MediaEngine,
        config: PeerConfig,
    ) -> Result<Self, Error> {
        let (state_sender, state) = watch::channel(State::New);
        let (gathered_sender, gathered) = watch::channel(false);
        let (track_sender, tracks) = mpsc::channel(MAX_WAITING);
        let (channel_sender, channels) = mpsc::channel(MAX_WAITING);
        let handler = Handler {
            state: state_sender,
            gathered: gathered_sender,
            tracks: track_sender,
            channels: channel_sender,
        };
        let connection = PeerConnectionBuilder::new()
            .with_runtime(config.runtime)
            .with_media_engine(media_engine)
            .with_setting_engine(stack::settings(config.patient))
            .with_interceptor_registry(registry)
            .with_handler(Arc::new(handler))
            .with_udp_addrs(vec![SocketAddr::new(config.ip, 0)])
            .build();
        let inner = Inner {
            connection: Arc::new(connection.await.map_err(Error::stack)?),
            tracks: Mutex::new(tracks),
            channels: Mutex::new(channels),
            runtime: tokio::runtime::Handle::current(),
        };
        Ok(Self { inner: Arc::new(inner), state, gathered })
    }

    /// The stack's own connection.
    pub fn connection(&self) -> &dyn PeerConnection {
        self.inner.connection.as_ref()
    }

    /// Adds an outgoing track. When answering, call [`take_offer`](Self::take_offer) first: each
    /// track then takes the offer's next section of its kind.
    ///
    /// `stream` is the MediaStream's id. RTX and FlexFEC, if they are negotiated, use the SSRC
    /// with one of its two top bits flipped.
    pub async fn add_track(
        &self,
        stream: &str,
        ssrc: u32,
        codec: RTCRtpCodec,
    ) -> Result<Outlet, Error> {
        let track =
            Arc::new(TrackLocalStaticRTP::new(stack::media_track(stream, &[("", ssrc)], codec)));
        let sender = self.connection().add_track(track.clone()).await.map_err(Error::stack)?;
        Ok(Outlet { ssrc, track, sender, encoding: None, descriptor_id: Default::default() })
    }

    /// Adds an outgoing simulcast track to an offer, and returns an outlet for each of its
    /// `encodings`: a `rid` and an SSRC. The other SSRCs are as in [`add_track`](Self::add_track).
    pub async fn add_simulcast(
        &self,
        stream: &str,
        encodings: &[(&str, u32)],
        codec: RTCRtpCodec,
    ) -> Result<Vec<Outlet>, Error> {
        let is_name = |rid: &str| {
            (1..=16).contains(&rid.len()) && rid.bytes().all(|it| it.is_ascii_alphanumeric())
        };
        if encodings.len() < 2 || !encodings.iter().all(|(rid, _)| is_name(rid)) {
            return Err(Error::Invalid(format!(
                "simulcast needs two or more rids of 1 to 16 letters and digits, not {encodings:?}"
            )));
        }
        let track =
            Arc::new(TrackLocalStaticRTP::new(stack::media_track(stream, encodings, codec)));
        let added = self.connection().add_transceiver_from_track(track.clone(), None);
        let transceiver = added.await.map_err(Error::stack)?;
        let sender = transceiver.sender().await.map_err(Error::stack)?;
        let sender = sender.ok_or_else(|| Error::stack("the track has no sender"))?;
        let outlet = |&(rid, ssrc): &(&str, u32)| {
            let (rid, transceiver) = (rid.to_owned(), transceiver.clone());
            let encoding = Some(Arc::new(Encoding { rid, transceiver, names: Default::default() }));
            Outlet {
                ssrc,
                track: track.clone(),
                sender: sender.clone(),
                encoding,
                descriptor_id: Default::default(),
            }
        };
        Ok(encodings.iter().map(outlet).collect())
    }

    /// Makes an offer, with all its candidates.
    pub async fn offer(&self) -> Result<String, Error> {
        self.describe(self.connection().create_offer(None).await.map_err(Error::stack)?).await
    }

    /// Takes the other end's offer.
    pub async fn take_offer(&self, offer: String) -> Result<(), Error> {
        let offer = RTCSessionDescription::offer(offer).map_err(Error::bad_offer)?;
        self.connection().set_remote_description(offer).await.map_err(Error::bad_offer)
    }

    /// Answers it, with all candidates.
    pub async fn answer(&self) -> Result<String, Error> {
        self.describe(self.connection().create_answer(None).await.map_err(Error::stack)?).await
    }

    /// Takes the other end's answer.
    pub async fn take_answer(&self, answer: String) -> Result<(), Error> {
        let answer = RTCSessionDescription::answer(answer).map_err(Error::stack)?;
        self.connection().set_remote_description(answer).await.map_err(Error::stack)
    }

    async fn describe(&self, description: RTCSessionDescription) -> Result<String, Error> {
        self.connection().set_local_description(description).await.map_err(Error::stack)?;
        tokio::time::timeout(PATIENCE, self.gathered.clone().wait_for(|&gathered| gathered))
            .await
            .map_err(Error::stack)?
            .map_err(Error::stack)?;
        let description = self.connection().local_description().await;
        let description =
            description.ok_or_else(|| Error::stack("there is no local description"))?;
        let mut sdp = description.unmarshal().map_err(Error::stack)?;
        // WHIP and WHEP require this of both ends. The stack always multiplexes, but omits it.
        for section in sdp.media_descriptions.iter_mut().filter(|it| it.has_attribute("rtcp-mux")) {
            section.attributes.push(Attribute::new("rtcp-mux-only".to_owned(), None));
        }
        Ok(sdp.marshal())
    }

    /// Waits for up to 20 s until media can flow.
    pub async fn connected(&self) -> Result<(), Error> {
        let mut state = self.state.clone();
        let connected = state.wait_for(|&state| state == State::Connected);
        match tokio::time::timeout(PATIENCE, connected).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Error::stack("the connection did not come up")),
        }
    }

    /// Waits until either end has closed the connection, or the other has been silent for about 30 s.
    pub async fn ended(&self) {
        let mut state = self.state.clone();
        let mut is_over = async || {
            let _ = state.wait_for(|state| matches!(state, State::Failed | State::Closed)).await;
        };
        // The stack raises no event for the other end's `close_notify`.
        while self.dtls_state().await != Some(RTCDtlsTransportState::Closed) {
            if tokio::time::timeout(CLOSE_POLL, is_over()).await.is_ok() {
                break;
            }
        }
    }

    async fn dtls_state(&self) -> Option<RTCDtlsTransportState> {
        let transport = match self.connection().get_senders().await.first() {
            Some(sender) => sender.transport().await,
            None => self.connection().get_receivers().await.first()?.transport().await,
        };
        transport.ok()??.state().await.ok()
    }

    /// Waits for the next data channel that the other end opens.
    pub async fn next_data_channel(&self) -> Option<Arc<dyn DataChannel>> {
        self.inner.channels.lock().await.recv().await
    }

    /// Waits for the next incoming track.
    pub async fn next_track(&self) -> Option<Arc<dyn TrackRemote>> {
        self.inner.tracks.lock().await.recv().await
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Peer").field("state", &*self.state.borrow()).finish_non_exhaustive()
    }
}
