//! Tells the application, the metrics and the flight recorder of each allocation.

use std::time::Duration;

use fse_core::unstable::PATIENCE;

use super::connection::{Engine, reference};
use super::feedback::Condition;
use super::packet::RtpPacket;
use super::pipeline::Pipeline;
use crate::api::traffic_class::Ecn;
use crate::{Limit, State, Stats};

impl<P: RtpPacket> Engine<P> {
    pub(super) fn publish_stats(&mut self) {
        let mut recorder = self.recorder.take();
        #[cfg(feature = "metrics")]
        let mut metrics = self.metrics.take().unwrap_or_default();
        let mut update = |stats: &mut Stats| {
            self.describe(stats);
            if let Some(recorder) = &mut recorder {
                recorder.on_allocation(
                    self.now,
                    stats,
                    &self.pipelines,
                    reference(&self.pipelines),
                );
            }
            #[cfg(feature = "metrics")]
            if let Some(now) = self.now {
                let mut breakers = self.pipelines.iter().map(|pipeline| &pipeline.breaker);
                let tripped =
                    breakers.any(|it| it.has_stopped_video() || it.stopped_until.is_some());
                metrics.observe(now, stats, tripped, self.is_dormant());
            }
        };
        let published = self.control.publish(|stats| {
            let before = (stats.state, stats.limited_by);
            update(stats);
            let Stats { state, limited_by, estimate, .. } = *stats;
            if before != (state, limited_by) {
                tracing::debug!(from = ?before.0, to = ?state, %limited_by, %estimate, "state changes");
            }
        });
        // A reader holds the stats. The recorder and the metrics must be told anyway.
        if !published {
            update(&mut Stats::default());
        }
        self.recorder = recorder;
        #[cfg(feature = "metrics")]
        self.metrics.replace(metrics);
    }

    fn describe(&self, stats: &mut Stats) {
        let (condition, first) = (self.feedback.condition(), reference(&self.pipelines));
        stats.state = match first.map_or(condition, |it| it.condition) {
            Condition::Waiting => State::Starting,
            Condition::Live => first.map_or(State::ApplicationLimited, Pipeline::state),
            Condition::Silent | Condition::Fallback => State::NoFeedback,
            Condition::Stopped { .. } => State::Stopped,
        };
        stats.limited_by = first.map_or(Limit::Application, Pipeline::limited_by);
        stats.estimate = self.estimate();
        stats.reports = self.feedback.reports;
        stats.malformed_reports = self.feedback.malformed_reports;
        let measured = first.filter(|_| stats.reports > 0);
        stats.rtt = measured.map(|it| it.path().rtt());
        stats.queuing_delay = measured.map_or(Duration::ZERO, |it| it.path().queuing_delay());
        stats.loss = match measured {
            Some(it) if condition != Condition::Fallback => it.path().window(PATIENCE).loss,
            _ => self.fallback.loss,
        };
        stats.feedback = self.feedback.format();
        stats.padding = self.pipelines.iter().map(|pipeline| pipeline.pacer.padding).sum();
        stats.ecn = self.feedback.marker.ecn() != Ecn::NotCapable;
        stats.l4s = stats.ecn
            && first.is_some_and(|it| {
                it.estimator.link.marks.as_ref().is_some_and(|marks| !marks.classic)
            });
        stats.beliefs = first.map(|it| (&it.estimator.link).into()).unwrap_or_default();
        stats.group = first.and_then(|pipeline| pipeline.allocator.portion()?.stats);
        stats.flows.clear();
        stats.external_flows.clear();
        for (share, sender) in self.pipelines.iter().flat_map(Pipeline::flows) {
            let flows = if share.external { &mut stats.external_flows } else { &mut stats.flows };
            flows.push(sender.describe(self.now, share.stats()));
        }
    }
}
