//! Google Congestion Control ([draft-ietf-rmcat-gcc-02]) with an estimate that can be written back.
//!
//! Coupling needs to replace A_hat with the flow's share after every report (RFC 8699,
//! appendix A). Other implementations keep that value private, so this crate has its own rate
//! control. [`Config::draft02`] follows the draft to the letter; [`Config::tuned`] is the default.
//!
//! ```
//! use fse_core::{Bitrate, Controller};
//!
//! let mut gcc = gcc_adapter::Gcc::default();
//! gcc.set_rate(Bitrate::kbps(800));
//! assert_eq!(gcc.rate(), Bitrate::kbps(800));
//! ```
//!
//! [draft-ietf-rmcat-gcc-02]: https://datatracker.ietf.org/doc/html/draft-ietf-rmcat-gcc-02

mod config;
mod detector;
mod filter;
mod groups;
mod observer;
mod rate;

pub use config::Config;
pub use observer::GccObserver;
pub use rate::Gcc;
