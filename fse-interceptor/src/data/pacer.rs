use std::time::{Duration, Instant};

use fse_core::DataSize;

use crate::ExternalFlow;
use crate::engine::TokenBucket;

/// How much unused time the token bucket saves up, since timers fire late.
const CREDIT: Duration = Duration::from_millis(4);
/// The longest wait before asking again, since the share or the channel's buffer may change.
const RECHECK: Duration = Duration::from_millis(10);
/// How many of the flow's windows the channel may buffer. SCTP counts a byte as buffered until it
/// is acknowledged, and delays acknowledgements.
const WINDOWS_BUFFERED: f64 = 2.0;
const MIN_BUFFER: DataSize = DataSize::bytes(16_000);
const MAX_BUFFER: DataSize = DataSize::bytes(1 << 20);

/// Says when a data channel may take its next message. It is sans-IO, for programs that drive
/// `rtc` themselves; `DataSender` does the same on tokio.
#[derive(Debug)]
pub struct DataPacer {
    flow: ExternalFlow,
    bucket: TokenBucket,
    /// Sent bytes not yet charged to the token bucket. The bucket's debt is capped, so a large
    /// message is charged in pieces.
    owed: DataSize,
}

impl DataPacer {
    /// The largest message that fits into one packet. A larger one leaves as a burst.
    pub const MESSAGE_LEN: usize = 1100;

    /// Paces to this flow's share.
    pub fn new(flow: ExternalFlow) -> Self {
        Self { flow, bucket: TokenBucket::default(), owed: DataSize::ZERO }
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
        let limit = (self.flow.window() * WINDOWS_BUFFERED + MIN_BUFFER).min(MAX_BUFFER);
        match self.bucket.ready(now).filter(|_| buffered < limit) {
            Some(ready) => (ready > now).then(|| ready.min(now + RECHECK)),
            None => Some(now + RECHECK),
        }
    }

    /// Counts a message that has been handed to the channel.
    pub fn on_sent(&mut self, message: DataSize) {
        self.owed += message.min(DataSize::bytes(u32::MAX.into()));
        self.flow.count(message);
    }
}
