//! The engine of one connection: routes packets to their flows, runs the timer, and publishes the
//! stats.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fse_core::Bitrate;

use super::allocate::Restraints;
use super::estimate::Fallback;
use super::feedback::{Condition, Format, History, KEEP_REPORTED, Marking, Setup, Transport};
use super::packet::{RtpPacket, Track};
use super::pipeline::Pipeline;
use super::send::{Intake, Numbering, Outbox, TIMER_STEP};
use crate::api::bounds::MAX_FLOWS;
use crate::{Builder, Control, Feedback, Limit, State};

/// How often the timer fires while packets are leaving.
const BUSY_TICK: Duration = Duration::from_millis(25);
/// How often the timer fires while the path has capacity to spare, so that nothing is urgent.
const RELAXED_TICK: Duration = Duration::from_millis(100);
/// How often the timer fires on an idle connection. A handle cannot wake the stack, so the engine
/// must poll for changes.
const IDLE_TICK: Duration = Duration::from_millis(500);

/// One connection's congestion control, which a binding drives.
///
/// With many connections, cache misses are most of a packet's cost. So the fields that each packet
/// needs come first.
#[repr(C)]
pub(crate) struct Engine<P> {
    pub(super) control: Control,
    /// The latest time seen. A stack's timestamps can run backwards.
    now: Option<Instant>,
    next_tick: Option<Instant>,
    /// For how long a due tick may wait for a packet to run it, which saves a wake-up.
    tick_slack: Duration,
    /// Sorted by id.
    pub(super) pipelines: Vec<Pipeline<P>>,
    /// Every SSRC in rising order, with the positions of its pipeline and flow.
    routes: Vec<(u32, u16, u16)>,
    outbox: Outbox<P>,
    /// The SSRCs of the flows that need a key frame.
    key_frames: VecDeque<u32>,
    /// Whether the next tick was scheduled with [`IDLE_TICK`].
    idle: bool,
    has_external: bool,
    pub(super) feedback: Transport,
    pub(super) fallback: Fallback,
    settings: Builder,
    next_id: u32,
    /// The next sequence numbers of recently ended flows, by primary SSRC, in case an SSRC returns.
    retired: VecDeque<(u32, Numbering)>,
}

impl<P: RtpPacket> Engine<P> {
    pub(crate) fn new(settings: Builder) -> Self {
        Self {
            control: Control::new(&settings),
            now: None,
            next_tick: None,
            tick_slack: Duration::ZERO,
            pipelines: Vec::new(),
            routes: Vec::new(),
            outbox: Outbox::new(),
            key_frames: VecDeque::new(),
            idle: false,
            has_external: false,
            feedback: Transport::new(settings.ecn),
            fallback: Fallback::default(),
            settings,
            next_id: 0,
            retired: VecDeque::new(),
        }
    }

    pub(crate) fn control(&self) -> Control {
        self.control.clone()
    }

    /// Adds a track, or updates what was negotiated for it.
    pub(crate) fn bind(&mut self, track: Track) {
        let ssrc = track.media.ssrc;
        if self.control.take_changed() {
            self.reload();
        }
        if let Some((pipeline, flow)) = self.primary_route(ssrc) {
            self.pipelines[pipeline].pacer.flows[flow].renegotiate(track);
        } else {
            let shared = match self.control.start_flow(ssrc) {
                Ok(shared) => shared,
                Err(error) => {
                    return tracing::warn!(%error, "this track is sent without congestion control");
                }
            };
            tracing::debug!(?track, "flow starts");
            let retired = self.retired.iter().rfind(|&&(old, _)| old == ssrc);
            let numbering = retired.map(|&(_, numbering)| numbering).unwrap_or_default();
            self.pipeline_for_newcomer().add(Some(track), shared, numbering);
        }
        self.on_flows_changed();
    }

    fn pipeline_for_newcomer(&mut self) -> &mut Pipeline<P> {
        if self.pipelines.is_empty() || !self.settings.coupled {
            let mut pipeline = Pipeline::new(self.next_id, &self.settings);
            pipeline.allocator.set_group(self.control.group().filter(|_| self.settings.coupled));
            // Most connections have one, and it is large.
            self.pipelines.reserve_exact(self.pipelines.len().max(1));
            self.pipelines.push(pipeline);
            self.next_id += 1;
        }
        let last = self.pipelines.len() - 1;
        &mut self.pipelines[last]
    }

    pub(crate) fn unbind(&mut self, ssrc: u32) {
        let Some((pipeline, flow)) = self.primary_route(ssrc) else { return };
        tracing::debug!(ssrc, "flow ends");
        if self.retired.len() == MAX_FLOWS {
            self.retired.pop_front();
        }
        self.retired.push_back((ssrc, self.pipelines[pipeline].remove(flow)));
        self.control.end_flow(ssrc);
        self.on_flows_changed();
    }

    pub(crate) fn close(&mut self) {
        self.control.close();
        (self.pipelines, self.routes) = Default::default();
        (self.feedback.history, self.outbox) = (History::default(), Outbox::new());
    }

    fn on_flows_changed(&mut self) {
        self.pipelines.retain(|pipeline| !pipeline.is_empty());
        self.routes.clear();
        for (p, pipeline) in self.pipelines.iter().enumerate() {
            for (f, (_, sender)) in pipeline.flows().enumerate().filter(|(_, it)| !it.0.external) {
                self.routes.extend(sender.track().ssrcs().map(|ssrc| (ssrc, p as u16, f as u16)));
            }
        }
        self.routes.sort_unstable();
        self.has_external = self.pipelines.iter().any(Pipeline::has_external);
        self.allocate();
    }

    /// Takes a packet from the application. One that belongs to no flow bypasses the pacer.
    #[inline]
    pub(crate) fn write(&mut self, now: Instant, packet: P) {
        let now = self.advance(now);
        let Some((pipeline, flow)) = self.route(packet.ssrc()) else {
            return self.outbox.push_foreign(packet);
        };
        if std::mem::take(&mut self.idle) {
            self.next_tick = self.next_tick.min(Some(now + BUSY_TICK));
        }
        let ends_frame = packet.marker();
        let Transport { history, marking, .. } = &mut self.feedback;
        match self.pipelines[pipeline].write(now, flow, packet, history) {
            Ok(packet) => self.outbox.push(packet, history, marking),
            Err(intake) => {
                if intake == Intake::Waking {
                    self.allocate();
                }
                self.release(now);
            }
        }
        if ends_frame {
            self.pipelines[pipeline].publish_budget(now, flow);
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        let now = self.advance(now);
        self.release(now);
    }

    /// When to call `handle_timeout`. It is always later than the last time that the engine was
    /// given.
    #[inline]
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let now = self.now.filter(|_| !self.pipelines.is_empty())?;
        let tick = self.next_tick.map(|tick| tick + self.tick_slack);
        let Some(send) = self.pipelines.iter().filter_map(|it| it.pacer.next_send()).min() else {
            return tick;
        };
        tick.into_iter().chain([send.max(now + TIMER_STEP)]).min()
    }

    /// The next packet to send, and whether to mark it as ECN-capable.
    #[inline]
    pub(crate) fn poll_transmit(&mut self) -> Option<(P, bool)> {
        self.outbox.pop()
    }

    /// The SSRC of a flow whose stream is broken until its next key frame.
    pub(crate) fn poll_key_frame(&mut self) -> Option<u32> {
        self.key_frames.pop_front()
    }

    /// The latest time that the engine was given.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn now(&self) -> Option<Instant> {
        self.now
    }

    /// The sum of the tracks' targets.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn total_target(&self) -> Bitrate {
        let flows = self.pipelines.iter().flat_map(|pipeline| &pipeline.allocator.flows);
        flows.filter(|flow| !flow.external).map(|flow| flow.target()).sum()
    }

    fn route(&self, ssrc: u32) -> Option<(usize, usize)> {
        let at = self.routes.binary_search_by_key(&ssrc, |&(ssrc, ..)| ssrc).ok()?;
        let (_, pipeline, flow) = self.routes[at];
        Some((pipeline.into(), flow.into()))
    }

    /// The positions of the pipeline and flow whose media, not RTX or FEC, has this SSRC.
    pub(super) fn primary_route(&self, ssrc: u32) -> Option<(usize, usize)> {
        self.route(ssrc).filter(|&(pipeline, flow)| {
            self.pipelines[pipeline].pacer.flows[flow].track().media.ssrc == ssrc
        })
    }

    /// Moves the time on, and does what has fallen due. Returns the time to use.
    #[inline]
    pub(super) fn advance(&mut self, now: Instant) -> Instant {
        let now = self.now.map_or(now, |latest| latest.max(now));
        self.now = Some(now);
        if self.control.take_changed() {
            self.reload();
        }
        if self.has_external {
            self.count_external(now);
        }
        if self.next_tick.is_none_or(|tick| now >= tick) {
            self.tick(now);
        }
        now
    }

    fn count_external(&mut self, now: Instant) {
        if self.pipelines.iter_mut().fold(false, |woke, it| it.count_external(now) | woke) {
            self.allocate();
        }
    }

    /// Applies what the application has changed through its handles.
    #[cold]
    fn reload(&mut self) {
        for shared in self.control.external_flows() {
            let mut flows = self.pipelines.iter().flat_map(|pipeline| &pipeline.allocator.flows);
            if !flows.any(|flow| Arc::ptr_eq(&flow.shared, &shared)) {
                self.pipeline_for_newcomer().add(None, shared, Numbering::default());
            }
        }
        for pipeline in &mut self.pipelines {
            pipeline.reload();
            pipeline.allocator.set_group(self.control.group().filter(|_| self.settings.coupled));
        }
        self.on_flows_changed();
    }

    #[inline(never)]
    fn tick(&mut self, now: Instant) {
        let before = self.restraints();
        if self.outbox.take_sent() {
            self.feedback.liveness.on_sent(now);
        }
        let flows = || self.pipelines.iter().flat_map(Pipeline::flows);
        let setup = Setup {
            has_feedback: self.settings.asks_for_rfc8888()
                || flows().any(|(_, sender)| sender.track().extension.is_some()),
            has_audio: flows().any(|(share, _)| share.audio && share.wants_to_send()),
        };
        let path = reference(&self.pipelines).map(Pipeline::path);
        let feedback_due = self.feedback.tick(now, path, setup);
        if let Some(rtt) = path.map(|path| path.rtt()) {
            self.expire_history(now, rtt);
        }
        let mut stale = self.restraints() != before;
        for pipeline in &mut self.pipelines {
            stale |=
                pipeline.tick(now, feedback_due, &mut self.feedback.history, &mut self.key_frames);
        }
        if stale {
            self.allocate();
        }
        self.idle = !self.pipelines.iter().any(|pipeline| pipeline.is_busy(now));
        let period = match self.pipelines.iter().all(Pipeline::is_relaxed) {
            _ if self.idle => IDLE_TICK,
            true => RELAXED_TICK,
            false => BUSY_TICK,
        };
        self.next_tick = Some(now + period);
        self.tick_slack = if period == RELAXED_TICK { period / 2 } else { Duration::ZERO };
    }

    /// Removes from the history the packets that are too old to retransmit.
    fn expire_history(&mut self, now: Instant, rtt: Duration) {
        let repairable = now.checked_sub(KEEP_REPORTED + rtt).map(|time| {
            let flows = self.pipelines.iter().flat_map(|pipeline| &pipeline.pacer.flows);
            flows.filter_map(|flow| flow.repairable_from(time)).fold(time, Instant::min)
        });
        let history = &mut self.feedback.history;
        for flow in self.pipelines.iter_mut().flat_map(|pipeline| &mut pipeline.pacer.flows) {
            repairable.into_iter().for_each(|time| flow.give_up_repairs(time, history));
        }
        history.expire(now, repairable);
    }

    pub(super) fn release(&mut self, now: Instant) {
        let Transport { history, marking, .. } = &mut self.feedback;
        for pipeline in &mut self.pipelines {
            pipeline.release(now, history, |packet, history| {
                self.outbox.push(packet, history, marking)
            });
        }
    }

    /// The limits that the feedback stage puts on each pipeline. Rates are split evenly among them.
    fn restraints(&self) -> Restraints {
        let part = |rate: Option<Bitrate>| {
            rate.map_or(Bitrate::MAX, |rate| rate * (1.0 / self.pipelines.len().max(1) as f64))
        };
        let breaker = &self.feedback.liveness.congestion;
        Restraints {
            condition: self.feedback.condition(),
            safe_rate: part(breaker.safe_rate()),
            fallback_pace: part(self.fallback.pace),
            video_stopped: breaker.has_stopped_video(),
        }
    }

    pub(super) fn allocate(&mut self) {
        let restraints = self.restraints();
        for pipeline in &mut self.pipelines {
            pipeline.allocate(self.now, restraints);
            let loss = match restraints.condition {
                Condition::Fallback => self.fallback.loss,
                _ => pipeline.expected_loss(),
            };
            pipeline.flows().for_each(|(share, _)| share.shared.set_loss(loss));
        }
        self.publish_stats();
    }

    pub(super) fn estimate(&self) -> Bitrate {
        self.pipelines.iter().map(|pipeline| pipeline.allocator.estimate()).sum()
    }

    fn publish_stats(&self) {
        let (condition, first) = (self.feedback.condition(), reference(&self.pipelines));
        let state = match condition {
            Condition::Waiting => State::Starting,
            Condition::Live => first.map_or(State::ApplicationLimited, Pipeline::state),
            Condition::Silent | Condition::Fallback => State::NoFeedback,
            Condition::Stopped { .. } => State::Stopped,
        };
        let limited_by = first.map_or(Limit::Application, |it| it.limited_by(self.restraints()));
        self.control.publish(|stats| {
            let estimate = self.estimate();
            if (stats.state, stats.limited_by) != (state, limited_by) {
                tracing::debug!(from = ?stats.state, to = ?state, %limited_by, %estimate, "state changes");
            }
            (stats.state, stats.limited_by, stats.estimate) = (state, limited_by, estimate);
            (stats.reports, stats.malformed_reports) = self.feedback.counts();
            let measured = first.filter(|_| stats.reports > 0);
            stats.rtt = measured.map(|it| it.path().rtt());
            stats.queuing_delay = measured.map_or(Duration::ZERO, |it| it.path().queuing_delay());
            stats.loss = match measured {
                Some(pipeline) if condition != Condition::Fallback => pipeline.loss(),
                _ => self.fallback.loss,
            };
            stats.feedback = self.feedback.format().map(|format| match format {
                Format::Twcc => Feedback::Twcc,
                Format::Rfc8888 => Feedback::Rfc8888,
            });
            stats.padding = self.pipelines.iter().map(|pipeline| pipeline.pacer.padding()).sum();
            stats.ecn = self.feedback.marking == Marking::On;
            stats.group = first.and_then(|pipeline| pipeline.allocator.portion()?.stats);
            stats.flows.clear();
            stats.external_flows.clear();
            for (flow, external) in self.pipelines.iter().flat_map(|it| it.flow_stats(self.now)) {
                if external { &mut stats.external_flows } else { &mut stats.flows }.push(flow);
            }
        });
    }
}

/// The pipeline whose path measurements stand for the connection's: the first that sends RTP, since
/// only RTP gets feedback.
pub(super) fn reference<P: RtpPacket>(pipelines: &[Pipeline<P>]) -> Option<&Pipeline<P>> {
    pipelines.iter().find(|pipeline| pipeline.has_rtp()).or(pipelines.first())
}

impl<P> Drop for Engine<P> {
    fn drop(&mut self) {
        self.control.close();
    }
}
