//! The sending side of one track, or of one of its simulcast encodings.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use fse_forward::DEPENDENCY_DESCRIPTOR_URI;
use tokio::sync::OnceCell;
use webrtc::media_stream::track_local::TrackLocal;
use webrtc::media_stream::track_local::static_rtp::TrackLocalStaticRTP;
use webrtc::rtp_transceiver::{RtpSender, RtpTransceiver};

use super::Packet;
use crate::Error;

/// An outgoing track of a [`Peer`](super::Peer), or one encoding of it.
#[derive(Clone)]
pub struct Outlet {
    pub(crate) ssrc: u32,
    pub(crate) track: Arc<TrackLocalStaticRTP>,
    #[doc(hidden)]
    pub sender: Arc<dyn RtpSender>,
    pub(super) encoding: Option<Arc<Encoding>>,
    /// The dependency descriptor's id, looked up for the first packet that has one.
    pub(super) descriptor_id: OnceCell<Option<u8>>,
}

/// The SDP names no SSRCs for simulcast, so each packet must carry its `mid` and `rid`.
pub(super) struct Encoding {
    pub(super) rid: String,
    pub(super) transceiver: Arc<dyn RtpTransceiver>,
    /// The two header extensions, once they have been negotiated.
    pub(super) names: OnceCell<[(u8, Bytes); 2]>,
}

impl Outlet {
    /// The payload type that was negotiated for a codec, such as `video/VP8`. Among several, it is
    /// the one with the track's own parameters, since only that has RTX.
    pub async fn payload_type(&self, mime_type: &str) -> Option<u8> {
        let parameters = self.sender.get_parameters().await.ok()?;
        let own = parameters.encodings.first().map(|it| &it.codec.sdp_fmtp_line);
        let codecs = parameters.rtp_parameters.codecs.iter();
        let named = codecs.filter(|it| it.rtp_codec.mime_type.eq_ignore_ascii_case(mime_type));
        named.min_by_key(|it| Some(&it.rtp_codec.sdp_fmtp_line) != own).map(|it| it.payload_type)
    }

    /// Hands a packet to the pacer.
    pub async fn write(&self, payload_type: u8, packet: Packet) -> Result<(), Error> {
        let descriptor_id = match packet.dependency_descriptor {
            Some(_) => {
                *self
                    .descriptor_id
                    .get_or_init(|| self.extension_id(DEPENDENCY_DESCRIPTOR_URI))
                    .await
            }
            None => None,
        };
        let mut packet = packet.into_rtp(self.ssrc, payload_type, descriptor_id);
        if let Some(encoding) = &self.encoding {
            for (id, name) in encoding.names.get_or_try_init(|| self.names(encoding)).await? {
                packet.header.set_extension(*id, name.clone()).map_err(Error::stack)?;
            }
        }
        self.track.write_rtp(packet).await.map_err(Error::stack)
    }

    async fn extension_id(&self, uri: &str) -> Option<u8> {
        let parameters = self.sender.get_parameters().await.ok()?.rtp_parameters;
        parameters.header_extensions.iter().find(|it| it.uri == uri)?.id.try_into().ok()
    }

    async fn names(&self, encoding: &Encoding) -> Result<[(u8, Bytes); 2], Error> {
        let id = async |name: &str| {
            let uri = format!("urn:ietf:params:rtp-hdrext:sdes:{name}");
            let id = self.extension_id(&uri).await;
            id.ok_or_else(|| Error::stack(format!("simulcast needs {uri}")))
        };
        let mid = encoding.transceiver.mid().await.map_err(Error::stack)?;
        let mid = mid.ok_or_else(|| Error::stack("the track has not been negotiated"))?;
        let rid = encoding.rid.clone();
        Ok([(id("mid").await?, mid.into()), (id("rtp-stream-id").await?, rid.into())])
    }
}

impl fmt::Debug for Outlet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outlet").field("ssrc", &self.ssrc).finish_non_exhaustive()
    }
}
