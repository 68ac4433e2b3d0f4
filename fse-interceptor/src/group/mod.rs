//! One FSE over the flows of several connections (RFC 8699, section 5.1).
//!
//! The members that share a bottleneck are *in step*, and act as one connection. Each counts the
//! others' bytes as its own, so each measures the whole link. The one that measures it best
//! *leads*: its estimate is the S_CR of all. A member whose path has a bottleneck of its own is
//! *apart*, and runs as it would outside the group.

mod exchange;
#[cfg(all(unix, feature = "host-group"))]
pub(crate) mod host;
mod path;
mod terms;

pub(crate) use exchange::{Exchange, Seat};
pub(crate) use terms::{Demands, Others, Portion, Sight, Standing, Verdict, View, Wants};
