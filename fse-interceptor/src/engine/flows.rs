//! The engine's flows: adds and removes them, applies the application's changes, and keeps each in
//! the pipeline of the flows that it is coupled with.

use std::sync::Arc;
use std::time::Instant;

use fse_core::Bitrate;

use super::allocate::FlowShare;
use super::connection::Engine;
use super::feedback::Condition;
use super::packet::{RtpPacket, Track};
use super::pipeline::Pipeline;
use super::recorder::Recorder;
use super::send::{FlowSender, Numbering};
use crate::api::dscp::code_point;
use crate::api::traffic_class::Ecn;
use crate::recording::format::{Event, Negotiated};
use crate::{Dscp, Group};

fn dscp(flow: &FlowShare) -> u8 {
    code_point(flow.audio, flow.weight())
}

impl<P: RtpPacket> Engine<P> {
    /// Adds a track, or updates what was negotiated for it.
    pub(crate) fn bind(&mut self, track: Track) {
        let ssrc = track.media.ssrc;
        if self.control.take_changed() {
            self.reload(None);
        }
        if let Some((pipeline, flow)) = self.running_route(ssrc) {
            self.pipelines[pipeline].pacer.flows[flow].renegotiate(track);
        } else {
            let shared = match self.control.start_flow(ssrc) {
                Ok(shared) => shared,
                Err(error) => {
                    return tracing::warn!(%error, "this track is sent without congestion control");
                }
            };
            tracing::debug!(?track, "flow starts");
            self.add_track(track, shared);
        }
        if let Some(recorder) = &mut self.recorder {
            let flow = recorder.flows(&self.pipelines).into_iter().find(|it| it.ssrc == Some(ssrc));
            flow.into_iter().for_each(|it| recorder.add(&Event::Bind(Negotiated::of(&track), it)));
            if track.needs_copies {
                recorder.add(&Event::NeedsCopies);
            }
            track.playout.into_iter().for_each(|id| recorder.add(&Event::PlayoutDelayId(id)));
        }
        self.on_flows_changed();
    }

    /// Applies what the application has changed through its handles, at the time `now` if one is
    /// known.
    #[cold]
    pub(crate) fn reload(&mut self, now: Option<Instant>) {
        let started = self.follow_recording();
        self.now = now.or(self.now);
        for shared in self.control.external_flows() {
            let mut flows = self.pipelines.iter().flat_map(|pipeline| &pipeline.allocator.flows);
            if !flows.any(|flow| Arc::ptr_eq(&flow.shared, &shared)) {
                let sender = FlowSender::new(Track::default(), Numbering::default());
                self.pipeline_for_newcomer().add(None, shared, sender);
            }
        }
        self.pipelines.iter_mut().for_each(Pipeline::reload);
        let before = std::mem::replace(&mut self.group, self.control.group());
        if let Some(recorder) = &mut self.recorder {
            let after = now.map(|now| recorder.advance(now));
            let flows = recorder.flows(&self.pipelines);
            let grouped = (started || before != self.group).then_some(self.group.is_some());
            recorder.add(&Event::Reload { after, flows, grouped });
        }
        self.on_flows_changed();
        if self.control.take_route_change() {
            self.forget_path();
        }
    }

    /// Starts again as on a new connection, with the same flows and their waiting packets.
    pub(crate) fn forget_path(&mut self) {
        tracing::debug!("the route has changed");
        self.record(&Event::RouteChanged);
        self.pipelines.iter_mut().for_each(Pipeline::forget_path);
        (self.fallback, self.feedback.marker, self.tripped) = Default::default();
        self.now.into_iter().for_each(|now| self.feedback.liveness.on_new_route(now));
        self.on_flows_changed();
    }

    /// Starts or stops recording, as the application has asked. Returns whether it has started.
    pub(crate) fn follow_recording(&mut self) -> bool {
        let sink = self.control.sink();
        if sink.as_ref().map(Arc::as_ptr) == self.recorder.as_ref().map(|it| Arc::as_ptr(&it.sink))
        {
            return false;
        }
        let fresh = self.now.is_none() && self.next_id == 0;
        self.recorder = sink.map(|sink| Box::new(Recorder::new(sink, fresh)));
        self.recorder.is_some()
    }

    pub(super) fn pipeline_for_newcomer(&mut self) -> &mut Pipeline<P> {
        let at = match self.pipelines.is_empty() || !self.settings.coupled {
            true => self.add_pipeline(),
            false => 0,
        };
        &mut self.pipelines[at]
    }

    /// Returns the new pipeline's position.
    fn add_pipeline(&mut self) -> usize {
        // Most connections have one, and it is large.
        self.pipelines.reserve_exact(self.pipelines.len().max(1));
        let mut pipeline = Pipeline::new(self.next_id, &self.settings);
        pipeline.breaker = self.tripped.take().map(|it| *it).unwrap_or_default();
        self.pipelines.push(pipeline);
        self.next_id += 1;
        self.pipelines.len() - 1
    }

    pub(super) fn on_flows_changed(&mut self) {
        self.place_flows();
        self.join_group();
        self.choose_marks();
        self.allocate();
    }

    /// Moves each flow into its pipeline, and routes its SSRCs there.
    pub(super) fn place_flows(&mut self) {
        self.pipelines.retain(|pipeline| !pipeline.is_empty());
        while let Some((from, position, to)) = self.find_misplaced() {
            let to = to.unwrap_or_else(|| self.add_pipeline());
            let Ok([from, to]) = self.pipelines.get_disjoint_mut([from, to]) else { break };
            from.hand_over(position, to);
            self.pipelines.retain(|pipeline| !pipeline.is_empty());
        }
        self.routes.clear();
        for (p, pipeline) in self.pipelines.iter().enumerate() {
            for (f, (_, sender)) in pipeline.flows().enumerate().filter(|(_, it)| !it.0.external) {
                self.routes.extend(sender.track().ssrcs().map(|ssrc| (ssrc, p as u16, f as u16)));
            }
        }
        self.routes.sort_unstable();
    }

    /// A flow that is in the wrong pipeline: the positions of that pipeline, of the flow, and of
    /// the right pipeline if there is one yet. A pipeline is for the code point of its first track.
    pub(super) fn find_misplaced(&self) -> Option<(usize, usize, Option<usize>)> {
        if !self.settings.coupled || self.settings.dscp != Dscp::CoupledByMeasurement {
            return None;
        }
        // Without transport feedback, no packet is marked.
        let marked = self.feedback.condition() != Condition::Fallback;
        let class = |flow: &FlowShare| if marked { dscp(flow) } else { 0 };
        let first_track =
            |it: &Pipeline<P>| it.allocator.flows.iter().find(|it| !it.external).map(class);
        let classes: Vec<_> = self.pipelines.iter().map(first_track).collect();
        let sends = |at: &usize| self.pipelines[*at].allocator.sends_media();
        let home = |flow: &FlowShare, present: usize| match flow.external {
            // It has no feedback of its own, so it stays with a track, and best with one that sends.
            true => {
                let mut homes = [present].into_iter().chain(0..classes.len());
                homes.clone().find(sends).or(homes.find(|&at| classes[at].is_some())).or(Some(0))
            }
            false => classes.iter().position(|&it| it == Some(class(flow))),
        };
        self.pipelines.iter().enumerate().find_map(|(from, pipeline)| {
            let mut homes = pipeline.allocator.flows.iter().map(|it| home(it, from)).enumerate();
            homes.find(|&(_, to)| to != Some(from)).map(|(position, to)| (from, position, to))
        })
    }

    /// Puts the pipelines into the application's group. Without one, the code points' pipelines
    /// form a group of their own.
    fn join_group(&mut self) {
        let parted = self.settings.coupled && self.pipelines.len() > 1;
        self.own_group =
            parted.then(|| self.own_group.take().unwrap_or_else(Group::by_measurement));
        let group =
            self.group.as_ref().filter(|_| self.settings.coupled).or(self.own_group.as_ref());
        self.pipelines.iter_mut().for_each(|pipeline| pipeline.allocator.set_group(group.cloned()));
        self.has_external = group.is_some() || self.pipelines.iter().any(Pipeline::has_external);
    }

    fn choose_marks(&mut self) {
        // A queue marks ECN-capable packets and does not drop them, so each controller must respond.
        let mut flows = self.pipelines.iter().flat_map(|pipeline| &pipeline.allocator.flows);
        let ecn = self.settings.ecn && flows.all(FlowShare::responds_to_ecn);
        // Only the estimator has L4S's response, so it must steer every pipeline.
        let assisted = self.pipelines.iter().all(|it| it.allocator.assisted);
        let l4s = self.settings.l4s && ecn && assisted;
        self.pipelines.iter_mut().for_each(|pipeline| pipeline.estimator.set_l4s(l4s));
        let ect = match ecn {
            _ if l4s => Ecn::Scalable,
            true => Ecn::Classic,
            false => Ecn::NotCapable,
        };
        let marked = self.routes.iter().filter(|_| self.settings.dscp != Dscp::Off);
        let streams = marked.map(|&(ssrc, pipeline, flow)| {
            (ssrc, dscp(&self.pipelines[usize::from(pipeline)].allocator.flows[usize::from(flow)]))
        });
        self.feedback.marker.configure(ect, streams);
    }

    /// Divides the connection's maximum among the code points' pipelines. Each may have its part by
    /// weight, or what the others leave.
    pub(super) fn share_max_rate(&mut self) {
        let weight = |it: &Pipeline<P>| -> f64 {
            it.allocator.flows.iter().map(|flow| flow.weight().get()).sum()
        };
        let weights: f64 = self.pipelines.iter().map(weight).sum();
        let shares: Bitrate = self.pipelines.iter().map(|it| it.allocator.shares()).sum();
        let max = self.settings.max_rate;
        for pipeline in &mut self.pipelines {
            let left = max - (shares - pipeline.allocator.shares());
            pipeline.allocator.max_rate = left.max(max * (weight(pipeline) / weights));
        }
    }
}
