//! Coupled congestion control after [RFC 8699], without sockets, async or a clock.
//!
//! Flows that share a bottleneck join one [`FlowGroup`]. Each runs its own [`Controller`] and
//! hands the result to the group, which divides the sum by [`Priority`] and returns each flow's
//! share, to be written back into its controller.
//!
//! ```
//! use fse_core::{Bitrate, Demand, FlowGroup, Priority};
//!
//! let mut group = FlowGroup::new();
//! let screen = group.register(Demand::new(Priority::High), Bitrate::kbps(500));
//! let camera = group.register(Demand::new(Priority::Low), Bitrate::kbps(500));
//!
//! assert_eq!(group.share(screen), Some(Bitrate::kbps(800)));
//! assert_eq!(group.share(camera), Some(Bitrate::kbps(200)));
//! ```
//!
//! [RFC 8699]: https://www.rfc-editor.org/rfc/rfc8699

mod bottleneck;
mod controller;
mod error;
mod exchange;
mod feedback;
mod parse;
mod path;
mod priority;
mod units;

pub use bottleneck::BottleneckDetector;
pub use controller::{Controller, FlowContext, Observer, Shaping};
pub use error::Error;
pub use exchange::{
    Active, Conservative, Coupling, Demand, Entry, FlowGroup, FlowId, Passive, Table,
};
pub use feedback::{Outcome, PacketFeedback};
pub use path::{Path, Report, Window};
pub use priority::{Priority, Weight};
pub use units::{Bitrate, DataSize};

/// For `fse-interceptor` and `fse-lab` alone. These may change or go in any release.
#[doc(hidden)]
pub mod unstable {
    pub use crate::path::RATE_WINDOW;
    pub use crate::path::model::*;
}
