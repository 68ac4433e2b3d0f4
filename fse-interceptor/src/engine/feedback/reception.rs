//! What RTCP receiver reports say of one flow.

/// A count of packets, and of those that were lost.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) packets: f64,
    pub(crate) lost: f64,
}

impl Tally {
    pub(crate) fn loss(self) -> f64 {
        self.lost / self.packets.max(1.0)
    }

    pub(crate) fn add(&mut self, other: Self) {
        *self = Self { packets: self.packets + other.packets, lost: self.lost + other.lost };
    }

    pub(crate) fn scaled(self, factor: f64) -> Self {
        Self { packets: self.packets * factor, lost: self.lost * factor }
    }
}

/// A flow's counts so far.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub(crate) sent: u64,
    /// Sequence numbers that the sender skipped, which the receiver counts as lost.
    pub(crate) holes: u64,
}

/// What one report says of the time since the one before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Reception {
    /// How many reports in a row have shown no progress, if the receiver tells.
    pub(crate) stalled: Option<u32>,
    /// The packets that it covers, and those of them that the path lost.
    pub(crate) tally: Tally,
}

#[derive(Debug, Default)]
pub(crate) struct Reports {
    highest: Option<u32>,
    counts: Counts,
    stalled: u32,
    /// Skipped numbers that the last report may have been too early to count.
    unreported_holes: f64,
}

impl Reports {
    /// Reads one report block. Returns `None` if the flow has sent nothing since the last one.
    pub(crate) fn read(&mut self, highest: u32, loss: f64, counts: Counts) -> Option<Reception> {
        let before = std::mem::replace(&mut self.counts, counts);
        let advance = self.highest.replace(highest).map(|last| highest.wrapping_sub(last));
        let advanced = advance.filter(|&advance| advance > 0);
        if advanced.is_none() && counts.sent == before.sent {
            return None;
        }
        self.stalled = if advance == Some(0) { self.stalled.saturating_add(1) } else { 0 };

        // The receiver counts skipped numbers as lost, so take them out of the loss.
        let holes = counts.holes.saturating_sub(before.holes) as f64;
        let expected = advanced
            .filter(|&advance| advance <= u16::MAX.into())
            .map_or((counts.sent - before.sent) as f64 + holes, f64::from);
        let excused = (holes + self.unreported_holes).min(loss * expected);
        self.unreported_holes = (holes + self.unreported_holes - excused).min(holes);
        Some(Reception {
            // Some receivers, such as libdatachannel up to 0.23.1, always report zero.
            stalled: (highest != 0).then_some(self.stalled),
            tally: Tally { packets: expected - excused, lost: loss * expected - excused },
        })
    }
}
