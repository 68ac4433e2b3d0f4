use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use fse_core::DataSize;
use tokio::time::Instant;

use super::DataPacer;
use crate::{Error, ExternalFlow};

/// How often [`DataSender::finish`] looks.
const POLL: Duration = Duration::from_millis(10);
/// For how long a call waits without an acknowledgement. SCTP pauses for up to a minute between tries.
const PATIENCE: Duration = Duration::from_secs(90);

enum Channel {
    #[cfg(feature = "data-channel-021")]
    V021(Arc<dyn webrtc::data_channel::DataChannel>),
    #[cfg(feature = "webrtc-017")]
    V017(Arc<webrtc_017::data_channel::RTCDataChannel>),
}

/// Sends on an open data channel at the share of an external flow, on tokio.
///
/// A call waits while the flow is ahead of its share or the channel's buffer is full, so a file
/// can be read and sent in a plain loop. End with [`finish`](Self::finish), since closing a
/// connection discards what its channels still hold.
pub struct DataSender {
    pacer: DataPacer,
    channel: Channel,
}

impl DataSender {
    /// For a channel of `webrtc` 0.21.
    #[cfg(feature = "data-channel-021")]
    pub fn new(flow: ExternalFlow, channel: Arc<dyn webrtc::data_channel::DataChannel>) -> Self {
        Self { pacer: DataPacer::new(flow), channel: Channel::V021(channel) }
    }

    /// For a channel of `webrtc` 0.17.
    #[cfg(feature = "webrtc-017")]
    pub fn new_017(
        flow: ExternalFlow,
        channel: Arc<webrtc_017::data_channel::RTCDataChannel>,
    ) -> Self {
        Self { pacer: DataPacer::new(flow), channel: Channel::V017(channel) }
    }

    /// The flow, to change its priority or read its share.
    pub fn flow(&self) -> &ExternalFlow {
        self.pacer.flow()
    }

    /// Sends one binary message. One of over [`DataPacer::MESSAGE_LEN`] leaves as a burst.
    ///
    /// It fails if the channel closes, or is full and nothing is acknowledged for 90 s.
    pub async fn send(&mut self, message: &[u8]) -> Result<(), Error> {
        let now = || Instant::now().into_std();
        loop {
            let buffered = DataSize::bytes(self.channel.buffered().await? as u64);
            match self.pacer.wait_until(now(), buffered) {
                Some(_) if self.flow().has_ended() => return Err(Error::Closed),
                Some(_) if self.pacer.stalled_for() > PATIENCE => {
                    return Err(Error::Unacknowledged(PATIENCE));
                }
                Some(time) => tokio::time::sleep_until(time.into()).await,
                None => break,
            }
        }
        self.channel.send(message).await?;
        self.pacer.on_sent(DataSize::bytes(message.len() as u64));
        Ok(())
    }

    /// Sends part of a stream of bytes, as messages that each fit into a packet. A channel that is
    /// unordered or unreliable would corrupt the stream, and is refused.
    pub async fn write_all(&mut self, bytes: &[u8]) -> Result<(), Error> {
        if !self.channel.is_reliable().await? {
            return Err(Error::UnreliableChannel);
        }
        for message in bytes.chunks(DataPacer::MESSAGE_LEN) {
            self.send(message).await?;
        }
        Ok(())
    }

    /// Waits until the peer has acknowledged all that was sent, or an unreliable channel has given
    /// it up. The channel stays open, and may be used again.
    ///
    /// It fails if the channel closes first, or nothing is acknowledged for 90 s.
    pub async fn finish(&self) -> Result<(), Error> {
        let (mut least, mut since) = (usize::MAX, Instant::now());
        loop {
            let buffered = self.channel.buffered().await?;
            if self.flow().has_ended() {
                return Err(Error::Closed);
            } else if buffered == 0 {
                return Ok(());
            } else if buffered < least {
                (least, since) = (buffered, Instant::now());
            } else if since.elapsed() > PATIENCE {
                return Err(Error::Unacknowledged(PATIENCE));
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

fn refused(error: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::Stack(error.into())
}

impl Channel {
    /// Whether every message arrives, and in order.
    async fn is_reliable(&self) -> Result<bool, Error> {
        let (ordered, tries, lifetime) = match self {
            #[cfg(feature = "data-channel-021")]
            Self::V021(it) => {
                tokio::try_join!(it.ordered(), it.max_retransmits(), it.max_packet_life_time())
                    .map_err(refused)?
            }
            #[cfg(feature = "webrtc-017")]
            Self::V017(it) => (it.ordered(), it.max_retransmits(), it.max_packet_lifetime()),
        };
        Ok(ordered && tries.is_none() && lifetime.is_none())
    }

    /// The bytes that the peer has not acknowledged. A closed channel is an error, since it would
    /// never drain.
    async fn buffered(&self) -> Result<usize, Error> {
        match self {
            #[cfg(feature = "data-channel-021")]
            Self::V021(channel) => channel.outstanding_bytes().await.map_err(refused),
            #[cfg(feature = "webrtc-017")]
            Self::V017(channel) => {
                use webrtc_017::data_channel::data_channel_state::RTCDataChannelState;
                match channel.ready_state() {
                    RTCDataChannelState::Open => Ok(channel.buffered_amount().await),
                    _ => Err(refused(webrtc_017::Error::ErrDataChannelNotOpen)),
                }
            }
        }
    }

    async fn send(&self, message: &[u8]) -> Result<(), Error> {
        match self {
            #[cfg(feature = "data-channel-021")]
            Self::V021(channel) => channel.send(message.into()).await.map_err(refused),
            #[cfg(feature = "webrtc-017")]
            Self::V017(channel) => {
                channel.send(&message.to_vec().into()).await.map(drop).map_err(refused)
            }
        }
    }
}

impl fmt::Debug for DataSender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DataSender").field("pacer", &self.pacer).finish_non_exhaustive()
    }
}
