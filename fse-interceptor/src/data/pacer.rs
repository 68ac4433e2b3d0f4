use std::time::{Duration, Instant};

use fse_core::DataSize;

use super::window::{RECHECK, Window};
use crate::ExternalFlow;
use crate::engine::TokenBucket;

/// How much unused time the token bucket saves up, since timers fire late.
const CREDIT: Duration = Duration::from_millis(4);

/// Says when a data channel may take its next message. It is sans-IO, for programs that drive
/// `rtc` themselves; `DataSender` does the same on tokio.
#[derive(Debug)]
pub struct DataPacer {
    flow: ExternalFlow,
    bucket: TokenBucket,
    /// Sent bytes not yet charged to the token bucket. The bucket's debt is capped, so a large
    /// message is charged in pieces.
    owed: DataSize,
    window: Window,
    /// When it was last asked.
    now: Option<Instant>,
}

impl DataPacer {
    /// The largest message that fits into one packet. A larger one leaves as a burst.
    pub const MESSAGE_LEN: usize = 1100;

    /// Paces to this flow's share.
    pub fn new(flow: ExternalFlow) -> Self {
        Self {
            flow,
            bucket: TokenBucket::default(),
            owed: DataSize::ZERO,
            window: Window::default(),
            now: None,
        }
    }

    /// The flow, to change its priority or read its share.
    pub fn flow(&self) -> &ExternalFlow {
        &self.flow
    }

    /// `None` if a message may be sent now, or else when to ask again. `buffered` is what the
    /// channel holds or has not had acknowledged.
    pub fn wait_until(&mut self, now: Instant, buffered: DataSize) -> Option<Instant> {
        self.bucket.set_rate(Some(now), self.flow.target());
        while self.owed > DataSize::ZERO && self.bucket.ready(now).is_some_and(|ready| ready <= now)
        {
            let piece = self.owed.min(DataSize::bytes(Self::MESSAGE_LEN as u64));
            self.bucket.charge(now, piece, CREDIT);
            self.owed -= piece;
        }
        self.now = Some(now);
        let is_open = self.window.is_open(now, buffered);
        match self.bucket.ready(now).filter(|_| is_open) {
            Some(ready) => (ready > now).then(|| ready.min(now + RECHECK)),
            None => Some(now + RECHECK),
        }
    }

    /// Counts a message that has been handed to the channel.
    pub fn on_sent(&mut self, message: DataSize) {
        self.owed += message.min(DataSize::bytes(u32::MAX.into()));
        self.now.inspect(|&now| self.window.on_sent(now, message));
        self.flow.count(message);
    }

    /// For how long the peer has acknowledged nothing of what the channel holds, as of the last
    /// [`wait_until`](Self::wait_until). After 90 s, SCTP has given up or the peer is gone.
    pub fn stalled_for(&self) -> Duration {
        self.now.map_or(Duration::ZERO, |now| self.window.stalled_for(now))
    }
}
