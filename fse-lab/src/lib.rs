//! A test bench for WebRTC congestion control, and the `fse-lab` command.
//!
//! A [`Scenario`] runs real PeerConnections through shaped links and returns [`Results`].
//! [`fse_net::link`] has the link without the simulator.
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
mod measure;
mod media;
mod net;
mod oslo;
mod realtime;
mod recorder;
#[doc(hidden)]
pub mod scaffolding;
mod scenario;
mod sim;

pub use error::Error;
pub use fse_net::{ControllerName, CouplingName};
pub use measure::{CrossResults, GroupingResults, LinkResults, Percentiles, Results, TrackResults};
#[doc(hidden)]
pub use media::RateControl;
pub use scenario::Scenario;

use fse_net::unstable::{Random, random};
