//! Connections for an SFU: an [`Ingest`] for each publisher, and a [`Viewer`] for each viewer.
//!
//! They do all that media needs in between, with `fse-forward`. Who is in a room, who watches whom
//! and at which priority is the application's. `examples/small_sfu.rs` is a whole one.

mod ingest;
mod line;
mod section;
mod setup;
mod slot;
mod track;
#[cfg(feature = "webrtc-017")]
mod v017;
mod v021;
mod viewer;

pub use ingest::Ingest;
pub use setup::Setup;
pub use slot::Seat;
pub use track::Track;
pub use viewer::Viewer;
