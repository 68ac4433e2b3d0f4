//! One outgoing track with its RTX and FEC streams.

mod ladder;
mod queue;
mod rates;
mod repairs;
mod send;
mod sequence;
mod usage;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, FlowContext, FlowId, Weight};

use super::Track;
use super::lane::Clock;
use crate::api::algorithm::AnyController;
use crate::api::handle::Slot;
use crate::{Algorithm, FlowConfig, FlowState, FlowStats};
use ladder::Ladder;
use queue::Queue;
use repairs::Repairs;
pub(super) use send::{Intake, Ledger, Numbering};
use usage::Usage;

/// After this long without a packet, a flow gives up even its minimum.
const IDLE_AFTER: Duration = Duration::from_secs(2);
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
    /// The highest sequence number and the count of sent packets at the last receiver report.
    last_report: (Option<u32>, u64),
    stalled_reports: u32,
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
            last_report: (None, 0),
            stalled_reports: 0,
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
        } else if self.usage.is_limited() && self.ladder.is_none() {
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

    pub(super) fn weight(&self) -> Weight {
        self.config.weight
    }

    /// Drops what is too old. Returns whether to ask for a key frame now.
    pub(super) fn tick(&mut self, now: Instant) -> bool {
        self.queue.expire(now, self.track.audio);
        // A suspended flow is silent because it was told to be.
        self.last_active = self
            .last_active
            .map(|last| if self.suspended { now } else { last })
            .filter(|&last| now - last < IDLE_AFTER);

        let (dropped, asked) = self.key_frame_asked;
        let ask = self.queue.dropped > dropped
            && !self.track.audio
            && self.target > Bitrate::ZERO
            && asked.is_none_or(|asked| now - asked >= KEY_FRAME_SPACING);
        if ask {
            tracing::debug!(
                ssrc = self.track.media.ssrc,
                packets = self.queue.dropped - dropped,
                "dropped frames"
            );
            self.key_frame_asked = (self.queue.dropped, Some(now));
            self.slot.request_key_frame();
        }
        ask
    }

    /// How many receiver reports in a row have shown no progress, or `None` if there was none to make.
    pub(super) fn on_reception_report(&mut self, highest_sequence: u32) -> Option<u32> {
        let (highest, sent) =
            std::mem::replace(&mut self.last_report, (Some(highest_sequence), self.sent));
        self.stalled_reports = match highest {
            Some(highest) if highest != highest_sequence => 0,
            _ if self.sent == sent => return None,
            Some(_) => self.stalled_reports.saturating_add(1),
            None => 0,
        };
        Some(self.stalled_reports)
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
            dropped_packets: self.queue.dropped,
            dropped_repairs: self.repairs.dropped,
        }
    }
}
