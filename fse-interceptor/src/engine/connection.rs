//! The engine of one connection: routes packets to their flows and runs the timer.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use super::estimate::Fallback;
use super::feedback::{Condition, CongestionBreaker, KEEP_REPORTED, Transport};
use super::packet::RtpPacket;
use super::pipeline::Pipeline;
use super::recorder::Recorder;
use super::send::{DropLog, Intake, Ledger, Outbox, Retired, TIMER_STEP};
use crate::api::bounds::DORMANT_AFTER;
use crate::api::traffic_class::TrafficClass;
use crate::recording::format::{Event, Settings, header};
use crate::{Builder, Control, Dscp, Group};

/// How often the timer fires while other members wait to hear what an external flow has sent.
const COUNTING_TICK: Duration = Duration::from_millis(5);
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
    pub(crate) now: Option<Instant>,
    /// When the application last sent something, or the peer did.
    pub(super) heard: Option<Instant>,
    pub(super) recorder: Option<Box<Recorder>>,
    next_tick: Option<Instant>,
    /// For how long a due tick may wait for a packet to run it, which saves a wake-up.
    tick_slack: Duration,
    /// Sorted by id.
    pub(super) pipelines: Vec<Pipeline<P>>,
    /// Every SSRC in rising order, with the positions of its pipeline and flow.
    pub(super) routes: Vec<(u32, u16, u16)>,
    pub(super) outbox: Outbox<P>,
    /// The SSRCs of the flows that need a key frame.
    key_frames: VecDeque<u32>,
    /// Whether the next tick was scheduled with [`IDLE_TICK`].
    idle: bool,
    /// Whether it has an external flow or a group.
    pub(super) has_external: bool,
    /// Whether the application has been told that media waits in the pacer.
    pub(super) holding: bool,
    pub(super) feedback: Transport,
    pub(super) fallback: Fallback,
    /// The builder's settings. The present group is in `group`.
    pub(super) settings: Builder,
    /// The application's group, and that of the code points' pipelines.
    pub(super) group: Option<Group>,
    pub(super) own_group: Option<Group>,
    #[cfg(feature = "metrics")]
    pub(super) metrics: Option<Box<super::metrics::Metrics>>,
    /// The id of the next pipeline.
    pub(super) next_id: u32,
    /// The primary SSRCs of the ended tracks that still send what they hold, and until when.
    pub(super) finishing: Vec<(u32, Option<Instant>)>,
    pub(super) retired: Retired,
    pub(super) drops: DropLog,
    /// The breaker of the last pipeline, if it went while tripped. The next one takes it over.
    pub(super) tripped: Option<Box<CongestionBreaker>>,
}

impl<P: RtpPacket> Engine<P> {
    pub(crate) fn new(mut settings: Builder) -> Self {
        Self {
            control: Control::new(&settings, header(&Settings::of(&settings))),
            now: None,
            recorder: None,
            next_tick: None,
            tick_slack: Duration::ZERO,
            pipelines: Vec::new(),
            routes: Vec::new(),
            outbox: Outbox::default(),
            key_frames: VecDeque::new(),
            idle: false,
            has_external: false,
            holding: false,
            feedback: Transport::new(settings.ecn),
            fallback: Fallback::default(),
            group: settings.group.take(),
            own_group: None,
            #[cfg(feature = "metrics")]
            metrics: None,
            settings,
            heard: None,
            next_id: 0,
            finishing: Vec::new(),
            retired: Retired::default(),
            drops: DropLog::default(),
            tripped: None,
        }
    }

    pub(crate) fn control(&self) -> Control {
        self.control.clone()
    }

    pub(crate) fn close(&mut self) {
        self.abandon_media();
        self.end_reporting();
        (self.pipelines, self.routes) = Default::default();
        (self.feedback.history, self.outbox) = Default::default();
    }

    #[inline]
    pub(super) fn record(&mut self, event: &Event<'_>) {
        if let Some(recorder) = &mut self.recorder {
            recorder.add(event);
        }
    }

    /// What has been recorded since the last call, for a recording that is run again.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn take_recorded(&mut self) -> Vec<u8> {
        self.recorder.as_mut().map(|it| std::mem::take(&mut it.chunk)).unwrap_or_default()
    }

    /// Takes a packet from the application. One that belongs to no flow bypasses the pacer.
    #[inline]
    pub(crate) fn write(&mut self, now: Instant, packet: P) {
        let now = self.set_time(now);
        if self.recorder.is_some() {
            self.record_write(now, &packet);
        }
        self.heard = Some(now);
        self.catch_up(now);
        let ssrc = packet.ssrc();
        let Some((mut pipeline, mut flow)) = self.route(ssrc) else {
            return self.outbox.push_foreign(packet);
        };
        if std::mem::take(&mut self.idle) {
            self.next_tick = self.next_tick.min(Some(now + BUSY_TICK));
        }
        let ends_frame = packet.marker();
        let Transport { history, marker, .. } = &mut self.feedback;
        match self.pipelines[pipeline].write(now, flow, packet, history) {
            Ok(packet) => self.outbox.push(packet, history, marker),
            Err(intake) => {
                if intake == Intake::Waking {
                    (pipeline, flow) = self.allocate_for(ssrc);
                }
                self.release(now);
                if self.pipelines[pipeline].pacer.flows[flow].has_packets() {
                    self.set_holding(true);
                }
            }
        }
        if ends_frame {
            let sender = &self.pipelines[pipeline].pacer.flows[flow];
            let outgrown = sender.has_packets() && sender.has_outgrown_plan();
            if (outgrown && self.pipelines[pipeline].estimator.enabled)
                || self.pipelines[pipeline].slow_frame_is_news()
            {
                (pipeline, flow) = self.allocate_for(ssrc);
            }
            self.pipelines[pipeline].publish_budget(now, flow);
        }
    }

    /// Allocates, which may move flows, and returns where this one is then.
    fn allocate_for(&mut self, ssrc: u32) -> (usize, usize) {
        self.allocate();
        self.route(ssrc).unwrap_or_default()
    }

    #[inline(never)]
    fn record_write(&mut self, now: Instant, packet: &P) {
        let track =
            self.route(packet.ssrc()).map(|(p, f)| self.pipelines[p].pacer.flows[f].track());
        self.recorder.iter_mut().for_each(|recorder| recorder.on_write(now, packet, track));
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        let now = self.advance(now, Event::Timeout);
        self.release(now);
        if self.pipelines.iter().any(Pipeline::slow_frame_is_news) {
            self.allocate();
        }
    }

    /// When to call `handle_timeout`. It is always later than the last time that the engine was
    /// given.
    #[inline]
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let now = self.now.filter(|_| !self.pipelines.is_empty() || !self.control.is_closed())?;
        let tick = self.next_tick.map(|tick| tick + self.tick_slack);
        let Some(send) = self.pipelines.iter().filter_map(|it| it.pacer.next_send()).min() else {
            return tick;
        };
        tick.into_iter().chain([send.max(now + TIMER_STEP)]).min()
    }

    /// The next packet to send, and its traffic class.
    #[inline]
    pub(crate) fn poll_transmit(&mut self) -> Option<(P, TrafficClass)> {
        self.outbox.pop()
    }

    /// The SSRC of a flow whose stream is broken until its next key frame.
    pub(crate) fn poll_key_frame(&mut self) -> Option<u32> {
        self.key_frames.pop_front()
    }

    /// The sum of the tracks' targets.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn total_target(&self) -> Bitrate {
        let flows = self.pipelines.iter().flat_map(|pipeline| &pipeline.allocator.flows);
        flows.filter(|flow| !flow.external).map(|flow| flow.target).sum()
    }

    /// The clock of a track whose source has restarted.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn clock_since_restart(&self, ssrc: u32) -> Option<crate::CaptureClock> {
        let (pipeline, flow) = self.primary_route(ssrc)?;
        self.pipelines[pipeline].pacer.flows[flow].clock_since_restart()
    }

    pub(super) fn route(&self, ssrc: u32) -> Option<(usize, usize)> {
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

    /// Moves the time on and applies the application's changes. Returns the time to use. The call
    /// is recorded next, and then [`catch_up`](Self::catch_up) must follow.
    #[inline]
    fn set_time(&mut self, now: Instant) -> Instant {
        let now = self.now.map_or(now, |latest| latest.max(now));
        if self.control.take_changed() {
            self.reload(Some(now));
        }
        *self.now.insert(now)
    }

    /// Does what has fallen due.
    #[inline]
    fn catch_up(&mut self, now: Instant) {
        if self.has_external {
            self.count_external(now);
        }
        if self.next_tick.is_none_or(|tick| now >= tick) {
            self.tick(now);
        }
    }

    /// Starts a `call` that brings nothing but the time. Returns the time to use.
    pub(super) fn advance(&mut self, now: Instant, call: fn(u64) -> Event<'static>) -> Instant {
        let now = self.set_time(now);
        if let Some(recorder) = &mut self.recorder {
            recorder.repeat_flows(&self.pipelines);
            let after = recorder.advance(now);
            recorder.add(&call(after));
        }
        self.catch_up(now);
        now
    }

    /// Counts the bytes that pass the pacer by: external flows', and other members'.
    fn count_external(&mut self, now: Instant) {
        let mut note = |flow, size: DataSize| {
            self.heard = Some(now);
            let event = Event::ExternalSent { flow, size: size.as_bytes() };
            self.recorder.iter_mut().for_each(|recorder| recorder.add(&event));
        };
        let mut due = self
            .pipelines
            .iter_mut()
            .fold(false, |woke, it| it.count_external(now, &mut note) | woke);
        for position in 0..self.pipelines.len() {
            let (size, stale) = self.pipelines[position].count_others();
            if stale || size > DataSize::ZERO {
                self.record(&Event::OthersSent {
                    pipeline: position as u16,
                    size: size.as_bytes(),
                    stale,
                });
            }
            due |= stale;
        }
        if due {
            self.allocate();
        }
    }

    /// The place in its group of the pipeline at this position, for a recording that is run again.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn seat(&self, position: usize) -> Option<&crate::group::Seat> {
        self.pipelines.get(position)?.allocator.seat()
    }

    #[inline(never)]
    fn tick(&mut self, now: Instant) {
        if self.remove_ended() {
            self.on_flows_changed();
        }
        let before = self.feedback.condition();
        if self.outbox.take_sent() {
            self.feedback.liveness.on_sent(now);
        }
        let mut flows = self.pipelines.iter().flat_map(|pipeline| &pipeline.pacer.flows);
        let has_feedback =
            self.settings.asks_for_rfc8888() || flows.any(|it| it.track().extension.is_some());
        let path = reference(&self.pipelines).map(Pipeline::path);
        let feedback_due = self.feedback.tick(now, path, has_feedback);
        if let Some(rtt) = path.map(|path| path.rtt()) {
            self.expire_history(now, rtt);
        }
        let (mut stale, flushing) = (self.feedback.condition() != before, self.is_flushing());
        for pipeline in &mut self.pipelines {
            let history = &mut self.feedback.history;
            stale |= pipeline.tick(now, feedback_due, flushing, history, &mut self.key_frames);
        }
        if stale {
            self.allocate();
        }
        self.account_for_media(now);
        self.idle = !self.pipelines.iter().any(|pipeline| pipeline.is_busy(now));
        self.heard.get_or_insert(now);
        if self.is_dormant() {
            self.recorder.iter().for_each(|recorder| recorder.sink.end_stream());
        }
        let period = match self.pipelines.iter().all(Pipeline::is_relaxed) {
            _ if self.idle => IDLE_TICK,
            _ if self.pipelines.iter().any(Pipeline::counts_for_others) => COUNTING_TICK,
            true => RELAXED_TICK,
            false => BUSY_TICK,
        };
        self.next_tick = Some(now + period);
        self.tick_slack = if period == RELAXED_TICK { period / 2 } else { Duration::ZERO };
    }

    /// Whether it may have been dropped without being closed, of which the stack says nothing.
    pub(super) fn is_dormant(&self) -> bool {
        self.now.zip(self.heard).is_some_and(|(now, heard)| now - heard > DORMANT_AFTER)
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
        let Transport { history, marker, .. } = &mut self.feedback;
        for Pipeline { pacer, id, deliveries, .. } in &mut self.pipelines {
            let mut ledger = Ledger { now, history, pipeline: *id, deliveries };
            pacer.release(&mut ledger, |it, history| self.outbox.push(it, history, marker));
        }
    }

    pub(super) fn allocate(&mut self) {
        if self.settings.coupled && self.settings.dscp == Dscp::CoupledByMeasurement {
            if self.find_misplaced().is_some() {
                // Transport feedback has begun or ended. This allocates too.
                return self.on_flows_changed();
            }
            self.share_max_rate();
        }
        let (condition, part) =
            (self.feedback.condition(), 1.0 / self.pipelines.len().max(1) as f64);
        let fallback_pace = self.fallback.pace.map_or(Bitrate::MAX, |pace| pace * part);
        let dormant = self.is_dormant();
        for pipeline in &mut self.pipelines {
            pipeline.allocate(self.now, condition, fallback_pace, dormant);
            let loss = match condition {
                Condition::Fallback => self.fallback.loss,
                _ => pipeline.estimator.link.loss.pattern().map_or(0.0, |loss| loss.rate),
            };
            pipeline.flows().for_each(|(share, _)| share.shared.set_loss(loss));
        }
        self.publish_stats();
    }

    pub(super) fn estimate(&self) -> Bitrate {
        let sum: Bitrate = self.pipelines.iter().map(|it| it.allocator.own_estimate()).sum();
        // Each code point counts what none of them uses.
        if self.own_group.is_some() { sum.min(self.settings.max_rate) } else { sum }
    }
}

/// The pipeline whose path measurements stand for the connection's: the first that sends RTP, since
/// only RTP gets feedback.
pub(super) fn reference<P: RtpPacket>(pipelines: &[Pipeline<P>]) -> Option<&Pipeline<P>> {
    pipelines.iter().find(|pipeline| pipeline.has_rtp()).or(pipelines.first())
}

impl<P> Engine<P> {
    fn end_reporting(&mut self) {
        // The recorder hands over its last chunk when dropped, and closing ends the recording.
        self.recorder = None;
        #[cfg(feature = "metrics")]
        drop(self.metrics.take());
        self.control.close();
    }
}

impl<P> Drop for Engine<P> {
    fn drop(&mut self) {
        self.end_reporting();
    }
}
