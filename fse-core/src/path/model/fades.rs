//! How often the link's capacity falls.
//!
//! A stall, or a delay that wanders, is no fade: the link still carries its rate.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::queue::DEEP;
use super::sample::{PATIENCE, Sample};
use crate::Bitrate;

/// The link's rate relative to the estimate. A fade counts from the end, and in full at the start.
const DEPTH: Range<f64> = 0.3..0.7;
/// How slowly fades are forgotten: a moving radio has several in this time.
const MEMORY: Duration = Duration::from_secs(45);

/// The link's recent fades.
#[derive(Debug, Default)]
pub struct Fades {
    /// A decaying count, in which a shallow fade counts for less.
    pub count: f64,
    /// The most that it has lately delivered for a second between them.
    pub peak: Bitrate,
    /// When the present one began, the rate before it, and what it has added to the count.
    present: Option<(Instant, Bitrate, f64)>,
}

impl Fades {
    /// The newest packet has waited in our own queue for `wait`, on a link that now carries `rate`.
    /// The fades so far are `mistaken` if a bucket that runs dry, or TCP, explains them.
    pub(super) fn update(
        &mut self,
        sample: &Sample<'_>,
        wait: Duration,
        rate: Bitrate,
        mistaken: bool,
    ) {
        self.count *= sample.kept(if mistaken { PATIENCE } else { MEMORY });
        let delivered = sample.path.window(PATIENCE).delivery_rate;
        self.peak = delivered.max(self.peak * sample.kept(MEMORY));
        let new = (sample.now, sample.sending.estimate, 0.0);
        self.present =
            (wait > sample.path.target_delay() + DEEP).then(|| self.present.unwrap_or(new));
        // At first a stall looks the same.
        if let Some((since, before, counted)) = &mut self.present
            && sample.now - *since > DEEP
        {
            let depth = (DEPTH.end - rate / *before) / (DEPTH.end - DEPTH.start);
            let more = (depth.min(1.0) - *counted).max(0.0);
            *counted += more;
            self.count += more;
        }
    }
}
