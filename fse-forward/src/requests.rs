//! Turns the subscribers' wishes for one encoding's key frame into few requests.

use std::time::{Duration, Instant};

/// The least time between two requests, however many subscribers ask.
const SPACING: Duration = Duration::from_millis(500);
/// A request may be lost. It is sent so many times, unless somebody asks anew.
const MAX_TRIES: u8 = 4;

/// Wishes and key frames are ordered by the serial numbers of arrivals. So a subscriber that lags
/// behind a key frame asks for no second one.
#[derive(Debug, Default)]
pub(crate) struct Requests {
    /// The serial of the last key frame.
    pub(crate) answered: u64,
    /// The last request: when, for which wish, and how many times that has been tried.
    sent: Option<(Instant, u64, u8)>,
}

impl Requests {
    /// `wish` is the lowest serial that would satisfy everybody. Returns whether to ask now.
    pub(crate) fn poll(&mut self, now: Instant, wish: u64) -> bool {
        let tries = self.sent.filter(|&(_, old, _)| old == wish).map_or(0, |(.., tries)| tries);
        let is_due = self.sent.is_none_or(|(at, ..)| now.saturating_duration_since(at) >= SPACING);
        let ask = wish > self.answered && is_due && tries < MAX_TRIES;
        if ask {
            self.sent = Some((now, wish, tries + 1));
        }
        ask
    }
}
