//! A test bench for WebRTC congestion control, and the `fse-lab` command.
//!
//! - [`link`] is a netem-shaped link in user space, for virtual time or real UDP on loopback.
//! - [`Scenario`] runs real PeerConnections through such links and returns [`Results`].
//! - [`whep`] serves synthetic tracks to a browser.
//!
//! ```
//! let scenario: fse_lab::Scenario = r#"
//!     duration = "10s"
//!     link = { capacity = "1Mbit", delay = "20ms" }
//!     track = [{ priority = "high" }, { priority = "low" }]
//! "#.parse()?;
//! let results = scenario.run()?;
//! assert!(results.track_kbps[0] > 3 * results.track_kbps[1]);
//! # Ok::<(), fse_lab::Error>(())
//! ```

#[doc(hidden)]
pub mod cli;
mod error;
pub mod link;
mod measure;
mod media;
mod net;
mod oslo;
mod realtime;
mod scenario;
mod sim;
mod simple;
pub mod whep;

pub use error::Error;
pub use fse_core::{Bitrate, DataSize};
pub use measure::{CrossResults, GroupingResults, LinkResults, Percentiles, Results, TrackResults};
pub use scenario::{ControllerName, CouplingName, Scenario};

/// The generator behind every seeded choice. Its output is the same on every platform.
type Random = rand::rngs::Xoshiro256PlusPlus;

/// An independent generator for each `part` of a run.
fn random(seed: u64, part: u64) -> Random {
    rand::SeedableRng::seed_from_u64(seed ^ part.wrapping_mul(0x9E37_79B9_7F4A_7C15))
}
