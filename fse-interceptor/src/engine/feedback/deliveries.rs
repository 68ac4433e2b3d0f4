//! One pipeline's bytes in flight, and the packet results that the next round will read.

use fse_core::{DataSize, Outcome, PacketFeedback};

use super::record::Record;

/// Sizes are on the wire.
#[derive(Debug, Default)]
pub(crate) struct Deliveries {
    sent: DataSize,
    /// `sent` as it stood when the newest reported packet left.
    answered: DataSize,
    /// The part of `answered` that no packet result has accounted for yet.
    uncovered: DataSize,
    news: Vec<PacketFeedback>,
}

impl Deliveries {
    /// Counts a sent packet, and returns the total sent so far.
    #[inline]
    pub(crate) fn on_sent(&mut self, size: DataSize) -> DataSize {
        self.sent += size;
        self.sent
    }

    pub(crate) fn sent(&self) -> DataSize {
        self.sent
    }

    #[inline]
    pub(crate) fn in_flight(&self) -> DataSize {
        self.sent - self.answered
    }

    /// Stops counting the bytes in flight. No report is expected for them, so they must not fill
    /// the congestion window.
    pub(crate) fn write_off(&mut self) {
        self.uncovered += self.in_flight();
        self.answered = self.sent;
    }

    /// Adds one packet's result for the next round.
    ///
    /// Bytes that no report covers (lost reports, audio without the extension, repeats) count as
    /// delivered with the next arrival, so that they read neither as loss nor as a slower link.
    #[inline]
    pub(crate) fn note(&mut self, record: &Record, outcome: Outcome) {
        let own = DataSize::bytes(record.size.into());
        let is_newest = record.total_sent > self.answered;
        if is_newest {
            self.uncovered += record.total_sent - self.answered - own;
            self.answered = record.total_sent;
        }
        let size = match outcome {
            Outcome::Lost | Outcome::Late => own,
            _ if is_newest => own + std::mem::take(&mut self.uncovered),
            _ => DataSize::ZERO,
        };
        self.news.push(PacketFeedback::new(record.sent, size, outcome));
    }

    /// Takes the losses out of the first report after an outage. They say nothing of the link that
    /// has come back.
    pub(crate) fn discard_losses(&mut self) {
        self.news.retain(|packet| packet.outcome != Outcome::Lost);
    }

    /// The packet results for this round, in the order of sending. The round clears them.
    pub(crate) fn news(&mut self) -> &mut Vec<PacketFeedback> {
        &mut self.news
    }
}
