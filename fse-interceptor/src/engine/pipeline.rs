//! The four stages for one set of coupled flows, called in order.
//!
//! A connection has one pipeline, or one for each flow if coupling is off, or one for each DSCP.
//! A flow has the same position in the allocator and in the pacer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use fse_core::unstable::MEASURING_ERROR;
use fse_core::{Bitrate, DataSize, Outcome, Path};

use super::allocate::{Allocator, FlowShare, Inputs, Restraints};
use super::estimate::{Envelope, Estimator, Need};
use super::feedback::{Condition, CongestionBreaker, Deliveries, History, Record};
use super::packet::{RtpPacket, Track};
use super::send::{FlowSender, Intake, Ledger, Pacer, Plan};
use crate::api::mechanism::{Mechanism, Switches};
use crate::api::shared::FlowShared;
use crate::{Builder, FrameBudget, Limit, State};

/// The longest time between allocations while no report comes, give or take a tick.
const REFRESH: Duration = Duration::from_millis(250);
/// A pipeline counts as sending for this long after its last packet.
const LINGER: Duration = Duration::from_secs(2);
/// The stats show congestion once the queuing delay is this many times the target delay.
const CONGESTED_TARGETS: u32 = 3;

/// The stages of one set of coupled flows. The fields that each packet needs come first, to save
/// cache misses.
#[repr(C)]
pub(super) struct Pipeline<P> {
    pub(super) pacer: Pacer<P>,
    pub(super) id: u32,
    pub(super) deliveries: Deliveries,
    pub(super) allocator: Allocator,
    pub(super) estimator: Estimator,
    pub(super) breaker: CongestionBreaker,
    /// Positions of the external flows, and of the slow ones.
    external: Vec<usize>,
    slow: Vec<usize>,
    switches: Switches,
    /// As of the last allocation.
    allocated: Option<Instant>,
    envelope: Envelope,
    exploring: bool,
    pub(super) condition: Condition,
    /// A flow has been told to skip its next frame.
    skipping: bool,
}

impl<P: RtpPacket> Pipeline<P> {
    pub(super) fn new(id: u32, settings: &Builder) -> Self {
        Self {
            pacer: Pacer::default(),
            id,
            deliveries: Deliveries::default(),
            allocator: Allocator::new(settings),
            estimator: Estimator::new(settings.switches),
            breaker: CongestionBreaker::default(),
            external: Vec::new(),
            slow: Vec::new(),
            switches: settings.switches,
            allocated: None,
            envelope: Envelope::default(),
            exploring: false,
            condition: Condition::default(),
            skipping: false,
        }
    }

    /// Adds one packet's result for the next [`round`](Self::round).
    #[inline]
    pub(super) fn note(&mut self, now: Instant, record: &Record, outcome: Outcome) {
        if outcome == Outcome::Lost {
            self.pacer.flows.iter_mut().for_each(|flow| flow.on_lost(now, record));
        }
        self.deliveries.note(record, outcome);
    }

    /// Turns one report's packet results into a new estimate. [`allocate`](Self::allocate) must
    /// follow.
    pub(super) fn round(&mut self, now: Instant, after_silence: bool) {
        let Self { deliveries, estimator, allocator, .. } = self;
        let demand = allocator.demand(deliveries.in_flight());
        let news = deliveries.news();
        // The losses in the first report after an outage say nothing of the link that has come back.
        if after_silence {
            news.retain(|packet| packet.outcome != Outcome::Lost);
        }
        if news.is_empty() {
            return;
        }
        estimator.link.probes.on_progress(self.pacer.progress());
        estimator.observe(now, news, &demand, after_silence);
        let proposed = allocator.propose(&estimator.link.report(now, news));
        let rate = estimator.decide(now, &demand, proposed);
        if rate != proposed {
            allocator.set_estimate(rate);
        }
        news.clear();
        let (window, rtt) = (self.path().window(Duration::from_secs(1)), self.path().rtt());
        let own = window.send_rate * (1.0 - self.allocator.others_share() / rate);
        self.breaker.on_loss(now, window.loss, own, rtt);
    }

    /// Repairs what the feedback shows to be missing. Under congestion that waits for the NACKs,
    /// since a repair that nobody needs would add to the queue.
    pub(super) fn repair_unasked(&mut self, now: Instant, history: &mut History) {
        let allowed = self.condition == Condition::Live
            && !self.envelope.own_queue
            && self.switches.is_on(Mechanism::UnaskedRepairs);
        self.pacer.repair_unasked(now, allowed, history, &self.estimator.link.path);
    }

    /// Divides the estimate among the flows, and sets the pacer to match. `now` is `None` until the
    /// stack has first told the time. The `condition` is the connection's.
    pub(super) fn allocate(
        &mut self,
        now: Option<Instant>,
        condition: Condition,
        fallback_pace: Bitrate,
        dormant: bool,
    ) {
        let stopped = self.breaker.stopped_until.map(|until| Condition::Stopped { until });
        let restraints = Restraints {
            condition: stopped.unwrap_or(condition),
            safe_rate: self.breaker.safe_rate.unwrap_or(Bitrate::MAX),
            fallback_pace,
            video_stopped: self.breaker.has_stopped_video(),
            dormant,
        };
        // After a breaker has stopped it, media restarts at its minimums. Only an estimate from
        // receiver reports has to be lowered for that. With transport feedback it is there already:
        // the silence before a timeout has lowered it, and only minimums trip the congestion breaker.
        if matches!(self.condition, Condition::Stopped { .. }) && condition == Condition::Fallback {
            self.allocator.set_estimate(self.allocator.floors());
        }
        let sending = now.is_some_and(|now| self.is_sending(now));
        let Self { deliveries, estimator, allocator, pacer, .. } = self;
        for (share, sender) in allocator.flows.iter_mut().zip(&mut pacer.flows) {
            share.load = sender.take_load();
        }
        let mut envelope = estimator.envelope(now, &allocator.demand(deliveries.in_flight()));
        let (path, loss) = (&estimator.link.path, estimator.link.loss.pattern());
        let view = now.and_then(|now| estimator.view(now, &envelope));
        let inputs = Inputs { now, envelope: &envelope, path, loss, restraints, view, sending };
        let allocation = allocator.allocate(inputs);
        deliveries.share(allocator.seat().map(|seat| &seat.sent));
        if let Some(portion) = allocator.portion() {
            portion.rescaled.inspect(|&factor| estimator.link.rescale(factor));
            if portion.rescaled.is_some() && portion.others.is_none() {
                deliveries.forget_others();
            }
            if let Some((verdict, now)) = portion.verdict.zip(now) {
                estimator.link.probes.started |= !verdict.starting;
                estimator.link.expire(now, portion.estimate, false);
            }
        }
        pacer.apply(now, allocator.flows.iter().map(|it| it.grant));
        for (share, sender) in allocator.flows.iter().zip(&mut pacer.flows) {
            if sender.take_renewed_request() {
                share.shared.request_key_frame();
            }
        }

        let backlog = pacer.backlog();
        let begun = pacer.last_sent.is_some() || pacer.flows.iter().any(FlowSender::has_packets);
        pacer.set_probe(envelope.probe);
        if let Some((now, need)) = now.zip(allocation.need).filter(|_| begun) {
            let idle = pacer.last_sent.map_or(Duration::MAX, |sent| now - sent);
            // While the congestion window is full, a backlog is due to a slow link and not to a
            // large frame, so it is no reason to probe.
            let blocked = pacer.is_blocked(deliveries.in_flight());
            let backlog = if blocked { DataSize::ZERO } else { backlog };
            estimator.link.probes.on_progress(pacer.progress());
            let in_flight = deliveries.in_flight();
            estimator.consider_probe(now, &Need { idle, backlog, in_flight, ..need });
            envelope.probe = estimator.link.probes.train();
        }

        let condition = restraints.condition;
        let plan = Plan::new(
            &envelope,
            &allocation,
            condition,
            backlog,
            allocator.max_rate,
            self.skipping,
        );
        pacer.set_plan(plan, envelope.probe);
        (self.allocated, self.envelope, self.condition) = (now, envelope, condition);
        self.exploring = allocation.exploring;
        self.slow.clear();
        self.slow
            .extend((0..self.pacer.flows.len()).filter(|&at| self.allocator.flows[at].is_slow()));
        now.into_iter().for_each(|now| self.publish_budgets(now));
    }

    fn publish_budgets(&mut self, now: Instant) {
        self.skipping = false;
        (0..self.pacer.flows.len()).for_each(|position| self.publish_budget(now, position));
    }

    /// Tells a flow's handles how large its next frame may be.
    pub(super) fn publish_budget(&mut self, now: Instant, position: usize) {
        let (share, sender) = (&self.allocator.flows[position], &mut self.pacer.flows[position]);
        let applies = matches!(self.condition, Condition::Live | Condition::Silent)
            && self.estimator.enabled
            && !share.audio
            && self.switches.is_on(Mechanism::FrameBudget);
        // On a full link, frames are sized for the estimate, however fast they may leave.
        let most = match self.allocator.is_application_limited() {
            true => Bitrate::MAX,
            false => self.allocator.estimate() * (1.0 + MEASURING_ERROR),
        };
        let outlook =
            self.estimator.outlook(&self.envelope, self.allocator.estimate()).filter(|_| applies);
        let budget = (outlook.zip(sender.pending(now, self.deliveries.in_flight()))).map_or(
            FrameBudget::UNLIMITED,
            |(outlook, pending)| {
                share.budget(&outlook, pending, most, self.condition == Condition::Silent)
            },
        );
        sender.on_budget(budget, share.target);
        self.skipping |= budget == FrameBudget::Skip;
        self.allocator.flows[position].publish_frame(budget);
    }

    /// Drops stale packets, unless the application is `flushing`, and adds to `key_frames` the
    /// SSRCs that then need one. Returns whether to allocate again.
    pub(super) fn tick(
        &mut self,
        now: Instant,
        feedback_due: bool,
        flushing: bool,
        history: &mut History,
        key_frames: &mut VecDeque<u32>,
    ) -> bool {
        if !feedback_due {
            self.deliveries.write_off();
        }
        let in_flight = self.deliveries.in_flight();
        let measuring = self.condition == Condition::Waiting || self.exploring;
        let (pace, mut outgrown) = ((!measuring).then(|| self.pacer.pace(in_flight)), false);
        for (share, sender) in self.allocator.flows.iter_mut().zip(&mut self.pacer.flows) {
            outgrown |= sender.has_outgrown_plan();
            let ended = share.shared.has_ended();
            sender.keeps_stale = flushing || ended;
            let request = sender.tick(now, pace, history);
            if request.handles && !ended {
                share.shared.request_key_frame();
            }
            if request.pli && !ended {
                let ssrc = sender.track().media.ssrc;
                key_frames.extend((!key_frames.contains(&ssrc)).then_some(ssrc));
            }
            share.load.active = sender.is_active();
        }
        self.repair_unasked(now, history);
        self.publish_budgets(now);
        let has_audio = self.allocator.flows.iter().any(|it| it.audio && it.wants_to_send());
        self.breaker.tick(now, has_audio)
            || outgrown
            || self.pacer.is_blocked(in_flight)
            || self.envelope.dipping != self.estimator.is_dipping(now)
            || self.allocated.is_none_or(|last| now - last >= REFRESH)
    }

    /// Returns the packet, numbered and recorded, if it can leave at once. Otherwise the pacer
    /// queues or drops it, and the error says what kind of packet it was.
    #[inline]
    pub(super) fn write(
        &mut self,
        now: Instant,
        position: usize,
        mut packet: P,
        history: &mut History,
    ) -> Result<P, Intake> {
        self.pacer.flows[position].add_playout_delay(&mut packet);
        let mut ledger =
            Ledger { now, history, pipeline: self.id, deliveries: &mut self.deliveries };
        self.pacer.write(position, packet, &mut ledger, &self.estimator.link.path)
    }

    /// Counts what the external flows have sent. No report covers those bytes, so they count as
    /// delivered with the next RTP packet, which is behind them in the bottleneck's queue. It tells
    /// `noted` each id and size, and returns whether a flow has stopped being idle.
    pub(super) fn count_external(
        &mut self,
        now: Instant,
        mut noted: impl FnMut(u64, DataSize),
    ) -> bool {
        let mut woke = false;
        for &position in &self.external {
            let share = &self.allocator.flows[position];
            let payload = share.shared.take_sent();
            if payload > DataSize::ZERO {
                noted(share.shared.id, payload);
                woke |= self.pacer.flows[position].count(now, payload);
            }
            self.deliveries.on_sent(share.size_on_wire(payload));
        }
        woke
    }

    /// Counts what the other members of its group have sent, as it does external flows' bytes.
    /// Returns that, and whether its portion has changed.
    pub(super) fn count_others(&mut self) -> (DataSize, bool) {
        let stale = self.allocator.seat().is_some_and(|it| {
            it.stale.load(Ordering::Relaxed) && it.stale.swap(false, Ordering::Relaxed)
        });
        (self.deliveries.count_others(), stale)
    }

    /// Adds a flow. One without a track is external.
    pub(super) fn add(
        &mut self,
        track: Option<Track>,
        shared: Arc<FlowShared>,
        mut sender: FlowSender<P>,
    ) {
        self.allocator.add(track, shared);
        let paused = self.allocator.flows.last().is_some_and(|it| it.config.paused);
        sender.set_paused(None, paused);
        self.pacer.flows.push(sender);
        self.on_flows_changed();
    }

    pub(super) fn remove(&mut self, position: usize) -> FlowSender<P> {
        self.allocator.remove(position);
        self.on_flows_changed();
        self.pacer.flows.remove(position)
    }

    /// Puts a new track in the place of one that has ended. It takes over the waiting packets.
    pub(super) fn replace(
        &mut self,
        position: usize,
        shared: Arc<FlowShared>,
        mut sender: FlowSender<P>,
    ) {
        let estimate = self.allocator.estimate();
        sender.take_over(self.remove(position));
        self.add(Some(*sender.track()), shared, sender);
        self.allocator.set_estimate(estimate);
    }

    /// Moves a flow to another pipeline, with its share and its waiting packets.
    pub(super) fn hand_over(&mut self, position: usize, to: &mut Self) {
        self.allocator.hand_over(position, &mut to.allocator);
        to.pacer.flows.push(self.pacer.flows.remove(position));
        self.on_flows_changed();
        to.on_flows_changed();
    }

    /// Applies the application's latest configuration.
    pub(super) fn reload(&mut self) {
        let ended = |flow: &FlowShare| flow.external && flow.shared.has_ended();
        while let Some(position) = self.allocator.flows.iter().position(ended) {
            self.remove(position);
        }
        self.allocator.reload();
        let now = self.pacer.now;
        for (share, sender) in self.allocator.flows.iter().zip(&mut self.pacer.flows) {
            sender.set_paused(now, share.config.paused);
        }
        self.on_flows_changed();
    }

    pub(super) fn forget_path(&mut self) {
        (self.estimator, self.breaker) = (Estimator::new(self.switches), Default::default());
        self.deliveries.forget_path();
        self.allocator.forget_path();
        self.on_flows_changed();
    }

    fn on_flows_changed(&mut self) {
        let flows = &self.allocator.flows;
        self.external = (0..flows.len()).filter(|&position| flows[position].external).collect();
        self.slow.clear();
        self.estimator.enabled = self.allocator.assisted;
    }

    pub(super) fn flows(&self) -> impl Iterator<Item = (&FlowShare, &FlowSender<P>)> {
        self.allocator.flows.iter().zip(&self.pacer.flows)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pacer.flows.is_empty()
    }

    /// Whether it has a track. Only RTP gets feedback.
    pub(super) fn has_rtp(&self) -> bool {
        self.external.len() < self.pacer.flows.len()
    }

    pub(super) fn has_external(&self) -> bool {
        !self.external.is_empty()
    }

    /// Whether a slow flow's frame has come or gone since the last allocation.
    #[inline]
    pub(super) fn slow_frame_is_news(&self) -> bool {
        let is_news = |&at: &usize| {
            let queued = [self.allocator.flows[at].load.queued, self.pacer.flows[at].queued()];
            queued[1] > queued[0] || (queued[1] == DataSize::ZERO && queued[0] > DataSize::ZERO)
        };
        self.slow.iter().any(is_news)
    }

    /// Whether an external flow is sending beside other members' flows.
    pub(super) fn counts_for_others(&self) -> bool {
        let sends = |&position: &usize| self.allocator.flows[position].wants_to_send();
        self.external.iter().any(sends) && self.allocator.others_share() > Bitrate::ZERO
    }

    fn is_sending(&self, now: Instant) -> bool {
        self.pacer.last_sent.is_some_and(|last| now - last < LINGER)
    }

    /// Whether it has sent lately or has something to send, and so needs frequent ticks.
    pub(super) fn is_busy(&self, now: Instant) -> bool {
        self.is_sending(now)
            || self.flows().any(|(share, sender)| {
                sender.has_packets() || (share.external && share.wants_to_send())
            })
    }

    pub(super) fn path(&self) -> &Path {
        &self.estimator.link.path
    }

    /// Whether nothing is urgent, so that the timer may be slow.
    pub(super) fn is_relaxed(&self) -> bool {
        self.pacer.is_relaxed() && !self.skipping && self.estimator.link.loss.pattern().is_none()
    }

    /// The state to show in the stats while transport feedback arrives.
    pub(super) fn state(&self) -> State {
        let path = self.path();
        if self.envelope.congested || path.queuing_delay() > path.target_delay() * CONGESTED_TARGETS
        {
            State::Congested
        } else if self.allocator.is_application_limited() {
            State::ApplicationLimited
        } else if self.envelope.starting {
            State::Starting
        } else {
            State::Steady
        }
    }

    /// Why it is not sending faster: the estimator's reason, unless another stage sets a tighter
    /// limit.
    pub(super) fn limited_by(&self) -> Limit {
        let rate = self.allocator.own_estimate();
        let own = self.envelope.probe.map_or(self.envelope.limited_by, |_| Limit::Probe);
        let capped = self.breaker.safe_rate.is_some_and(|safe| rate >= safe);
        match self.condition {
            Condition::Stopped { .. } => Limit::CircuitBreaker,
            _ if capped || self.breaker.has_stopped_video() => Limit::CircuitBreaker,
            _ if self.allocator.is_unmeasured() => Limit::Unmeasured,
            Condition::Silent => Limit::Silence,
            Condition::Waiting if own != Limit::Probe && self.has_rtp() => Limit::StartRate,
            _ if self.envelope.congested => own,
            _ if self.pacer.is_blocked(self.deliveries.in_flight()) => Limit::Window,
            _ if self.allocator.is_held_by(self.envelope.margin) => Limit::Margin,
            _ if self.allocator.is_application_limited() => Limit::Application,
            _ if rate >= self.allocator.max_rate => Limit::MaxRate,
            Condition::Fallback => Limit::ReceiverReports,
            Condition::Waiting | Condition::Live => own,
        }
    }
}
