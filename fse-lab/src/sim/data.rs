//! A bulk transfer on a data channel.

use std::time::{Duration, Instant};

use bytes::BytesMut;
use fse_core::DataSize;
use fse_interceptor::{DataPacer, ExternalFlow};
use rtc::data_channel::RTCDataChannelId;
use rtc::peer_connection::RTCPeerConnection;

use crate::Error;

/// What an application without a pacer keeps in the channel's buffer.
const UNPACED_BUFFER: DataSize = DataSize::bytes(256_000);
const UNPACED_RECHECK: Duration = Duration::from_millis(5);

/// The message with this number. No two are alike, so the receiver can check content and order.
pub(crate) fn message(number: u64) -> BytesMut {
    let word = number.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes();
    word.iter().cycle().take(DataPacer::MESSAGE_LEN).collect()
}

pub(super) struct Transfer {
    pub(super) track: usize,
    pub(super) running: bool,
    pub(super) sent: u64,
    channel: RTCDataChannelId,
    /// `None` with coupling off, when SCTP's own congestion control is all there is.
    pub(super) pacer: Option<DataPacer>,
}

impl Transfer {
    pub(super) fn new(
        connection: &mut RTCPeerConnection,
        track: usize,
        flow: Option<ExternalFlow>,
    ) -> Result<Self, Error> {
        let channel = connection.create_data_channel("bulk", None).map_err(Error::stack)?.id();
        Ok(Self { track, running: false, sent: 0, channel, pacer: flow.map(DataPacer::new) })
    }

    /// Sends what is due, and returns when to be called again.
    pub(super) fn drive(
        &mut self,
        now: Instant,
        connection: &mut RTCPeerConnection,
    ) -> Result<Option<Instant>, Error> {
        while self.running {
            let mut channel = connection
                .data_channel(self.channel)
                .ok_or_else(|| Error::stack("the data channel has closed"))?;
            let buffered = DataSize::bytes(channel.outstanding_bytes() as u64);
            let wait = match &mut self.pacer {
                Some(pacer) => pacer.wait_until(now, buffered),
                None => (buffered >= UNPACED_BUFFER).then_some(now + UNPACED_RECHECK),
            };
            if wait.is_some() {
                return Ok(wait);
            }
            channel.send(now, message(self.sent)).map_err(Error::stack)?;
            self.sent += 1;
            if let Some(pacer) = &mut self.pacer {
                pacer.on_sent(DataSize::bytes(DataPacer::MESSAGE_LEN as u64));
            }
        }
        Ok(None)
    }
}
