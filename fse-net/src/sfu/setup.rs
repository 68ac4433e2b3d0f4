use std::net::IpAddr;
use std::sync::Arc;

use fse_interceptor::{Builder, Control};

use super::line::Line;
use crate::Error;

/// How an SFU's connections are made.
#[derive(Clone, Debug)]
#[must_use]
pub struct Setup {
    ip: IpAddr,
    builder: Builder,
    marks: bool,
    #[cfg(feature = "webrtc-017")]
    is_017: bool,
}

impl Setup {
    /// On webrtc 0.21, with host candidates on `ip`, or on every interface if it is unspecified.
    pub fn new(ip: IpAddr) -> Self {
        Self {
            ip,
            builder: Builder::new(),
            marks: false,
            #[cfg(feature = "webrtc-017")]
            is_017: false,
        }
    }

    /// The congestion control of each connection.
    pub fn builder(self, builder: Builder) -> Self {
        Self { builder, ..self }
    }

    /// Sockets that carry the builder's ECN and DSCP marks. webrtc 0.17 has none.
    pub fn marks(self) -> Self {
        Self { marks: true, ..self }
    }

    /// Makes the connections with webrtc 0.17.
    #[cfg(feature = "webrtc-017")]
    pub fn webrtc_017(self) -> Self {
        Self { is_017: true, ..self }
    }

    pub(super) async fn connect(&self, rtx: bool) -> Result<(Arc<dyn Line>, Control), Error> {
        #[cfg(feature = "webrtc-017")]
        if self.is_017 {
            return super::v017::connect(self.ip, self.builder.clone(), rtx).await;
        }
        super::v021::connect(self.ip, self.builder.clone(), self.marks, rtx).await
    }
}
