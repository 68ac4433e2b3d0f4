//! Waiting for the pacer to send what it holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures_timer::Delay;

use super::bounds::MAX_FLUSH;
use crate::Error;

/// How often to look. The first look waits too, since webrtc 0.21 passes written packets to its
/// interceptors from another task.
const POLL: Duration = Duration::from_millis(50);

/// What the engine tells the application of the media in its pacer.
#[derive(Debug, Default)]
pub(crate) struct Held {
    /// Whether any media waits.
    any: AtomicBool,
    /// The packets dropped so far. A flush fails if this rises while it waits.
    dropped: AtomicU64,
    /// Each call that waits holds a clone, so one that is cancelled leaves no trace.
    waiters: Arc<()>,
}

impl Held {
    pub(crate) fn set(&self, any: bool) {
        self.any.store(any, Ordering::Release);
    }

    pub(crate) fn count_dropped(&self, packets: u64) {
        self.dropped.fetch_add(packets, Ordering::Relaxed);
    }

    pub(crate) fn waiter(&self) -> Arc<()> {
        self.waiters.clone()
    }

    pub(crate) fn is_awaited(&self) -> bool {
        Arc::strong_count(&self.waiters) > 1
    }

    pub(super) async fn flush(&self) -> Result<(), Error> {
        let (_waiter, dropped) = (self.waiter(), self.dropped.load(Ordering::Relaxed));
        let start = Instant::now();
        while start.elapsed() < MAX_FLUSH {
            Delay::new(POLL).await;
            if !self.any.load(Ordering::Acquire) {
                let whole = self.dropped.load(Ordering::Relaxed) == dropped;
                return whole.then_some(()).ok_or(Error::Unsent);
            }
        }
        Err(Error::Unsent)
    }
}
