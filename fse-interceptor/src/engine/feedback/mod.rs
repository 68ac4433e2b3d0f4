//! The first stage: what the receiver says of the packets that left.
//!
//! [`Transport`] matches TWCC and RFC 8888 reports to the history of sent packets, and notices when
//! they stop. Each pipeline has [`Deliveries`] for its packet results, and a [`CongestionBreaker`].

mod breaker;
mod deliveries;
mod history;
mod index;
mod liveness;
mod marker;
mod marking;
mod reader;
mod reception;
mod record;
mod transport;
mod unread;

pub(crate) use breaker::CongestionBreaker;
pub(crate) use deliveries::Deliveries;
pub(crate) use history::{History, KEEP_REPORTED};
pub(crate) use liveness::{Condition, SILENCE};
pub(crate) use marker::Marker;
pub(crate) use reader::Status;
pub(crate) use reception::{Counts, Reception, Reports, Tally};
pub(crate) use record::{Fate, Record, RecordId};
pub(crate) use transport::Transport;
pub(crate) use unread::Unread;

#[cfg(test)]
mod tests;
