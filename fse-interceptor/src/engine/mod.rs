//! One transport's congestion control, sans-IO: packets and time go in, paced packets come out.
//!
//! ```text
//! RTCP ─► feedback ─► estimate ─► allocate ─► send ─► RTP
//!            ▲                                  │
//!            └────── records of what left ──────┘
//! ```
//!
//! A stage imports only the stages to its left. [`pipeline`] calls the four in order, and
//! [`connection`] is what a binding drives. `docs/architecture.md` has a glossary.

mod allocate;
mod connection;
mod ending;
mod estimate;
mod feedback;
mod flows;
#[cfg(feature = "metrics")]
mod metrics;
mod packet;
mod pipeline;
mod recorder;
mod rtcp;
mod send;
mod stats;

pub(crate) use connection::Engine;
pub(crate) use feedback::Status;
pub(crate) use packet::{NameIds, RtpPacket, Stream, Track};
#[cfg(feature = "webrtc-021")]
pub(crate) use send::FEC_BASE_AT;
pub(crate) use send::TokenBucket;
