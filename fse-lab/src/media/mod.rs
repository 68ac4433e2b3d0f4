//! Synthetic media: frame sizes, and their packets.

mod cadence;
mod encoder;
mod forwarded;
mod noise;
mod player;
mod source;
mod uplink;
mod upstream;

pub(crate) use crate::scaffolding::{Label, Packetizer, clock_rate, frame_interval};
pub(crate) use cadence::{Cadence, KeyFrameSize};
pub use encoder::RateControl;
pub(crate) use fse_forward::Packet;
pub(crate) use noise::exponential;
pub(crate) use player::{Player, Step};
pub(crate) use source::{FrameTraces, SourceKind};
