//! What is remembered of each packet that was sent.

use std::num::NonZeroU32;
use std::time::Instant;

use fse_core::DataSize;

use crate::api::traffic_class::TrafficClass;

/// A wrapping count of sent packets that identifies a record. The top bit is always set, so that an
/// `Option` of it is no larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RecordId(NonZeroU32);

impl RecordId {
    const TOP: NonZeroU32 = NonZeroU32::new(1 << 31).unwrap();

    pub(super) fn new(count: u64) -> Self {
        Self(Self::TOP | count as u32)
    }

    /// How many records lie between the one with the count `first` and this one.
    pub(super) fn offset(self, first: u64) -> usize {
        (self.0.get().wrapping_sub(first as u32) & !Self::TOP.get()) as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Unreported,
    Lost,
    Received,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Record {
    pub(crate) sent: Instant,
    /// All that its pipeline had sent, this packet included, and that pipeline's id.
    pub(crate) total_sent: DataSize,
    pub(crate) pipeline: u32,
    pub(crate) size: u16,
    /// The SSRC, sequence number and timestamp as they were sent, after renumbering.
    pub(crate) ssrc: u32,
    pub(crate) sequence: u16,
    pub(crate) timestamp: u32,
    pub(crate) is_padding: bool,
    /// The next transport-wide sequence number when it left, and whether the packet carried it.
    pub(crate) number: u16,
    pub(crate) numbered: bool,
    pub(crate) fate: Fate,
    /// It was retransmitted without RTX, so a reported arrival may be that of either copy.
    pub(crate) repeated: bool,
    pub(crate) class: TrafficClass,
}
