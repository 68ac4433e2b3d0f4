use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use event_listener::Event;
use fse_core::{Bitrate, DataSize};

use super::lock;
use crate::{CaptureClock, FlowConfig, FrameBudget, Step, Suspension};

/// What a flow's handles and the engine share.
#[derive(Debug)]
pub(crate) struct FlowShared {
    pub(crate) id: u64,
    pub(super) ssrc: u32,
    pub(super) config: Mutex<FlowConfig>,
    /// The connection's flag that tells the engine to reload the configuration.
    pub(super) changed: Arc<AtomicBool>,
    allocated: AtomicU64,
    /// The configured limits, so that they hold before the engine has heard of them.
    pub(super) lowest: AtomicU64,
    pub(super) highest: AtomicU64,
    /// The packed step to forward, if its layer is below the count of layers.
    pub(super) step: AtomicUsize,
    pub(super) layers: AtomicUsize,
    /// Zero, or a [`Suspension`].
    pub(super) suspension: AtomicU8,
    pub(crate) clock: Mutex<Option<CaptureClock>>,
    pub(super) key_frame: AtomicBool,
    /// The next frame's budget in bytes, or zero to skip it.
    budget: AtomicU64,
    pub(super) loss_percent: AtomicU8,
    /// For an external flow: the bytes that the engine has yet to hear of, and the round trip in
    /// µs.
    sent: AtomicU64,
    rtt: AtomicU64,
    ended: AtomicBool,
    pub(super) event: Event,
}

impl FlowShared {
    pub(super) fn new(id: u64, ssrc: u32, start_rate: Bitrate, changed: Arc<AtomicBool>) -> Self {
        Self {
            id,
            ssrc,
            config: Mutex::default(),
            changed,
            allocated: start_rate.as_bps().into(),
            lowest: 0.into(),
            highest: u64::MAX.into(),
            step: usize::MAX.into(),
            layers: 0.into(),
            suspension: 0.into(),
            clock: Mutex::default(),
            key_frame: false.into(),
            budget: u64::MAX.into(),
            loss_percent: 0.into(),
            sent: 0.into(),
            rtt: 100_000.into(),
            ended: false.into(),
            event: Event::new(),
        }
    }

    fn limits(&self) -> [Bitrate; 2] {
        [&self.lowest, &self.highest].map(|limit| Bitrate::bps(limit.load(Ordering::Relaxed)))
    }

    pub(super) fn is_limit(&self, target: Bitrate) -> bool {
        self.limits().contains(&target)
    }

    pub(super) fn target(&self) -> Bitrate {
        let [lowest, highest] = self.limits();
        match self.allocated.load(Ordering::Relaxed) {
            0 => Bitrate::ZERO,
            // The engine runs an ended flow for as long as it holds packets.
            _ if self.has_ended() => Bitrate::ZERO,
            allocated => Bitrate::bps(allocated).max(lowest).min(highest),
        }
    }

    pub(crate) fn config(&self) -> FlowConfig {
        lock(&self.config).clone()
    }

    pub(crate) fn publish(&self, target: Bitrate, suspension: Option<Suspension>) {
        self.suspension.store(suspension.map_or(0, |it| it as u8), Ordering::Relaxed);
        if self.allocated.swap(target.as_bps(), Ordering::Relaxed) != target.as_bps() {
            self.event.notify(usize::MAX);
        }
    }

    pub(super) fn budget(&self) -> FrameBudget {
        match self.budget.load(Ordering::Relaxed) {
            _ if self.target() == Bitrate::ZERO => FrameBudget::Skip,
            0 => FrameBudget::Skip,
            bytes => FrameBudget::AtMost(DataSize::bytes(bytes)),
        }
    }

    pub(crate) fn set_step(&self, step: Option<Step>) {
        self.step.store(step.map_or(usize::MAX, Step::pack), Ordering::Relaxed);
    }

    pub(crate) fn set_budget(&self, budget: FrameBudget) {
        let bytes = budget.limit(DataSize::bytes(u64::MAX)).map_or(0, |it| it.as_bytes().max(1));
        self.budget.store(bytes, Ordering::Relaxed);
    }

    /// `loss` is a fraction. Under 0.2% it reads as none, and otherwise it is rounded up.
    pub(crate) fn set_loss(&self, loss: f64) {
        self.loss_percent.store((loss * 100.0 + 0.8).min(100.0) as u8, Ordering::Relaxed);
    }

    pub(crate) fn request_key_frame(&self) {
        self.key_frame.store(true, Ordering::Relaxed);
    }

    pub(super) fn count(&self, payload: DataSize) {
        self.sent.fetch_add(payload.as_bytes().min(u32::MAX.into()), Ordering::Relaxed);
    }

    pub(crate) fn take_sent(&self) -> DataSize {
        DataSize::bytes(self.sent.swap(0, Ordering::Relaxed))
    }

    pub(super) fn rtt(&self) -> Duration {
        Duration::from_micros(self.rtt.load(Ordering::Relaxed))
    }

    pub(crate) fn set_rtt(&self, rtt: Duration) {
        self.rtt.store(rtt.as_micros() as u64, Ordering::Relaxed);
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended.load(Ordering::Acquire)
    }

    /// Ends the flow from the application's side, and tells the engine.
    pub(super) fn withdraw(&self) {
        self.end();
        self.changed.store(true, Ordering::Release);
    }

    pub(super) fn end(&self) {
        self.ended.store(true, Ordering::Release);
        self.event.notify(usize::MAX);
    }
}
