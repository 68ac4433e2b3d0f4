//! Synthetic media: frame sizes, and their packets.

mod packets;
mod player;
mod source;

pub use packets::Packet;
pub(crate) use packets::{Label, Packetizer, clock_rate};
pub(crate) use player::{Player, Step};
pub(crate) use source::{FrameTraces, SourceKind, exponential, frame_interval};
