//! NADA, the congestion controller of [RFC 8698], run at the sender from per-packet feedback.
//!
//! [`Config::rfc8698`] follows the RFC to the letter. [`Config::tuned`], the default, keeps its
//! equations and changes what they are fed, so that it fills a link at a few milliseconds of
//! queue whatever the ceiling, jitter or round-trip time.
//!
//! ```
//! use std::time::{Duration, Instant};
//! use fse_core::{Bitrate, Controller, DataSize, FlowContext, Observer, Outcome, PacketFeedback, Path};
//! use nada_cc::Nada;
//!
//! let mut nada = Nada::default();
//! nada.set_rate(Bitrate::kbps(300));
//! let (mut path, mut observer) = (Path::new(), nada.observer());
//!
//! // For each feedback report:
//! let sent = Instant::now();
//! let packets = [PacketFeedback::new(sent, DataSize::bytes(1200), Outcome::Received(Duration::ZERO))];
//! let report = path.on_feedback(sent + Duration::from_millis(50), &packets);
//! observer.observe(&report);
//! let r_ref = nada.update(&observer, &report, &FlowContext::default());
//! assert!(r_ref >= Bitrate::kbps(300));
//! ```
//!
//! [RFC 8698]: https://www.rfc-editor.org/rfc/rfc8698

mod config;
mod loss_intervals;
mod measurement;
mod rate;
mod receiver;
mod signal;

pub use config::Config;
pub use rate::Nada;
pub use signal::NadaObserver;
