//! The fourth stage: which packet leaves when, and under which numbers.
//!
//! [`Pacer`] holds each flow's queue, repairs and sequence numbers, releases packets at the rates
//! that it is given, and records each one for the feedback stage.

mod bucket;
mod cover;
mod drops;
mod flexfec;
mod flow;
mod frames;
mod kept;
mod mender;
mod names;
mod outbox;
mod pacer;
mod plan;
mod playout;
mod protector;
mod queue;
mod recovery;
mod renumber;
mod repairs;
mod retired;
mod streams;
mod written;

pub(crate) use bucket::TokenBucket;
pub(crate) use drops::{Cause, DropLog};
#[cfg(feature = "webrtc-021")]
pub(crate) use flexfec::BASE_AT as FEC_BASE_AT;
pub(crate) use flexfec::mask as fec_mask;
pub(crate) use flow::{FlowSender, Intake};
pub(crate) use outbox::Outbox;
pub(crate) use pacer::{Pacer, TIMER_STEP};
pub(crate) use plan::Plan;
pub(crate) use repairs::Circumstances;
pub(crate) use retired::Retired;
pub(crate) use streams::{Ledger, Numbering};

#[cfg(test)]
mod tests;
