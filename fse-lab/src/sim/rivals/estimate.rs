use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fse_core::Bitrate;

/// A rival's estimate, shared with the application.
#[derive(Clone)]
pub(super) struct Estimate(pub(super) Arc<AtomicU64>);

impl Estimate {
    pub(super) fn set(&self, bps: f64) {
        self.0.store(bps as u64, Ordering::Relaxed);
    }

    pub(super) fn get(&self) -> Bitrate {
        Bitrate::bps(self.0.load(Ordering::Relaxed))
    }
}
