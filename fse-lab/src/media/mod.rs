//! Synthetic media: frame sizes, and their packets.

mod cadence;
mod packets;
mod player;
mod source;

pub(crate) use cadence::{Cadence, KeyFrameSize, frame_interval};
pub use packets::Packet;
pub(crate) use packets::{Label, Packetizer, clock_rate};
pub(crate) use player::{Player, Step};
pub(crate) use source::{FrameTraces, SourceKind, exponential};
