use std::time::Instant;

/// When a track's frames were captured: one RTP timestamp, and the time that it stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CaptureClock {
    /// A timestamp of the packets as they are written.
    pub timestamp: u32,
    /// When a frame with it was captured. Tracks that play in step must be off by the same amount.
    pub captured: Instant,
    /// The ticks of the timestamps in a second.
    pub rate: u32,
}

impl CaptureClock {
    /// The timestamp of a frame that was captured at `time`.
    pub fn timestamp_at(self, time: Instant) -> u32 {
        let ticks = |from: Instant, to: Instant| {
            let nanos = to.saturating_duration_since(from).as_nanos();
            ((nanos * u128::from(self.rate) + 500_000_000) / 1_000_000_000) as u32
        };
        self.timestamp
            .wrapping_add(ticks(self.captured, time))
            .wrapping_sub(ticks(time, self.captured))
    }
}
