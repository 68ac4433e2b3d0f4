use std::time::Duration;

/// Controllers may raise the rate to this much over what has been delivered, and no further.
pub(super) const MAX_UNPROVEN: f64 = 1.25;
pub(super) const RATE_WINDOW: Duration = Duration::from_millis(500);
/// A queue is reported only once it has lasted this long, so the link was busy throughout.
pub(super) const BURST_WINDOW: Duration = Duration::from_millis(40);
