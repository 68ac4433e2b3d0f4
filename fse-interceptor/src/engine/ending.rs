//! What becomes of the media that waits in the pacer when its track or its connection ends.

use std::sync::Arc;
use std::time::Instant;

use super::connection::Engine;
use super::feedback::Condition;
use super::packet::{RtpPacket, Track};
use super::send::{Cause, FlowSender};
use crate::api::bounds::MAX_FLUSH;
use crate::api::shared::FlowShared;
use crate::recording::format::Event;

impl<P: RtpPacket> Engine<P> {
    /// Ends a track. Its handles end at once, and its flow when it has sent what it holds.
    pub(crate) fn unbind(&mut self, ssrc: u32) {
        if self.control.take_changed() {
            self.reload(None);
        }
        if let Some((pipeline, flow)) = self.running_route(ssrc) {
            tracing::debug!(ssrc, "flow ends");
            self.record(&Event::Unbind { ssrc });
            self.control.end_flow(ssrc);
            self.pipelines[pipeline].pacer.flows[flow].keeps_stale = true;
            self.finishing.push((ssrc, self.now.map(|now| now + MAX_FLUSH)));
            if self.remove_ended() {
                self.on_flows_changed();
            }
        }
    }

    /// As [`primary_route`](Self::primary_route), unless the track has ended.
    pub(super) fn running_route(&self, ssrc: u32) -> Option<(usize, usize)> {
        self.primary_route(ssrc).filter(|_| self.finishing.iter().all(|it| it.0 != ssrc))
    }

    /// Removes the flows of ended tracks that have sent all, cannot send, or are out of time.
    /// Returns whether there were any. [`on_flows_changed`](Self::on_flows_changed) must then follow.
    pub(super) fn remove_ended(&mut self) -> bool {
        let before = self.finishing.len();
        for (ssrc, until) in std::mem::take(&mut self.finishing) {
            let Some((pipeline, flow)) = self.primary_route(ssrc) else { continue };
            let sender = &self.pipelines[pipeline].pacer.flows[flow];
            if self.now < until && self.now.is_some_and(|now| sender.ready(now).is_some()) {
                self.finishing.push((ssrc, until));
                continue;
            }
            let mut sender = self.pipelines[pipeline].remove(flow);
            sender.abandon(Cause::Ended);
            self.control.held().count_dropped(self.drops.note(ssrc, sender.take_dropped()));
            self.retired.add(sender.track(), sender.numbering());
            // Replacing its tracks must not free a connection from a breaker (RFC 8083, section 4.5).
            if let [last] = &mut self.pipelines[..]
                && last.is_empty()
                && last.breaker.stopped_until.is_some()
            {
                self.tripped = Some(Box::new(std::mem::take(&mut last.breaker)));
            }
            self.place_flows();
        }
        // Without a flow there will be no further tick.
        if self.pipelines.is_empty() {
            self.drops.warn();
            self.set_holding(false);
        }
        self.finishing.len() < before
    }

    /// Adds the flow of a new track. If an ended track with the same primary SSRC is still sending,
    /// the new flow takes over its queue. An ended track that shares any other SSRC stops at once.
    pub(super) fn add_track(&mut self, track: Track, shared: Arc<FlowShared>) {
        let ssrc = track.media.ssrc;
        let sharing: Vec<_> = (track.ssrcs().filter_map(|it| self.route(it)))
            .map(|(pipeline, flow)| self.pipelines[pipeline].pacer.flows[flow].track().media.ssrc)
            .collect();
        for (other, until) in &mut self.finishing {
            until.take_if(|_| *other != ssrc && sharing.contains(other));
        }
        self.remove_ended();
        let replaced = self.primary_route(ssrc);
        if let Some((pipeline, flow)) = replaced {
            self.finishing.retain(|it| it.0 != ssrc);
            let old = &self.pipelines[pipeline].pacer.flows[flow];
            self.retired.add(old.track(), old.numbering());
        }
        let sender = FlowSender::new(track, self.retired.numbering(&track));
        match replaced {
            Some((pipeline, flow)) => self.pipelines[pipeline].replace(flow, shared, sender),
            None => self.pipeline_for_newcomer().add(Some(track), shared, sender),
        }
    }

    /// Whether the application waits in [`Control::flush`](crate::Control::flush).
    pub(super) fn is_flushing(&mut self) -> bool {
        let flushing = self.holding && self.control.held().is_awaited();
        if flushing {
            self.record(&Event::Flushing);
        }
        flushing
    }

    #[inline]
    pub(super) fn set_holding(&mut self, holding: bool) {
        if std::mem::replace(&mut self.holding, holding) != holding {
            self.control.held().set(holding);
        }
    }

    /// Tells the application and the log what has been dropped, and whether any media waits.
    pub(super) fn account_for_media(&mut self, now: Instant) {
        self.collect_drops();
        self.drops.tick(now);
        let mut flows = self.pipelines.iter().flat_map(|pipeline| &pipeline.pacer.flows);
        let holding = flows.any(FlowSender::has_packets);
        self.set_holding(holding);
    }

    /// Sends all that waits at once, since the connection is about to close and cannot wait.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn release_all(&mut self) {
        let Some(now) = self.now else { return };
        self.record(&Event::ReleaseAll);
        let super::feedback::Transport { history, marker, .. } = &mut self.feedback;
        // Not to a peer that has fallen silent.
        for it in self.pipelines.iter_mut().filter(|it| it.condition != Condition::Silent) {
            let mut ledger = super::send::Ledger {
                now,
                history,
                pipeline: it.id,
                deliveries: &mut it.deliveries,
            };
            it.pacer.release_all(&mut ledger, |it, history| self.outbox.push(it, history, marker));
        }
    }

    /// Gives up all that waits, since the connection has closed.
    pub(super) fn abandon_media(&mut self) {
        let flows = self.pipelines.iter_mut().flat_map(|pipeline| &mut pipeline.pacer.flows);
        flows.for_each(|flow| flow.abandon(Cause::Closed));
        self.collect_drops();
        self.drops.warn();
        self.set_holding(false);
    }

    fn collect_drops(&mut self) {
        let flows = self.pipelines.iter_mut().flat_map(|pipeline| &mut pipeline.pacer.flows);
        let dropped = flows.map(|it| self.drops.note(it.track().media.ssrc, it.take_dropped()));
        self.control.held().count_dropped(dropped.sum());
    }
}

/// What the binding for webrtc 0.17 needs, since it has to keep the stack's streams alive itself.
#[cfg(feature = "webrtc-017")]
impl<P: RtpPacket> Engine<P> {
    /// Whether a flow sends with this SSRC, as media or as RTX.
    pub(crate) fn has_stream(&self, ssrc: u32) -> bool {
        self.route(ssrc).is_some()
    }

    /// Whether an ended track still has packets for a peer that has not fallen silent.
    pub(crate) fn is_finishing(&self) -> bool {
        !self.finishing.is_empty() && self.feedback.condition() != Condition::Silent
    }

    /// Notes that a track's first packet has passed the engine by, so its number is taken.
    pub(crate) fn on_bypass(&mut self, ssrc: u32, sequence: u16) {
        if let Some((pipeline, flow)) = self.primary_route(ssrc) {
            self.pipelines[pipeline].pacer.flows[flow].start_at(sequence.wrapping_add(1));
        }
    }
}
