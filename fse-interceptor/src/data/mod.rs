//! Data channels, held to the share of an external flow.

mod pacer;
#[cfg(any(feature = "data-channel-021", feature = "webrtc-017"))]
mod sender;
mod window;

pub use pacer::DataPacer;
#[cfg(any(feature = "data-channel-021", feature = "webrtc-017"))]
pub use sender::DataSender;
