//! The set-up of Islam, Welzl, Gjessing and Khademi, "Coupled Congestion Control for RTP Media"
//! (University of Oslo, technical report 440): plain rate-based flows on a dumbbell.
//!
//! Its controllers and the first draft's coupling use only the public traits of `fse-core`.

mod draft00;
mod dumbbell;
mod rap;
mod tfrc;

use fse_core::DataSize;

pub(crate) use draft00::Draft00;
pub(crate) use dumbbell::{Dumbbell, FlowPlan, Outcome, Sharing};
pub(crate) use rap::Rap;
pub(crate) use tfrc::Tfrc;

const PACKET: DataSize = DataSize::bytes(1000);
