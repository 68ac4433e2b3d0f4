//! What the lab and the examples both need: flags, logging and synthetic video. It is not an API.
//!
//! The examples compile this folder themselves, so that they do not depend on the simulator. It
//! therefore uses nothing else of the lab.

mod log;
mod options;
mod synthetic;

pub use log::log_to_stderr;
pub use options::{Options, TrackSpec};
pub use synthetic::{Frames, Label, Packetizer, clock_rate, frame_interval};
