//! Tells the receiver of a short deadline, by libwebrtc's playout-delay header extension.

use std::time::Duration;

use bytes::Bytes;

use crate::api::config::SHORT_DEADLINE;

/// The most that a receiver holds a frame back if it is told nothing.
const USUAL: Duration = Duration::from_secs(10);
const UNIT: Duration = Duration::from_millis(10);

/// The extension's value for this deadline, if one is needed. A receiver keeps the last that it
/// got, so one that has been `told` a short deadline must also hear of its end.
pub(super) fn playout_delay(deadline: Duration, told: bool) -> Option<Bytes> {
    let most = if deadline <= SHORT_DEADLINE { deadline } else { told.then_some(USUAL)? };
    // The least delay, which is zero, and the most have twelve bits each.
    let [high, low] = (most.div_duration_f64(UNIT).round() as u16).to_be_bytes();
    Some(vec![0, high, low].into())
}
