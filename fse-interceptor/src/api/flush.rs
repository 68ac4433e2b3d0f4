//! Waiting for the pacer to send what it holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures_timer::Delay;

use super::bounds::MAX_FLUSH;
use crate::{Control, Error};

/// How often to look. The first look waits too, since webrtc 0.21 passes written packets to its
/// interceptors from another task.
const POLL: Duration = Duration::from_millis(50);

/// What the engine tells the application of the media in its pacer.
#[derive(Debug, Default)]
pub(crate) struct Held {
    any: AtomicBool,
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
}

impl Control {
    /// Waits until all the media that was written has left, for at most 5 s. Stop writing, await
    /// this, and then close the connection: webrtc 0.21 lets an interceptor send nothing at `close`.
    ///
    /// Meanwhile the pacer drops nothing for being late. The result is [`Error::Unsent`] if the
    /// link did not take it all, or the connection closed first. This works on any async runtime,
    /// and is safe to cancel. Data channels have `DataSender::finish`.
    pub async fn flush(&self) -> Result<(), Error> {
        let held = self.held();
        let (_waiter, dropped) = (held.waiter(), held.dropped.load(Ordering::Relaxed));
        let start = Instant::now();
        while start.elapsed() < MAX_FLUSH {
            Delay::new(POLL).await;
            if !held.any.load(Ordering::Acquire) {
                let whole = held.dropped.load(Ordering::Relaxed) == dropped;
                return whole.then_some(()).ok_or(Error::Unsent);
            }
        }
        Err(Error::Unsent)
    }
}
