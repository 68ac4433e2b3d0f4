//! The network around a WebRTC program, without the lab's simulator.
//!
//! - [`whep`] is a WHIP and WHEP server, and a PeerConnection for one-shot signalling.
//! - [`sfu`] has the connections of an SFU's publishers and viewers.
//! - [`link`] is a netem-shaped link in user space, for virtual time or real UDP on loopback.

mod error;
pub mod link;
mod names;
mod random;
pub mod sfu;
mod simple;
mod values;
pub mod whep;

pub use error::Error;
pub use fse_core::{Bitrate, DataSize};
pub use names::{ControllerName, CouplingName};

/// For `fse-lab` alone, like every other hidden item. Any of it may change or go in any release.
#[doc(hidden)]
pub mod unstable {
    pub use crate::random::{Random, random};
    pub use crate::values::{
        Parsed, TIME_UNITS, delay, one_of, percent, quantity, rate, signed, time, weight,
    };
    pub use crate::whep::stack::{Stack, media_track, settings};
}
