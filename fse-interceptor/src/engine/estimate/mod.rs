//! The second stage: what the path carries.
//!
//! The [model](fse_core::unstable::LinkModel) measures the link. The [`policy`] is a pure function
//! from its beliefs, the flows' [`Demand`] and the controllers' S_CR to an [`Envelope`]. [`probing`]
//! chooses probes once it is known who wants more. Without transport feedback, [`Fallback`] takes
//! the place of all that.

mod envelope;
mod estimator;
mod fallback;
mod policy;
mod probing;
#[cfg(test)]
mod tests;

pub(crate) use envelope::{Demand, Envelope, Need};
pub(crate) use estimator::Estimator;
pub(crate) use fallback::{Fallback, Sending};
