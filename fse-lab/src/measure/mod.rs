//! The figures of a run, read off the links and at the receivers, never from the senders,
//! apart from the reasons that they give.

mod grouping;
mod histogram;
mod limits;
mod math;
mod meter;
mod notes;
mod results;
mod summary;
mod timely;
mod viewer;

pub(crate) use grouping::Grouping;
pub(crate) use math::{jain, round};
pub(crate) use meter::{Meter, Passage};
pub(crate) use notes::notes;
pub use results::{CrossResults, GroupingResults, LinkResults, Percentiles, Results, TrackResults};
pub(crate) use results::{LinkSeries, Series, TrackSeries};
