use std::fmt::Display;

use fse_core::Bitrate;

/// A call that failed. A setting that is refused leaves the earlier one in place.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A weight, rate or pair of limits is invalid.
    #[error(transparent)]
    Invalid(#[from] fse_core::Error),
    /// A rate, a deadline, a video format or a set of layers is not one that the setting allows.
    #[error("{setting} is {value}, but must be {allowed}")]
    #[non_exhaustive]
    OutOfRange {
        /// The setting's name.
        setting: &'static str,
        /// What was given.
        value: String,
        /// What would be right.
        allowed: String,
    },
    /// An external flow was given simulcast layers.
    #[error("an external flow cannot have layers")]
    ExternalLayers,
    /// The connection already has as many flows as it can.
    #[error("no room for another flow: a connection has at most {limit}")]
    #[non_exhaustive]
    TooManyFlows {
        /// The limit.
        limit: usize,
    },
    /// The connection has closed, or the flow's track has ended.
    #[error("the flow or its connection has ended")]
    Closed,
    /// The registry already holds a congestion controller or a pacer.
    #[error("the registry already holds {0}, which would also control or pace the packets")]
    Conflict(String),
    /// The future given to `Connections::attach` did not build exactly one PeerConnection from
    /// the registry that it belongs to.
    #[error("expected one new PeerConnection from this registry, but {0} were built")]
    NotOneConnection(usize),
    /// webrtc-rs refused.
    #[error("webrtc-rs: {0}")]
    Stack(Box<dyn std::error::Error + Send + Sync>),
    /// The media engine had no codec when the interceptor was installed.
    #[error("register the codecs before installing: transport feedback is negotiated for each")]
    NoCodecs,
    /// Some of the media that was written has not left.
    #[error("the link has not taken all the media that was written")]
    Unsent,
    /// A stream of bytes was written to a data channel that may reorder or lose messages.
    #[error("a stream of bytes needs an ordered and reliable data channel")]
    UnreliableChannel,
    /// A data channel's peer has stopped acknowledging what is sent.
    #[error("the data channel's peer has acknowledged nothing for {0:?}")]
    Unacknowledged(std::time::Duration),
    /// A group on this host could not be joined, or one of its members has sent something wrong.
    #[error("the host's group {name:?}: {reason}")]
    #[non_exhaustive]
    HostGroup {
        /// The group's name.
        name: String,
        /// What went wrong.
        reason: String,
    },
}

impl Error {
    pub(crate) fn check_rate(
        setting: &'static str,
        rate: Bitrate,
        min: Bitrate,
    ) -> Result<(), Self> {
        let max = Bitrate::mbps(100_000);
        if (min..=max).contains(&rate) {
            return Ok(());
        }
        Err(Self::out_of_range(setting, rate, format!("between {min} and {max}")))
    }

    pub(crate) fn out_of_range(
        setting: &'static str,
        value: impl Display,
        allowed: String,
    ) -> Self {
        Self::OutOfRange { setting, value: value.to_string(), allowed }
    }
}
