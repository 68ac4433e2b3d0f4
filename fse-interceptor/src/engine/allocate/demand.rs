//! What the flows ask for together, with those of the other members in step.

use fse_core::unstable::MEASURING_ERROR;
use fse_core::{Bitrate, DataSize, Entry};

use super::allocator::{Allocator, Inputs};
use super::flow::FlowShare;
use crate::engine::estimate::{Demand, Need};
use crate::engine::feedback::Condition;
use crate::group::Wants;

impl Allocator {
    fn own_entries(&self) -> &[Entry] {
        &self.fse.entries()[..self.flows.len()]
    }

    /// The sum of the connection's own shares.
    pub(crate) fn shares(&self) -> Bitrate {
        self.own_entries().iter().map(Entry::share).sum()
    }

    /// The sum of the minimums of its flows that are not suspended.
    pub(super) fn own_floors(&self) -> Bitrate {
        let running = self.own_entries().iter().filter(|entry| entry.share() > Bitrate::ZERO);
        running.map(|entry| entry.demand().min()).sum()
    }

    /// The same with the other members' flows.
    pub(crate) fn floors(&self) -> Bitrate {
        self.own_floors() + self.others().floors
    }

    /// The rate at which the application writes, on the wire.
    pub(crate) fn offered(&self) -> Bitrate {
        self.flows.iter().map(FlowShare::offered).sum()
    }

    pub(crate) fn largest_frames(&self) -> DataSize {
        self.flows.iter().map(|flow| flow.load.largest_frame).sum()
    }

    pub(crate) fn sends_media(&self) -> bool {
        self.flows.iter().any(|flow| !flow.external && flow.wants_to_send())
    }

    pub(super) fn own_wants(&self) -> Wants {
        let flows = self.flows.iter().zip(self.own_entries());
        let wants = flows.map(|(flow, entry)| flow.wants(entry));
        wants.fold(Wants::default(), |sum, wants| sum + wants)
    }

    pub(super) fn all_wants(&self) -> Wants {
        self.own_wants() + self.others().wants
    }

    /// Whether no flow would have sent more at the last allocation, if it had been given more.
    pub(crate) fn is_application_limited(&self) -> bool {
        !self.wants.more
    }

    pub(crate) fn demand(&self, in_flight: DataSize) -> Demand {
        Demand {
            rate: self.estimate(),
            wants: self.all_wants(),
            backlog: self.flows.iter().map(|flow| flow.load.queued).sum(),
            floors: self.floors(),
            in_flight,
            can_probe: self.can_probe(),
        }
    }

    /// A member's probes are for its whole group, so its own maximum must leave room for that.
    pub(super) fn can_probe(&self) -> bool {
        let fits = self.stand_in.is_none() || self.estimate() * 2.0 < self.max_rate;
        fits && self.flows.iter().any(|flow| flow.load.can_pad)
    }

    /// What the flows would gain from a probe, or `None` if none may be sent. `most` is the highest
    /// rate at which the connection may send.
    pub(super) fn need(&self, inputs: Inputs<'_>, most: Bitrate) -> Option<Need> {
        let (Inputs { restraints, envelope, .. }, wants) = (inputs, self.wants);
        // While feedback has stopped, only a suspended flow needs probes: it sends nothing else
        // that could show that the link is back.
        let useful = restraints.condition != Condition::Silent || wants.to_resume.is_some();
        let allowed =
            self.assisted && restraints.condition.allows_probes() && !restraints.video_stopped;
        // The overhead varies, and flows that are a hair short count as wanting more.
        let usable =
            |want: Bitrate| (want * ((1.0 + MEASURING_ERROR) / (1.0 - envelope.margin))).min(most);
        // Without padding, video that waits can be a probe.
        let possible = self.can_probe() || self.flows.iter().any(|it| !it.audio && !it.external);
        (useful && allowed && possible && !self.follows()).then(|| Need {
            rate: self.estimate(),
            wanted: usable(wants.wanted),
            wanted_for_frames: usable(wants.frames),
            to_resume: wants.to_resume.map(|min| self.floors() + min),
            waiting: wants.waiting,
            ..Need::default()
        })
    }
}
