//! Limits that keep a connection's memory bounded.

/// The most flows on one connection, configured or bound.
pub(crate) const MAX_FLOWS: usize = 1024;
/// The most simulcast layers of one flow.
pub(crate) const MAX_LAYERS: usize = 8;
