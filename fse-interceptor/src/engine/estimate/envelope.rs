//! What goes into the policy and what comes out. Rates and sizes are on the wire.

use std::time::Duration;

use fse_core::unstable::Train;
use fse_core::{Bitrate, DataSize};

use crate::Limit;
use crate::group::Wants;

/// The flows as they stand.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    /// The estimate, S_CR.
    pub(crate) rate: Bitrate,
    /// The sum of the minimums of the flows that are not suspended.
    pub(crate) floors: Bitrate,
    pub(crate) wants: Wants,
    /// What waits in the pacer, and what has left and awaits a report.
    pub(crate) backlog: DataSize,
    pub(crate) in_flight: DataSize,
    /// Some flow could carry a probe's padding.
    pub(crate) can_probe: bool,
}

/// What the flows would gain from a higher estimate, which decides whether to probe for one.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Need {
    /// The estimate, and how far the flows' mean rates make it worth raising.
    pub(crate) rate: Bitrate,
    pub(crate) wanted: Bitrate,
    /// How far their large frames make it worth raising, and how much of those is waiting.
    pub(crate) wanted_for_frames: Bitrate,
    pub(crate) backlog: DataSize,
    pub(crate) in_flight: DataSize,
    /// The estimate at which a suspended flow could start again.
    pub(crate) to_resume: Option<Bitrate>,
    /// Some flow cannot grow gradually: it is suspended, or below its top simulcast layer.
    pub(crate) waiting: bool,
    /// The time since the last packet left.
    pub(crate) idle: Duration,
}

/// What the later stages may do with the estimate.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Envelope {
    /// The most that the flows' packets may average while some wait. Above the estimate, it is what
    /// the link has not shown to be too much. Below it, video waits so that audio can pass.
    pub(crate) room: Option<Bitrate>,
    /// How much faster than their shares the frames may leave, as a fraction.
    pub(crate) haste: f64,
    /// For how long packets may go unreported before the pacer holds the next ones back.
    pub(crate) window: Option<Duration>,
    pub(crate) probe: Option<Train>,
    pub(crate) limited_by: Limit,
    /// The rate's lower bound.
    pub(crate) proven: Bitrate,
    /// It has an upper one.
    pub(crate) bounded: bool,
    /// While a queue is being drained, the link's rate. Otherwise zero.
    pub(crate) draining_at: Bitrate,
    /// The link's rate, while there is a long queue that a lower rate may shorten.
    pub(crate) full_at: Option<Bitrate>,
    /// Our own packets have shown that rate, and not a stall or others' traffic.
    pub(crate) measured: bool,
    /// The link has shown that it cannot carry the flows' minimums.
    pub(crate) starved: bool,
    /// The rate is briefly lowered to measure the base delay.
    pub(crate) dipping: bool,
    /// The fraction of the estimate to leave unused, since the link keeps fading or a deadline is short.
    pub(crate) margin: f64,
    /// A queue or loss is holding the rate back.
    pub(crate) congested: bool,
    /// Loss is being tested, or has just shown the upper bound.
    pub(crate) losing: bool,
    /// We fill a long queue, to which anything more would add.
    pub(crate) own_queue: bool,
    /// The path has had no queue for a second, and takes small bursts.
    pub(crate) calm: bool,
    /// The first run of probes has not ended yet.
    pub(crate) starting: bool,
}
