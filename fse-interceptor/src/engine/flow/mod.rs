//! One outgoing track with its RTX and FEC streams.

mod frames;
mod ladder;
mod queue;
mod rates;
mod reception;
mod renumber;
mod repairs;
mod send;
mod usage;
mod written;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, FlowContext, FlowId, Weight};

use super::Track;
use super::history::{History, KEEP_REPORTED};
use super::lane::Clock;
use crate::api::algorithm::AnyController;
use crate::api::handle::Slot;
use crate::{Algorithm, FlowConfig, FlowState, FlowStats};
use frames::Frames;
use ladder::Ladder;
use queue::Queue;
pub(super) use rates::Grant;
use reception::{Counts, Reception, Reports};
use repairs::Repairs;
pub(super) use send::{Intake, Ledger, Numbering};
use usage::Usage;

/// After this long without a packet, or two of its intervals between frames, a flow gives up even its minimum.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// A loss that is reported later than this is not worth repairing.
const TOO_LATE: Duration = Duration::from_secs(2);
const KEY_FRAME_SPACING: Duration = Duration::from_millis(500);

#[repr(C)]
pub(super) struct Flow<P> {
    pub(super) track: Track,
    pub(super) scheduled: bool,
    /// As in `config`.
    paused: bool,
    suspended: bool,
    /// It has no packets here, and its track means nothing.
    pub(super) external: bool,
    /// Holds the flow to its share.
    pub(super) clock: Clock,
    /// `None` while the flow is idle.
    last_active: Option<Instant>,
    sent: u64,
    queue: Queue<P>,
    streams: send::Streams,
    repairs: Repairs<P>,
    usage: Usage,
    frames: Frames,
    config: FlowConfig,

    pub(super) id: FlowId,
    pub(super) slot: Arc<Slot>,
    pub(super) algorithm: Algorithm,
    pub(super) controller: Box<dyn AnyController>,
    pub(super) context: FlowContext,
    pub(super) cc_r: Bitrate,
    pub(super) fse_r: Bitrate,
    pub(super) target: Bitrate,
    /// With simulcast: the layers, and the most that it may spend on them, on the wire.
    ladder: Option<Box<Ladder>>,
    pub(super) layer_budget: Bitrate,
    /// The count of dropped packets at the last request for a key frame, and its time.
    key_frame_asked: (u64, Option<Instant>),
    /// A packet sent since that request was found to be lost when it was too late to repair it.
    lost_for_good: bool,
    /// When a loss was reported late, and when that packet was sent. It needs time to be repaired.
    late_loss: Option<(Instant, Instant)>,
    /// Late or FEC packets that were dropped because the stream had been renumbered.
    unplaced: u64,
    /// Whether its queue never emptied between the last two allocations.
    backlogged: bool,
    /// Its largest recent frame as of the last allocation.
    planned_peak: DataSize,
    reports: Reports,
}

impl<P> Flow<P> {
    pub(super) fn new(
        id: FlowId,
        track: Option<Track>,
        slot: Arc<Slot>,
        default: &Algorithm,
    ) -> Self {
        let (external, track) = (track.is_none(), track.unwrap_or_default());
        let config = slot.config();
        let algorithm = config.algorithm.clone().unwrap_or_else(|| default.clone());
        Self {
            id,
            track,
            external,
            slot,
            ladder: config.layers.clone().map(Ladder::new).map(Box::new),
            layer_budget: Bitrate::ZERO,
            paused: config.paused,
            config,
            controller: algorithm.controller(),
            algorithm,
            context: FlowContext::default(),
            cc_r: Bitrate::ZERO,
            fse_r: Bitrate::ZERO,
            target: Bitrate::ZERO,
            clock: Clock::default(),
            scheduled: false,
            suspended: false,
            last_active: None,
            usage: Usage::new(track.audio),
            queue: Queue::new(),
            repairs: Repairs::new(),
            streams: send::Streams::default(),
            key_frame_asked: (0, None),
            frames: Frames::default(),
            lost_for_good: false,
            late_loss: None,
            unplaced: 0,
            backlogged: false,
            planned_peak: DataSize::ZERO,
            reports: Reports::default(),
            sent: 0,
        }
    }

    /// Takes over what the application has configured.
    pub(super) fn reload(&mut self, now: Option<Instant>, default: &Algorithm) {
        let config = self.slot.config();
        let algorithm = config.algorithm.as_ref().unwrap_or(default);
        if *algorithm != self.algorithm {
            (self.controller, self.algorithm) = (algorithm.controller(), algorithm.clone());
        }
        if config.paused {
            self.queue.flush(false);
            self.repairs.clear();
        } else if self.paused {
            self.last_active = now;
            self.usage.restart();
        }
        match &mut self.ladder {
            _ if config == self.config => {}
            Some(ladder) if config.layers == self.config.layers => ladder.forgive(),
            ladder => *ladder = config.layers.clone().map(Ladder::new).map(Box::new),
        }
        (self.paused, self.config) = (config.paused, config);
    }

    pub(super) fn state(&self) -> FlowState {
        if self.paused {
            FlowState::Paused
        } else if self.suspended {
            FlowState::Suspended
        } else if self.last_active.is_none() {
            FlowState::Idle
        } else if self.usage.is_limited() && !self.backlogged && self.ladder.is_none() {
            FlowState::ApplicationLimited
        } else {
            FlowState::Active
        }
    }

    /// What an external flow has sent since the last call, on the wire, and whether that woke it.
    pub(super) fn take_external(&mut self, now: Instant) -> (DataSize, bool) {
        let payload = self.slot.take_sent();
        let woke = payload > DataSize::ZERO && self.wake(now);
        self.usage.on_offered(payload);
        (self.usage.size_on_wire(payload), woke)
    }

    /// Returns whether the flow was idle.
    fn wake(&mut self, now: Instant) -> bool {
        let woke = self.last_active.replace(now).is_none();
        if woke {
            self.usage.restart();
        }
        woke
    }

    pub(super) fn wants_to_send(&self) -> bool {
        !matches!(self.state(), FlowState::Idle | FlowState::Paused)
    }

    pub(super) fn is_layered(&self) -> bool {
        self.ladder.is_some()
    }

    fn layer(&self) -> Option<usize> {
        self.ladder.as_ref()?.current().filter(|_| !self.suspended)
    }

    pub(super) fn queued(&self) -> DataSize {
        self.queue.size()
    }

    pub(super) fn largest_frame(&self) -> DataSize {
        self.frames.peak()
    }

    pub(super) fn weight(&self) -> Weight {
        self.config.weight
    }

    /// Whether its frames have outgrown what the last allocation allowed for.
    pub(super) fn has_outgrown_plan(&self) -> bool {
        self.frames.peak() > self.planned_peak * 1.5
    }

    /// When the oldest packet was written that the receiver may have first missed after `time`.
    pub(super) fn repairable_from(&self, time: Instant) -> Option<Instant> {
        let late = self.late_loss.filter(|&(reported, _)| reported > time).map(|(_, sent)| sent);
        let oldest = self.frames.newest_at(time).into_iter().chain(late).min();
        oldest.filter(|_| !self.track.audio && !self.paused)
    }

    /// Drops what is too old to leave at the lane's `pace`. Returns whether to ask for a key frame.
    pub(super) fn tick(&mut self, now: Instant, pace: Option<Bitrate>) -> bool {
        if self.frames.tick(now) {
            // One burst should not keep its memory for the rest of the call.
            self.queue.shrink();
            self.repairs.shrink();
        }
        if self.track.audio {
            self.queue.expire_audio(now);
        } else {
            // Without a pace the path is still being measured, and may carry all of it.
            let own = self.clock.rate();
            let unknown = if own == Bitrate::ZERO { own } else { Bitrate::MAX };
            let pace = pace.map_or(unknown, |pace| pace.min(own));
            self.queue.expire_video(now, pace, self.frames.peak());
        }
        let idle_after = IDLE_AFTER.max(self.frames.interval() * 2);
        // A suspended flow is silent because it was told to be.
        self.last_active = self
            .last_active
            .map(|last| if self.suspended || !self.queue.is_empty() { now } else { last })
            .filter(|&last| now - last < idle_after);

        let (dropped, asked) = self.key_frame_asked;
        let ask = (self.queue.dropped > dropped || self.lost_for_good)
            && !self.track.audio
            && self.target > Bitrate::ZERO
            && asked.is_none_or(|asked| now - asked >= KEY_FRAME_SPACING);
        if ask {
            tracing::debug!(
                ssrc = self.track.media.ssrc,
                dropped = self.queue.dropped - dropped,
                "asking for a key frame"
            );
            (self.key_frame_asked, self.lost_for_good) = ((self.queue.dropped, Some(now)), false);
            self.repairs.clear();
            self.slot.request_key_frame();
        }
        ask
    }

    /// Feedback has told of a lost packet. After an outage, a browser would wait seconds for its
    /// repair before it asked for a key frame.
    pub(super) fn on_lost(&mut self, now: Instant, sent: Instant) {
        let Some(then) = now.checked_sub(TOO_LATE) else { return };
        if self.frames.newest_at(then).is_some_and(|newest| sent < newest.min(then)) {
            self.lost_for_good |= self.key_frame_asked.1 <= Some(sent);
        } else if now - sent > KEEP_REPORTED / 2
            && self.late_loss.is_none_or(|(reported, _)| now - reported > KEEP_REPORTED / 2)
        {
            self.late_loss = Some((now, sent));
        }
    }

    /// The history is about to forget the packets that were sent before `time`.
    pub(super) fn give_up_repairs(&mut self, time: Instant, history: &History) {
        self.lost_for_good |= self.repairs.give_up(time, history);
    }

    pub(super) fn on_reception_report(&mut self, highest: u32, loss: f64) -> Option<Reception> {
        let counts = Counts { sent: self.sent, holes: self.streams.numbers.holes };
        self.reports.read(highest, loss, counts)
    }

    pub(super) fn stats(&self, now: Option<Instant>) -> FlowStats {
        FlowStats {
            ssrc: self.track.media.ssrc,
            state: self.state(),
            weight: self.config.weight,
            calculated: self.cc_r,
            share: self.fse_r,
            target: self.target,
            layer: self.layer(),
            queued: self.queue.size(),
            pacer_delay: now
                .zip(self.queue.oldest())
                .map_or(Duration::ZERO, |(now, oldest)| now - oldest),
            sent_packets: self.sent,
            sent_repairs: self.repairs.sent,
            dropped_packets: self.queue.dropped + self.unplaced,
            dropped_repairs: self.repairs.dropped,
        }
    }
}
