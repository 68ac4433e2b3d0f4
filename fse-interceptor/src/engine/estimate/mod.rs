//! The second stage: what the path carries.

mod base;
mod decision;
mod estimator;
mod fallback;
mod full;
mod loss;
mod overload;
mod probe;
mod tuning;

pub(crate) use base::DIP;
pub(crate) use decision::{Decision, Need, Progress, Situation, Train};
pub(crate) use estimator::Estimator;
pub(crate) use fallback::{Fallback, Sending};
