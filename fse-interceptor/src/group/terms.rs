//! What a connection tells its group, and what it gets back. Rates are on the wire.

use std::ops::Add;
use std::time::Duration;

use fse_core::{Bitrate, Demand, Weight};
use serde::{Deserialize, Serialize};

use crate::GroupStats;

/// What some flows write and want, taken together: one flow, a connection or a group.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Wants {
    /// What they write on average.
    pub(crate) offered: Bitrate,
    /// How much their mean rates make it worth probing for.
    pub(crate) wanted: Bitrate,
    /// The pace at which their frames would not wait long.
    pub(crate) frames: Bitrate,
    /// The least minimum among those that are suspended.
    pub(crate) to_resume: Option<Bitrate>,
    /// One would send more if it were given more.
    pub(crate) more: bool,
    /// One of those follows its target, so the estimate is being tested.
    pub(crate) elastic: bool,
    /// One cannot grow gradually: it is suspended, or below its top simulcast layer.
    pub(crate) waiting: bool,
    /// One that uses its share moves in whole layers, and one takes any rate. Audio is neither.
    pub(crate) layered: bool,
    pub(crate) smooth: bool,
    pub(crate) slow: bool,
    /// The shortest deadline of their video.
    pub(crate) deadline: Option<Duration>,
}

impl Wants {
    /// Whether any is neither idle nor paused.
    pub(crate) fn sends(&self) -> bool {
        self.wanted > Bitrate::ZERO
    }
}

impl Add for Wants {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            offered: self.offered + other.offered,
            wanted: self.wanted + other.wanted,
            frames: self.frames + other.frames,
            to_resume: self.to_resume.into_iter().chain(other.to_resume).min(),
            more: self.more || other.more,
            elastic: self.elastic || other.elastic,
            waiting: self.waiting || other.waiting,
            layered: self.layered || other.layered,
            slow: self.slow || other.slow,
            smooth: self.smooth || other.smooth,
            deadline: self.deadline.into_iter().chain(other.deadline).min(),
        }
    }
}

/// How well a connection measures its path, from the worst to the best.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Sight {
    /// Its media gets no transport feedback, or a circuit breaker has stopped it.
    Blind,
    /// It sends no media.
    #[default]
    None,
    /// Its feedback has stopped.
    Silent,
    /// Its frames are far apart.
    Sparse,
    Steady,
}

/// What a connection's feedback has just shown.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct View {
    /// The queuing delay, and the target for it.
    pub(crate) queue: Duration,
    pub(crate) target: Duration,
    /// The fraction of packets lost, and whether loss or L4S marks hold the rate back.
    pub(crate) loss: f64,
    pub(crate) losing: bool,
}

/// The parts of the leader's envelope that hold for all members.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Verdict {
    pub(crate) proven: Bitrate,
    pub(crate) bounded: bool,
    pub(crate) margin: f64,
    pub(crate) dipping: bool,
    pub(crate) starved: bool,
    pub(crate) starting: bool,
}

impl Verdict {
    pub(crate) fn is_valid(&self) -> bool {
        (0.0..1.0).contains(&self.margin)
    }
}

/// A connection as it stands.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Standing {
    /// Its estimate. In step, that is for all the members' flows.
    pub(crate) estimate: Bitrate,
    /// The least and the most that its own flows may be given together.
    pub(crate) least: Bitrate,
    pub(crate) most: Bitrate,
    pub(crate) wants: Wants,
    pub(crate) sight: Sight,
    /// Whether it runs the estimator, and whether it could send probes.
    pub(crate) assisted: bool,
    pub(crate) can_probe: bool,
    pub(crate) view: Option<View>,
    pub(crate) verdict: Verdict,
}

/// What a flow asks for at this moment, and on average. They differ only among slow flows.
pub(crate) type Demands = [Demand; 2];

/// The demand by which a connection's own FSE arrives at the group's division.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub(crate) weight: f64,
    pub(crate) min: Bitrate,
    pub(crate) desired: Bitrate,
}

impl Claim {
    pub(crate) fn demand(self) -> Demand {
        // Whether any of its flows is suspended has been decided.
        let demand =
            Demand::new(Weight::new(self.weight).unwrap_or_default()).with_protection(true);
        demand.with_limits(self.min.min(self.desired), self.desired).unwrap_or(demand)
    }
}

/// The flows of the other members in step, as one flow.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Others {
    /// At this moment, and on average.
    pub(crate) claims: [Claim; 2],
    /// The sum of the minimums of those that are not suspended.
    pub(crate) floors: Bitrate,
    /// The share and the desired rate of the largest one, of those that want more if any does.
    pub(crate) largest: (Bitrate, Bitrate),
    pub(crate) wants: Wants,
}

/// What the group makes of a member's standing.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Portion {
    /// Its estimate from now on.
    pub(crate) estimate: Bitrate,
    pub(crate) others: Option<Others>,
    /// Set if another member leads.
    pub(crate) verdict: Option<Verdict>,
    /// Some member in step sends media, so the estimate rests on feedback.
    pub(crate) measured: bool,
    /// Other flows than before count towards its estimate, which has changed by this factor.
    pub(crate) rescaled: Option<f64>,
    #[serde(skip)]
    pub(crate) stats: Option<GroupStats>,
}
