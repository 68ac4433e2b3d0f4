//! Limits that keep a connection's memory and its waits bounded.

use std::time::Duration;

/// The most flows on one connection, configured or bound.
pub(crate) const MAX_FLOWS: usize = 1024;
/// The most simulcast layers of one flow.
pub(crate) const MAX_LAYERS: usize = 8;
/// The most temporal layers of one layer. Higher ones count as the last.
pub(crate) const MAX_TEMPORAL_LAYERS: usize = 4;
/// For how long an ended track, or `Control::flush`, goes on sending what waits in the pacer.
pub(crate) const MAX_FLUSH: Duration = Duration::from_secs(5);
/// A connection that has sent nothing for this long holds no place in a group. If it has heard
/// nothing either, it may have been dropped without being closed.
pub(crate) const DORMANT_AFTER: Duration = Duration::from_secs(60);
