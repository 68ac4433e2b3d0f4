//! The third stage: who gets how much.
//!
//! [`Allocator`] runs each flow's controller, keeps the Flow State Exchange (RFC 8699), and turns
//! the estimate into shares, encoder targets, simulcast layers and pacing rates.

mod allocator;
mod chooser;
mod coupled;
mod demand;
mod encodings;
mod flow;
mod group;
mod ladder;
mod layers;
mod load;
mod others;
mod protection;
mod rung;
mod spare;
mod steering;
mod usage;

pub(crate) use allocator::{Allocator, Inputs};
pub(crate) use flow::{FlowShare, Pending};
pub(crate) use load::{Allocation, Grant, Load, Restraints, TrackId};
pub(crate) use protection::{Carrier, Protection, Scheme};

#[cfg(test)]
mod tests;
