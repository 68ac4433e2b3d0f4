//! The stage's entry point: keeps the model, and applies the policy if a controller allows that.

use std::time::Instant;

use fse_core::unstable::{LinkModel, NEAR, Outlook, PATIENCE, RATE_WINDOW, Sending};
use fse_core::{Bitrate, PacketFeedback};

use super::envelope::{Demand, Envelope, Need};
use super::policy::Policy;
use super::probing;
use crate::Limit;
use crate::api::mechanism::{Mechanism, Switches};
use crate::group::View;

#[derive(Debug, Default)]
pub(crate) struct Estimator {
    pub(crate) link: LinkModel,
    /// Whether it may overrule the controllers. If not, it only measures the path.
    pub(crate) enabled: bool,
    switches: Switches,
    /// For the last estimate.
    reason: Limit,
    starved: bool,
}

impl Estimator {
    pub(crate) fn new(switches: Switches) -> Self {
        Self { switches, ..Self::default() }
    }

    fn policy<'a>(&'a self, now: Instant, demand: &'a Demand) -> Policy<'a> {
        Policy { link: &self.link, demand, now, switches: self.switches }
    }

    /// Updates the model by one report's packet results.
    pub(crate) fn observe(
        &mut self,
        now: Instant,
        news: &mut [PacketFeedback],
        demand: &Demand,
        after_silence: bool,
    ) {
        let sending = Sending {
            estimate: demand.rate,
            limited: !demand.wants.more,
            after_silence,
            heeds_model: self.enabled,
        };
        self.link.update(now, news, sending);
        if let Some(finding) = self.link.finding {
            tracing::debug!(?finding, "a report has settled a question");
        }
    }

    /// The estimate to use in place of the S_CR that the controllers have `proposed`.
    pub(crate) fn decide(&mut self, now: Instant, demand: &Demand, proposed: Bitrate) -> Bitrate {
        let (rate, reason) = match self.enabled {
            true => self.policy(now, demand).rate(proposed),
            false => (proposed, Limit::Controllers),
        };
        (self.reason, self.starved) = (reason, self.enabled && rate < demand.floors);
        rate
    }

    /// What holds at `now`, which is `None` until the stack has first told the time.
    pub(crate) fn envelope(&self, now: Option<Instant>, demand: &Demand) -> Envelope {
        match now.filter(|_| self.enabled) {
            Some(now) => {
                Envelope { starved: self.starved, ..self.policy(now, demand).envelope(self.reason) }
            }
            None => {
                let path = &self.link.path;
                let own_queue = path.queuing_delay() > path.long_queue();
                Envelope {
                    haste: NEAR - 1.0,
                    own_queue,
                    starting: self.enabled,
                    ..Envelope::default()
                }
            }
        }
    }

    /// What the bottleneck's queue will do. With no upper bound, it is taken to keep up.
    pub(crate) fn outlook(&self, envelope: &Envelope, estimate: Bitrate) -> Option<Outlook> {
        let mut outlook = self.link.reports.outlook?;
        if self.link.bounds.upper.is_none() && !envelope.congested {
            outlook.rate = outlook.rate.max(estimate).max(envelope.room.unwrap_or_default());
        }
        Some(outlook)
    }

    /// What the last report has shown, unless the next one is overdue.
    pub(crate) fn view(&self, now: Instant, envelope: &Envelope) -> Option<View> {
        let (path, newest) = (&self.link.path, self.link.reports.newest_sent?);
        (now - newest < path.report_timeout()).then(|| View {
            queue: path.queuing_delay(),
            target: path.target_delay(),
            loss: path.window(PATIENCE).loss,
            losing: envelope.losing
                || self.link.marks.as_ref().is_some_and(|it| it.began_at.is_some()),
        })
    }

    /// Says whether packets may be sent for L4S.
    pub(crate) fn set_l4s(&mut self, l4s: bool) {
        self.link.marks = l4s.then(|| self.link.marks.take().unwrap_or_default());
    }

    /// The fraction of packets that have lately arrived with a congestion mark.
    pub(crate) fn marked(&self) -> f64 {
        let scalable = self.link.marks.as_ref().map_or(0.0, |marks| marks.mean);
        self.link.path.window(RATE_WINDOW).marked.max(scalable)
    }

    pub(crate) fn is_dipping(&self, now: Instant) -> bool {
        self.enabled && self.switches.is_on(Mechanism::Dips) && self.link.base.is_dipping(now)
    }

    /// Starts a probe if one is due.
    pub(crate) fn consider_probe(&mut self, now: Instant, need: &Need) {
        self.link.expire(now, need.rate, need.to_resume.is_some() && need.idle > PATIENCE);
        if let Some(train) = probing::choose(&self.link, need, now)
            .filter(|_| self.switches.is_on(Mechanism::Probes))
        {
            tracing::debug!(rate = %train.rate, "a probe begins");
            self.link.probes.start(train);
        }
    }
}
