//! A test bench for WebRTC congestion control, and the `fse-lab` command.
//!
//! - [`link`] is a netem-shaped link in user space, for virtual time or real UDP on loopback.
//! - [`Scenario`] runs real PeerConnections through such links and returns [`Results`].
//! - [`whep`] is a WHIP and WHEP server.
//!
//! The link and the server are those of [`fse_net`], which has them without the simulator.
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
pub mod link;
mod measure;
mod media;
mod net;
mod oslo;
mod realtime;
mod scenario;
mod sim;

pub use fse_core::{Bitrate, DataSize};
pub use fse_net::{ControllerName, CouplingName, Error, whep};
pub use measure::{CrossResults, GroupingResults, LinkResults, Percentiles, Results, TrackResults};
pub use scenario::Scenario;

use fse_net::unstable::{Random, random};
