use std::sync::Arc;
use std::sync::atomic::Ordering;

use fse_core::{Bitrate, Weight};

use super::lock;
use super::shared::FlowShared;
use crate::{CaptureClock, Error, FlowConfig, FrameBudget, Step, Suspension};

/// A smaller change is not worth reconfiguring an encoder for.
const NOTABLE_CHANGE: f64 = 0.01;

/// A handle to one outgoing track, with its RTX and FEC streams.
///
/// Changes reach the connection with its next packet or timer, within half a second if it is
/// idle. Each clone is told of new targets on its own.
#[derive(Clone, Debug)]
pub struct Flow {
    shared: Arc<FlowShared>,
    told: Option<Bitrate>,
}

/// Two handles are equal if they are of the same flow.
impl PartialEq for Flow {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }
}

impl Eq for Flow {}

impl Flow {
    pub(super) fn new(shared: Arc<FlowShared>) -> Self {
        Self { shared, told: None }
    }

    /// The track's primary SSRC.
    pub fn ssrc(&self) -> u32 {
        self.shared.ssrc
    }

    /// The payload rate that the encoder should produce now. This is a few atomic loads.
    ///
    /// It is zero while the flow is paused or suspended, and after it has ended. Before the
    /// track is negotiated, it is the connection's start rate within the flow's limits.
    pub fn target(&self) -> Bitrate {
        self.shared.target()
    }

    /// How large the next video frame may be, or that it should be skipped. Ask just before
    /// encoding each frame. This is a few atomic loads.
    ///
    /// The target is a mean that an encoder follows over many frames. The budget falls within one
    /// report of a fade, and returns as fast. It is [`Skip`](FrameBudget::Skip) while the target is
    /// zero. It has no limit for audio, without transport feedback, or if no coupled flow has a
    /// controller that accepts assistance.
    pub fn frame_budget(&self) -> FrameBudget {
        self.shared.budget()
    }

    /// Waits until the target differs by 1% from the one last returned, or has reached a limit.
    /// The first call returns at once. Returns `None` once the track or the connection has ended.
    ///
    /// This works on any async runtime, and is safe to cancel.
    pub async fn changed(&mut self) -> Option<Bitrate> {
        loop {
            let listener = self.shared.event.listen();
            if self.has_ended() {
                return None;
            }
            let target = self.target();
            let notable = |told: Bitrate| {
                told != target
                    && (self.shared.is_limit(target)
                        || (target / told - 1.0).abs() >= NOTABLE_CHANGE)
            };
            if self.told.is_none_or(notable) {
                self.told = Some(target);
                return self.told;
            }
            listener.await;
        }
    }

    /// Which of its [`Layers`](crate::Layers) the flow should forward, counting from the lowest.
    /// It is cheap enough to ask for each packet. Switch at that layer's next key frame.
    ///
    /// It is `None` while the flow is paused, suspended or not yet running, and without layers.
    pub fn layer(&self) -> Option<usize> {
        self.step().map(|step| step.layer)
    }

    /// The [`layer`](Self::layer), and how many of its temporal layers to forward. That is all of
    /// them, unless they are [counted](crate::Layers::count_step) apart.
    pub fn step(&self) -> Option<Step> {
        let step = Step::unpack(self.shared.step.load(Ordering::Relaxed));
        (step.layer < self.shared.layers.load(Ordering::Relaxed) && !self.has_ended())
            .then_some(step)
    }

    /// The packet loss to expect, in percent from 0 to 100, as an Opus encoder wants it for its
    /// in-band FEC (`OPUS_SET_PACKET_LOSS_PERC`).
    ///
    /// It is the path's mean over several seconds, without the loss of a full queue, which a lower
    /// target ends. If the peer sends no transport feedback, it is from the last receiver report.
    pub fn loss_percent(&self) -> u8 {
        self.shared.loss_percent.load(Ordering::Relaxed)
    }

    /// Whether the link cannot carry the flow's minimum at present, or a circuit breaker has
    /// tripped.
    pub fn is_suspended(&self) -> bool {
        self.suspension().is_some()
    }

    /// Which of the two it is.
    pub fn suspension(&self) -> Option<Suspension> {
        Suspension::from_repr(self.shared.suspension.load(Ordering::Relaxed))
    }

    /// Makes the track's sender reports follow this clock, by which a receiver keeps sound and
    /// picture in step. Without one, the stack takes each frame to be captured as it is written.
    pub fn set_capture_clock(&self, clock: Option<CaptureClock>) {
        *lock(&self.shared.clock) = clock;
    }

    /// Whether the track or the connection has ended.
    pub fn has_ended(&self) -> bool {
        self.shared.has_ended()
    }

    /// Whether the next frame should be a key frame, because frames were dropped here or the
    /// receiver sent a PLI or FIR. The call clears the request.
    ///
    /// While the target is zero a request is kept, since no key frame could leave.
    pub fn take_key_frame_request(&self) -> bool {
        self.target() > Bitrate::ZERO && self.shared.key_frame.swap(false, Ordering::Relaxed)
    }

    /// The present configuration.
    pub fn config(&self) -> FlowConfig {
        self.shared.config()
    }

    /// Replaces the whole configuration. [`update`](Self::update) changes a part of it.
    pub fn configure(&self, config: FlowConfig) -> Result<(), Error> {
        self.update(|_| config.clone())
    }

    /// Changes the priority or weight.
    pub fn set_priority(&self, priority: impl Into<Weight>) -> Result<(), Error> {
        let weight = priority.into();
        self.update(|config| config.priority(weight))
    }

    /// Changes the minimum and the maximum. [`Bitrate::MAX`] is the [default one](FlowConfig::max()).
    pub fn set_limits(&self, min: Bitrate, max: Bitrate) -> Result<(), Error> {
        self.update(|config| config.min(min).max(max))
    }

    /// Changes what the flow can use at present. [`Bitrate::MAX`] is all that it may.
    pub fn set_desired(&self, desired: Bitrate) -> Result<(), Error> {
        self.update(|config| config.desired(desired))
    }

    /// Changes the [highest step](FlowConfig::highest_step()) that it may forward.
    pub fn set_highest_step(&self, step: Step) -> Result<(), Error> {
        self.update(|config| config.highest_step(step))
    }

    /// Pauses or resumes the flow. While it is paused, its share goes to the others.
    pub fn set_paused(&self, paused: bool) -> Result<(), Error> {
        self.update(|config| config.paused(paused))
    }

    /// Changes some settings, and keeps the others: `flow.update(|it| it.deadline(deadline))`.
    /// If the flow is changed meanwhile, `edit` is called again.
    pub fn update(&self, edit: impl Fn(FlowConfig) -> FlowConfig) -> Result<(), Error> {
        if self.has_ended() {
            return Err(Error::Closed);
        }
        // No lock is held around the caller's code, which may use this handle.
        let (config, mut current) = loop {
            let before = self.config();
            let (config, current) = (edit(before.clone()), lock(&self.shared.config));
            if *current == before {
                break (config, current);
            }
        };
        config.validate()?;
        self.shared.lowest.store(config.bound(Bitrate::bps(1)).as_bps(), Ordering::Relaxed);
        self.shared.highest.store(config.bound(Bitrate::MAX).as_bps(), Ordering::Relaxed);
        let layers = config.layers.as_ref().filter(|_| !config.paused);
        self.shared.layers.store(layers.map_or(0, |layers| layers.len()), Ordering::Relaxed);
        *current = config;
        drop(current);
        self.shared.changed.store(true, Ordering::Release);
        self.shared.event.notify(usize::MAX);
        Ok(())
    }
}
