//! Limits that keep a connection's memory and its waits bounded.

/// The most flows on one connection, configured or bound.
pub(crate) const MAX_FLOWS: usize = 1024;
/// The most simulcast layers of one flow.
pub(crate) const MAX_LAYERS: usize = 8;
/// The most temporal layers of one layer. Higher ones count as the last.
pub(crate) const MAX_TEMPORAL_LAYERS: usize = 4;
/// For how long an ended track, or `Control::flush`, goes on sending what waits in the pacer.
pub(crate) const MAX_FLUSH: std::time::Duration = std::time::Duration::from_secs(5);
