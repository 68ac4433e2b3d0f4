//! One direction of a shaped link: a policer, a queue, a bottleneck, then loss, delay and jitter.
//!
//! [`Link`] runs in virtual time. [`UdpLink`] puts two of them between real sockets on loopback.
//!
//! ```
//! use std::time::Duration;
//! use fse_lab::link::{Link, LinkConfig};
//! use fse_lab::{Bitrate, DataSize};
//!
//! let config = LinkConfig::new().capacity(Bitrate::mbps(1)).delay(Duration::from_millis(50));
//! let mut link = Link::new(config, 1)?;
//! link.send(Duration::ZERO, DataSize::bytes(1250), "hello");
//! assert_eq!(link.receive(Duration::from_millis(59)), None);
//! assert_eq!(link.receive(Duration::from_millis(60)), Some("hello"));
//! # Ok::<(), fse_lab::Error>(())
//! ```

mod capacity;
mod codel;
mod config;
mod queue;
mod schedule;
mod shaper;
mod tokens;
mod udp;
mod wire;

pub(crate) use capacity::{Capacity, Trace};
pub(crate) use config::{Discipline, EcnPolicy};
pub use config::{LinkConfig, QueueLimit};
pub(crate) use schedule::Schedule;
pub use shaper::Link;
pub(crate) use shaper::{Ecn, Fate};
pub(crate) use udp::{IP_AND_UDP, Port};
pub use udp::{UdpLink, without_candidates};
