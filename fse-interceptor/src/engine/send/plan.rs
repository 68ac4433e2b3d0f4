//! The pacing rate and congestion window that hold from one allocation to the next.

use std::time::Duration;

use fse_core::unstable::DIP;
use fse_core::{Bitrate, DataSize};

use crate::engine::allocate::Allocation;
use crate::engine::estimate::Envelope;
use crate::engine::feedback::Condition;

/// A frame that takes longer than this to send is paced at the estimate. Any faster would only move
/// its queue into the network.
const LONG_FRAME: Duration = Duration::from_millis(150);
/// The least pacing rate while the congestion window is full: feedback cannot resume unless
/// something arrives.
const TRICKLE: Bitrate = Bitrate::kbps(48);
/// The least time between the packets that measure a path while its frames are far apart.
const BEAT: Duration = Duration::from_millis(20);
/// The same while frames are skipped in a silence, so that a report comes as soon as the link is back.
const STALL_BEAT: Duration = Duration::from_millis(125);

/// Rates and sizes are on the wire.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Plan {
    pub(super) pace: Bitrate,
    /// The most that may be in flight, if there is a limit, and the pace beyond it.
    pub(super) window: Option<DataSize>,
    pub(super) blocked_pace: Bitrate,
    /// Feedback has stopped, which counts as a full window.
    pub(super) silent: bool,
    pub(super) may_probe: bool,
    /// Padding is sent after so long without a packet, to keep the reports coming.
    pub(super) beat: Option<Duration>,
    /// The path has room to spare, so packets may leave in small bursts and timers may be slow.
    pub(super) relaxed: bool,
}

impl Plan {
    /// `backlog` is all that waits in the flows' queues. `skipping` is whether a flow has been told
    /// to skip its frames.
    pub(crate) fn new(
        envelope: &Envelope,
        allocation: &Allocation,
        condition: Condition,
        backlog: DataSize,
        max_rate: Bitrate,
        skipping: bool,
    ) -> Self {
        let &Allocation { room, shares, floors, audio, used, frames, others, part, .. } =
            allocation;
        let (live, silent) = (condition == Condition::Live, condition == Condition::Silent);
        let haste = if backlog.min(frames) > room * LONG_FRAME { 0.0 } else { envelope.haste };
        let pace = match envelope.room.filter(|_| live).map(|rate| (rate * part).max(audio)) {
            // Video then gets less than its minimum and waits here, where audio can pass it.
            Some(rate) if rate < floors => rate,
            _ if envelope.dipping => room * DIP,
            _ => room.max((shares * (1.0 + haste)).min(max_rate)),
        };
        // The window is for what the flows use. The estimate may be far higher, and a window
        // that large would let a fall in capacity go unchecked for long.
        let needed =
            |span: Duration| (used.min(room) + others) * span + frames + DataSize::bytes(4000);
        Self {
            pace,
            window: envelope.window.filter(|_| live).map(needed),
            blocked_pace: floors.max(TRICKLE).min(if live { pace } else { Bitrate::MAX }),
            silent,
            may_probe: condition.allows_probes(),
            beat: allocation.beats.then_some(BEAT).or((skipping && silent).then_some(STALL_BEAT)),
            relaxed: live && envelope.calm && allocation.application_limited,
        }
    }
}
