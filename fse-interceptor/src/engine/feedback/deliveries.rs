//! One pipeline's bytes in flight, and the packet results that the next round will read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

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
    /// `sent` as it stood when other members' bytes last ceased to count.
    regrouped: DataSize,
    /// `sent` as it stood when the route last changed.
    rerouted: DataSize,
    news: Vec<PacketFeedback>,
    /// In a group: the bytes that all members in step have sent, and how many of them are in `sent`.
    shared: Option<(Arc<AtomicU64>, u64)>,
}

impl Deliveries {
    /// Counts a sent packet, and returns the total sent so far.
    #[inline]
    pub(crate) fn on_sent(&mut self, size: DataSize) -> DataSize {
        if let Some((all, counted)) = &mut self.shared {
            all.fetch_add(size.as_bytes(), Ordering::Relaxed);
            *counted = counted.wrapping_add(size.as_bytes());
        }
        self.sent += size;
        self.sent
    }

    /// From now on, adds what is sent to this count of a group's bytes.
    pub(crate) fn share(&mut self, all: Option<&Arc<AtomicU64>>) {
        if self.shared.as_ref().map(|it| Arc::as_ptr(&it.0)) != all.map(Arc::as_ptr) {
            self.shared = all.map(|all| (all.clone(), all.load(Ordering::Relaxed)));
        }
    }

    /// Other members' bytes no longer count, not even those that await a report.
    pub(crate) fn forget_others(&mut self) {
        self.regrouped = self.sent;
    }

    /// What is in flight has taken the old route, so its results will be ignored.
    pub(crate) fn forget_path(&mut self) {
        (self.rerouted, self.answered, self.uncovered) = (self.sent, self.sent, DataSize::ZERO);
    }

    /// Counts what the other members have sent since the last call, and returns it.
    pub(crate) fn count_others(&mut self) -> DataSize {
        let Some((all, counted)) = &mut self.shared else { return DataSize::ZERO };
        let all = all.load(Ordering::Relaxed);
        let size = DataSize::bytes(all.wrapping_sub(std::mem::replace(counted, all)));
        self.sent += size;
        size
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
        if record.total_sent <= self.rerouted {
            return;
        }
        let own = DataSize::bytes(record.size.into());
        let is_newest = record.total_sent > self.answered;
        if is_newest {
            self.uncovered += record.total_sent - self.answered - own;
            self.uncovered =
                if record.total_sent > self.regrouped { self.uncovered } else { DataSize::ZERO };
            self.answered = record.total_sent;
        }
        let size = match outcome {
            Outcome::Lost | Outcome::Late => own,
            _ if is_newest => own + std::mem::take(&mut self.uncovered),
            _ => DataSize::ZERO,
        };
        self.news.push(PacketFeedback::new(record.sent, size, outcome));
    }

    /// The packet results for this round, in the order of sending. The round clears them.
    pub(crate) fn news(&mut self) -> &mut Vec<PacketFeedback> {
        &mut self.news
    }
}
