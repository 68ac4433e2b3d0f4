//! What goes into an allocation and what comes out. Rates and sizes are on the wire unless they
//! say payload.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use super::protection::{Carrier, Protection};
use crate::engine::estimate::Need;
use crate::engine::feedback::Condition;

/// What one flow has written, sent and queued since the last allocation.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    /// The simulcast track that its packets name.
    pub(crate) track: Option<TrackId>,
    /// The payload that the application wrote.
    pub(crate) written: DataSize,
    /// How many media packets left, and their payload. `sent` is all that left, with headers,
    /// repairs and protection, even protection that had to give way.
    pub(crate) sent_packets: u32,
    pub(crate) sent_payload: DataSize,
    pub(crate) sent: DataSize,
    /// Whether it has written lately, and whether it was idle until then.
    pub(crate) active: bool,
    pub(crate) woke: bool,
    /// The fraction of its target that its frame budgets have cut off.
    pub(crate) cut: f64,
    /// What waits now, and since when.
    pub(crate) queued: DataSize,
    pub(crate) oldest: Option<Instant>,
    /// The standing backlog: the least that was queued at any time. A frame that only passes
    /// through does not count.
    pub(crate) standing: DataSize,
    pub(crate) largest_frame: DataSize,
    pub(crate) frame_interval: Duration,
    /// Whether probes could send their padding on it.
    pub(crate) can_pad: bool,
    /// What could carry its protection.
    pub(crate) carrier: Carrier,
    pub(crate) has_rtx: bool,
}

/// What the state of the feedback and the circuit breakers allow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Restraints {
    pub(crate) condition: Condition,
    /// The most that stays clear of the congestion breaker.
    pub(crate) safe_rate: Bitrate,
    /// How fast packets may leave without transport feedback.
    pub(crate) fallback_pace: Bitrate,
    /// The congestion breaker has stopped video, but not audio.
    pub(crate) video_stopped: bool,
    /// Neither the application nor the peer has been heard for long.
    pub(crate) dormant: bool,
}

/// What the send stage is to do for one flow.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Grant {
    /// How fast its packets may leave.
    pub(crate) pace: Bitrate,
    /// It lends its share between frames.
    pub(crate) slow: bool,
    pub(crate) suspended: bool,
    /// Its encoder has a target above zero, and so could make a key frame.
    pub(crate) encoding: bool,
    /// The frames that wait belong to a simulcast layer that no longer fits.
    pub(crate) drops_backlog: bool,
    pub(crate) protection: Protection,
    /// How late its frames may be.
    pub(crate) deadline: Duration,
}

/// The outcome for all flows together.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Allocation {
    /// What the path is thought to carry for them.
    pub(crate) room: Bitrate,
    /// That is more than the estimate, since nothing has shown it to be too much.
    pub(crate) exploring: bool,
    /// The sums of the flows' shares, of their minimums, and of the audio flows' shares.
    pub(crate) shares: Bitrate,
    pub(crate) floors: Bitrate,
    pub(crate) audio: Bitrate,
    /// What the other members in step send, and the flows' fraction of all the shares.
    pub(crate) others: Bitrate,
    pub(crate) part: f64,
    /// The sums of what the flows may average, and of their largest frames.
    pub(crate) used: Bitrate,
    pub(crate) frames: DataSize,
    /// No flow would send more if it were given more.
    pub(crate) application_limited: bool,
    /// Data wants more, and the frames are too far apart to measure the path for it.
    pub(crate) beats: bool,
    /// What the flows would gain from a probe. `None` if no probe may be sent.
    pub(crate) need: Option<Need>,
}

/// What the encodings of one simulcast track have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TrackId {
    Configured(u32),
    Mid([u8; 16]),
}

/// An encoding's part in its simulcast track.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Part {
    /// In place of its own weight.
    pub(super) weight: Option<fse_core::Weight>,
    /// The lower encodings leave less than its minimum.
    pub(super) off: bool,
}
