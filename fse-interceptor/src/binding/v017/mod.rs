//! The binding for `webrtc` 0.17 and its `interceptor` crate.

mod codecs;
mod connection;
mod driver;
mod fec;
mod inbox;
#[path = "../packets.rs"]
#[allow(clippy::duplicate_mod, reason = "it is compiled once per line")]
mod packets;
mod reader;
mod receiving;
mod state;
mod tripwire;

use std::cell::RefCell;
use std::sync::Arc;

use webrtc_017::api::interceptor_registry::configure_twcc_receiver_only;
use webrtc_017::api::media_engine::MediaEngine;
use webrtc_017::interceptor::chain::Chain;
use webrtc_017::interceptor::registry::Registry;
use webrtc_017::interceptor::stream_info::StreamInfo;
use webrtc_017::interceptor::{self, Interceptor, InterceptorBuilder};
use webrtc_017::rtp_transceiver::rtp_codec::{RTCRtpHeaderExtensionCapability, RTPCodecType};
use webrtc_017::util::MarshalSize;
use webrtc_017::{rtcp, rtp};

use crate::{Builder, Control, Dscp, Error};
use connection::Connection;
use fec::parity;
use inbox::BoxedRtcp;
use receiving::Receiving;
use tripwire::Tripwire;

tokio::task_local! {
    /// The stack builds interceptors inside `new_peer_connection` and says nothing of whom they
    /// are for, so the future that is running is the only link between the two.
    static BUILT: RefCell<Vec<(Arc<Builder>, Control)>>;
}

impl Builder {
    /// Adds congestion control to a registry of `webrtc` 0.17, and has the media engine negotiate
    /// TWCC. Every PeerConnection made from the resulting `API` gets its own FSE.
    ///
    /// Register the codecs and the other interceptors first. The returned registry runs those
    /// on the application's side of the pacer, whatever their order.
    pub fn install_017(
        mut self,
        registry: Registry,
        media_engine: &mut MediaEngine,
    ) -> Result<(Registry, Connections), Error> {
        self.validate()?;
        if codecs::are_missing(media_engine) {
            return Err(Error::NoCodecs);
        }
        // Only the negotiation is wanted: whether to send feedback is the application's choice.
        configure_twcc_receiver_only(Registry::new(), media_engine)
            .map_err(|error| Error::Stack(error.into()))?;
        let playout = RTCRtpHeaderExtensionCapability { uri: super::PLAYOUT_DELAY_URI.to_owned() };
        // This fails only if no id is left, and media flows without it.
        let _ = media_engine.register_header_extension(playout, RTPCodecType::Video, None);
        // This stack gives no way to mark a packet.
        (self.ecn, self.l4s, self.dscp) = (false, false, Dscp::Off);
        let connections = Connections(Arc::new(self));
        let mut outer = Registry::new();
        outer.add(Box::new(Factory { settings: connections.0.clone(), others: registry }));
        Ok((outer, connections))
    }
}

/// Finds the [`Control`] of each PeerConnection that one `webrtc` 0.17 `API` makes.
#[derive(Clone, Debug)]
pub struct Connections(Arc<Builder>);

impl Connections {
    /// Runs a call of `API::new_peer_connection`, and returns its result with the new connection's
    /// control. Any number of calls may run at once.
    ///
    /// A connection made without this has congestion control too, but no handles.
    ///
    /// ```no_run
    /// # async fn example(api: webrtc_017::api::API, connections: fse_interceptor::Connections) -> Result<(), fse_interceptor::Error> {
    /// let (connection, control) = connections.attach(api.new_peer_connection(Default::default())).await?;
    /// # Ok(()) }
    /// ```
    pub async fn attach<T>(
        &self,
        new_connection: impl Future<Output = Result<T, webrtc_017::Error>>,
    ) -> Result<(T, Control), Error> {
        let run = async { (new_connection.await, BUILT.with(RefCell::take)) };
        let (connection, mut built) = BUILT.scope(RefCell::default(), run).await;
        let connection = connection.map_err(|error| Error::Stack(error.into()))?;
        built.retain(|(builder, _)| Arc::ptr_eq(builder, &self.0));
        match <[_; 1]>::try_from(built) {
            Ok([(_, control)]) => Ok((connection, control)),
            Err(built) => Err(Error::NotOneConnection(built.len())),
        }
    }
}

/// Wraps the application's registry, which can only be appended to: the first interceptor is the
/// one nearest the wire.
struct Factory {
    settings: Arc<Builder>,
    others: Registry,
}

impl InterceptorBuilder for Factory {
    fn build(&self, id: &str) -> Result<Arc<dyn Interceptor + Send + Sync>, interceptor::Error> {
        let connection = Arc::new(Connection::new(Builder::clone(&self.settings)));
        // This fails outside `attach`, where nobody is waiting for the control.
        let _ = BUILT.try_with(|built| {
            built.borrow_mut().push((self.settings.clone(), connection.control()))
        });
        let tripwire = Arc::new(Tripwire(Arc::downgrade(&connection)));
        let others = Arc::new(Receiving::new(self.others.build(id)?, &connection));
        Ok(Arc::new(Chain::new(vec![connection, others, tripwire])))
    }
}
