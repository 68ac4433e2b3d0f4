//! Notices a PeerConnection that is dropped without being closed.
//!
//! Reference cycles in the stack then keep its interceptors alive. Only the outermost RTCP writer
//! is held by the PeerConnection alone, so dropping that writer shuts the engine down.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use webrtc_017::interceptor::stream_info::StreamInfo;
use webrtc_017::interceptor::{Attributes, Error, Interceptor, RTCPWriter, RTPReader};

use super::BoxedRtcp;
use super::connection::Connection;
use super::state::{Reader, Writer};

type RtcpWriter = Arc<dyn RTCPWriter + Send + Sync>;
type RtpReader = Arc<dyn RTPReader + Send + Sync>;

pub(super) struct Tripwire(pub(super) Weak<Connection>);

struct Guard(RtcpWriter, Weak<Connection>);

impl Drop for Guard {
    fn drop(&mut self) {
        if let Some(connection) = self.1.upgrade() {
            connection.shut_down();
        }
    }
}

#[async_trait]
impl RTCPWriter for Guard {
    async fn write(&self, packets: &[BoxedRtcp], attributes: &Attributes) -> Result<usize, Error> {
        self.0.write(packets, attributes).await
    }
}

#[async_trait]
impl Interceptor for Tripwire {
    async fn bind_rtcp_writer(&self, writer: RtcpWriter) -> RtcpWriter {
        Arc::new(Guard(writer, self.0.clone()))
    }

    async fn bind_rtcp_reader(&self, reader: Arc<Reader>) -> Arc<Reader> {
        reader
    }

    async fn bind_local_stream(&self, _: &StreamInfo, writer: Arc<Writer>) -> Arc<Writer> {
        writer
    }

    async fn unbind_local_stream(&self, _: &StreamInfo) {}

    async fn bind_remote_stream(&self, _: &StreamInfo, reader: RtpReader) -> RtpReader {
        reader
    }

    async fn unbind_remote_stream(&self, _: &StreamInfo) {}

    async fn close(&self) -> Result<(), Error> {
        Ok(())
    }
}
