//! One transport's congestion control, sans-IO: packets and time go in, paced packets come out.

mod breaker;
mod ecn;
mod fallback;
mod feedback;
mod flow;
mod governor;
mod group;
mod heavy_loss;
mod history;
mod index;
mod lane;
mod liveness;
mod outbox;
mod packet;
mod rtcp;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fse_core::Bitrate;

use crate::api::control::MAX_FLOWS;
use crate::{Builder, Control, Feedback, State};
pub(crate) use ecn::Echo;
use ecn::Marking;
use fallback::Fallback;
pub(crate) use feedback::{Format, Status};
use flow::{Flow, Intake, Numbering};
pub(crate) use group::Exchange;
use history::{History, KEEP_REPORTED};
pub(crate) use lane::Clock;
use lane::{Lane, Restraints};
use liveness::{Condition, Liveness, Setup};
use outbox::Outbox;
pub(crate) use packet::{RtpPacket, Stream, Track};

const BUSY_TICK: Duration = Duration::from_millis(25);
/// While the path has room to spare, nothing is urgent.
const RELAXED_TICK: Duration = Duration::from_millis(100);
/// A handle cannot wake the stack's driver, so an idle connection looks for changes this often.
const IDLE_TICK: Duration = Duration::from_millis(500);
/// One or two packets without an answer may simply have been lost.
const UNANSWERED_PACKETS: usize = 3;

/// With many connections, cache misses are most of a packet's cost. So the fields that each packet
/// needs come first, here and in [`Lane`] and [`Flow`].
#[repr(C)]
pub(crate) struct Engine<P> {
    control: Control,
    /// The latest time seen. A stack's timestamps can run backwards.
    now: Option<Instant>,
    next_tick: Option<Instant>,
    /// One, or one per flow when coupling is off. Sorted by id.
    lanes: Vec<Lane<P>>,
    /// Every SSRC in rising order, with the positions of its lane and flow.
    routes: Vec<(u32, u16, u16)>,
    outbox: Outbox<P>,
    key_frames: VecDeque<u32>,
    /// The next tick is a slow one.
    idle: bool,
    has_external: bool,
    history: History,

    settings: Builder,
    next_lane: u32,
    /// Of the flows that ended last, by primary SSRC.
    retired: VecDeque<(u32, Numbering)>,
    reader: feedback::Reader,
    liveness: Liveness,
    fallback: Fallback,
    /// How many more TWCC statuses the present datagram may bring.
    statuses_left: usize,
    reports: u64,
    malformed_reports: u64,
}

impl<P: RtpPacket> Engine<P> {
    pub(crate) fn new(settings: Builder) -> Self {
        Self {
            control: Control::new(&settings),
            reader: feedback::Reader::new(settings.ecn.then_some(Format::Rfc8888)),
            settings,
            lanes: Vec::new(),
            next_lane: 0,
            routes: Vec::new(),
            retired: VecDeque::new(),
            history: History::default(),
            liveness: Liveness::default(),
            fallback: Fallback::default(),
            now: None,
            next_tick: None,
            idle: false,
            has_external: false,
            outbox: Outbox::new(),
            key_frames: VecDeque::new(),
            statuses_left: 0,
            reports: 0,
            malformed_reports: 0,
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
        if let Some(flow) = self.primary(ssrc) {
            flow.track = track;
        } else {
            let slot = match self.control.start_flow(ssrc) {
                Ok(slot) => slot,
                Err(error) => {
                    return tracing::warn!(%error, "this track is sent without congestion control");
                }
            };
            tracing::debug!(?track, "flow starts");
            let retired = self
                .retired
                .iter()
                .rfind(|&&(old, _)| old == ssrc)
                .map(|&(_, numbering)| numbering);
            self.lane_for_newcomer().add(Some(track), slot, retired);
        }
        self.on_flows_changed();
    }

    fn lane_for_newcomer(&mut self) -> &mut Lane<P> {
        if self.lanes.is_empty() || !self.settings.coupled {
            let mut lane = Lane::new(self.next_lane, &self.settings);
            lane.set_group(self.control.group().filter(|_| self.settings.coupled));
            self.lanes.push(lane);
            self.next_lane += 1;
        }
        let last = self.lanes.len() - 1;
        &mut self.lanes[last]
    }

    pub(crate) fn unbind(&mut self, ssrc: u32) {
        let Some((lane, flow)) = self.primary_route(ssrc) else { return };
        tracing::debug!(ssrc, "flow ends");
        if self.retired.len() == MAX_FLOWS {
            self.retired.pop_front();
        }
        self.retired.push_back((ssrc, self.lanes[lane].flows[flow].numbering()));
        self.lanes[lane].remove(flow);
        self.lanes.retain(|lane| !lane.flows.is_empty());
        self.control.end_flow(ssrc);
        self.on_flows_changed();
    }

    pub(crate) fn close(&mut self) {
        self.control.close();
        (self.lanes, self.routes, self.history) = Default::default();
        self.outbox = Outbox::new();
    }

    fn on_flows_changed(&mut self) {
        self.routes.clear();
        for (l, lane) in self.lanes.iter().enumerate() {
            for (f, flow) in lane.flows.iter().enumerate().filter(|(_, flow)| !flow.external) {
                self.routes.extend(flow.track.ssrcs().map(|ssrc| (ssrc, l as u16, f as u16)));
            }
        }
        self.routes.sort_unstable();
        self.has_external =
            self.lanes.iter().flat_map(|lane| &lane.flows).any(|flow| flow.external);
        self.allocate();
    }

    /// Queues a packet. One that belongs to no flow is ready at once.
    #[inline]
    pub(crate) fn write(&mut self, now: Instant, mut packet: P) {
        let now = self.advance(now);
        let Some((lane, flow)) = self.route(packet.ssrc()) else {
            return self.outbox.push_foreign(packet);
        };
        if std::mem::take(&mut self.idle) {
            self.next_tick = self.next_tick.min(Some(now + BUSY_TICK));
        }
        match self.lanes[lane].try_send(now, flow, &mut packet, &mut self.history) {
            Ok(()) => self.outbox.push(packet, &mut self.history),
            Err(intake) => {
                self.lanes[lane].hold(now, flow, packet, intake, &mut self.history);
                if intake == Intake::Waking {
                    self.allocate();
                }
                self.release(now);
            }
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        let now = self.advance(now);
        self.release(now);
    }

    /// Always later than the last time that the engine was given.
    #[inline]
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let now = self.now.filter(|_| !self.lanes.is_empty())?;
        let Some(send) = self.lanes.iter().filter_map(Lane::next_send).min() else {
            return self.next_tick;
        };
        self.next_tick.into_iter().chain([send.max(now + lane::TIMER_STEP)]).min()
    }

    /// A packet, and whether to mark it as ECN-capable.
    #[inline]
    pub(crate) fn poll_transmit(&mut self) -> Option<(P, bool)> {
        self.outbox.pop()
    }

    /// The SSRC of a flow that has dropped frames and needs a key frame.
    pub(crate) fn poll_key_frame(&mut self) -> Option<u32> {
        self.key_frames.pop_front()
    }

    /// The latest time that the engine was given.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn now(&self) -> Option<Instant> {
        self.now
    }

    /// The sum of the flows' targets.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn total_target(&self) -> Bitrate {
        self.lanes
            .iter()
            .flat_map(|lane| &lane.flows)
            .filter(|flow| !flow.external)
            .map(|flow| flow.target)
            .sum()
    }

    fn route(&self, ssrc: u32) -> Option<(usize, usize)> {
        let at = self.routes.binary_search_by_key(&ssrc, |&(ssrc, ..)| ssrc).ok()?;
        let (_, lane, flow) = self.routes[at];
        Some((lane.into(), flow.into()))
    }

    fn primary_route(&self, ssrc: u32) -> Option<(usize, usize)> {
        self.route(ssrc)
            .filter(|&(lane, flow)| self.lanes[lane].flows[flow].track.media.ssrc == ssrc)
    }

    fn primary(&mut self, ssrc: u32) -> Option<&mut Flow<P>> {
        self.primary_route(ssrc).map(|(lane, flow)| &mut self.lanes[lane].flows[flow])
    }

    /// Moves the clock, and does what has fallen due.
    #[inline]
    fn advance(&mut self, now: Instant) -> Instant {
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
        if self.lanes.iter_mut().fold(false, |woke, lane| lane.count_external(now) | woke) {
            self.allocate();
        }
    }

    #[cold]
    fn reload(&mut self) {
        for slot in self.control.external_slots() {
            if !self
                .lanes
                .iter()
                .flat_map(|lane| &lane.flows)
                .any(|flow| Arc::ptr_eq(&flow.slot, &slot))
            {
                self.lane_for_newcomer().add(None, slot, None);
            }
        }
        for lane in &mut self.lanes {
            lane.reload();
            lane.set_group(self.control.group().filter(|_| self.settings.coupled));
        }
        self.lanes.retain(|lane| !lane.flows.is_empty());
        self.on_flows_changed();
    }

    #[inline(never)]
    fn tick(&mut self, now: Instant) {
        let before = self.restraints();
        if self.outbox.take_sent() {
            self.liveness.on_sent(now);
        }
        // Until the first report, it may yet be RFC 8888, which needs no transport numbers.
        let all_tracked = self.reader.format() != Some(Format::Twcc);
        let mut unanswered =
            self.history.unanswered().filter(|record| all_tracked || record.numbered);
        let oldest = unanswered.next().map(|record| record.sent);
        let overdue = oldest.filter(|_| unanswered.nth(UNANSWERED_PACKETS - 2).is_some());
        drop(unanswered);
        if let Some(lane) = Lane::reference(&self.lanes) {
            let flows = || self.lanes.iter().flat_map(|lane| &lane.flows);
            let setup = Setup {
                has_feedback: self.settings.asks_for_rfc8888()
                    || flows().any(|flow| flow.track.extension.is_some()),
                has_audio: flows().any(|flow| flow.track.audio && flow.wants_to_send()),
            };
            self.liveness.check(now, overdue, &lane.path, setup);
            let repairable = now.checked_sub(KEEP_REPORTED + lane.path.rtt()).map(|time| {
                flows().filter_map(|flow| flow.repairable_from(time)).fold(time, Instant::min)
            });
            for flow in self.lanes.iter_mut().flat_map(|lane| &mut lane.flows) {
                repairable.into_iter().for_each(|time| flow.give_up_repairs(time, &self.history));
            }
            self.history.expire(now, repairable);
        }
        let live = self.liveness.condition() == Condition::Live;
        self.outbox.marking.tick(now, self.settings.ecn && all_tracked && live);
        let mut stale = self.restraints() != before;
        for lane in &mut self.lanes {
            stale |= lane.tick(now, oldest.is_some(), &mut self.key_frames);
        }
        if stale {
            self.allocate();
        }
        self.idle = !self.lanes.iter().any(|lane| lane.is_busy(now));
        let period = match self.lanes.iter().all(Lane::is_relaxed) {
            _ if self.idle => IDLE_TICK,
            true => RELAXED_TICK,
            false => BUSY_TICK,
        };
        self.next_tick = Some(now + period);
    }

    fn release(&mut self, now: Instant) {
        for lane in &mut self.lanes {
            lane.release(now, &mut self.history, |packet, history| {
                self.outbox.push(packet, history)
            });
        }
    }

    /// For each lane.
    fn restraints(&self) -> Restraints {
        let part = |rate: Option<Bitrate>| {
            rate.map_or(Bitrate::MAX, |rate| rate * (1.0 / self.lanes.len().max(1) as f64))
        };
        Restraints {
            condition: self.liveness.condition(),
            safe_rate: part(self.liveness.congestion.safe_rate()),
            fallback_pace: part(self.fallback.pace),
            video_stopped: self.liveness.congestion.has_stopped_video(),
        }
    }

    fn allocate(&mut self) {
        let restraints = self.restraints();
        for lane in &mut self.lanes {
            lane.allocate(self.now, restraints);
        }
        self.publish_stats();
    }

    fn estimate(&self) -> Bitrate {
        self.lanes.iter().map(Lane::estimate).sum()
    }

    fn publish_stats(&self) {
        let (condition, first) = (self.liveness.condition(), Lane::reference(&self.lanes));
        let state = match condition {
            Condition::Waiting => State::Starting,
            Condition::Live => first.map_or(State::ApplicationLimited, Lane::state),
            Condition::Silent | Condition::Fallback => State::NoFeedback,
            Condition::Stopped { .. } => State::Stopped,
        };
        self.control.publish(|stats| {
            if stats.state != state {
                tracing::debug!(from = ?stats.state, to = ?state, estimate = %self.estimate(), "state changes");
            }
            let path = first.map(|lane| &lane.path).filter(|_| self.reports > 0);
            stats.state = state;
            stats.estimate = self.estimate();
            stats.rtt = path.map(|path| path.rtt());
            stats.queuing_delay = path.map_or(Duration::ZERO, |path| path.queuing_delay());
            stats.loss = match first {
                Some(lane) if path.is_some() && condition != Condition::Fallback => lane.loss(),
                _ => self.fallback.loss,
            };
            (stats.reports, stats.malformed_reports) = (self.reports, self.malformed_reports);
            stats.feedback = self.reader.format().map(|format| match format {
                Format::Twcc => Feedback::Twcc,
                Format::Rfc8888 => Feedback::Rfc8888,
            });
            stats.padding = self.lanes.iter().map(|lane| lane.padding).sum();
            (stats.ecn, stats.group) = (self.outbox.marking == Marking::On, first.and_then(Lane::group_stats));
            stats.flows.clear();
            stats.external_flows.clear();
            for flow in self.lanes.iter().flat_map(|lane| &lane.flows) {
                let list = if flow.external { &mut stats.external_flows } else { &mut stats.flows };
                list.push(flow.stats(self.now));
            }
        });
    }
}

impl<P> Drop for Engine<P> {
    fn drop(&mut self) {
        self.control.close();
    }
}
