//! The figures of a run, read off the links and at the receivers, never from the senders.

mod histogram;
mod meter;
mod results;
mod summary;
mod viewer;

pub(crate) use meter::{Meter, Passage};
pub use results::{CrossResults, LinkResults, Percentiles, Results, TrackResults};
pub(crate) use results::{LinkSeries, Series, TrackSeries};
pub(crate) use summary::{jain, round};
