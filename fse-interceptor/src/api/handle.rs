use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use event_listener::Event;
use fse_core::{Bitrate, DataSize, Weight};

use super::lock;
use crate::{Error, FlowConfig};

/// A smaller change is not worth reconfiguring an encoder for.
const NOTABLE_CHANGE: f64 = 0.01;

/// A handle to one outgoing track, with its RTX and FEC streams.
///
/// Changes reach the connection with its next packet or timer, within half a second if it is
/// idle. Each clone is told of new targets on its own.
#[derive(Clone, Debug)]
pub struct Flow {
    slot: Arc<Slot>,
    told: Option<Bitrate>,
}

impl Flow {
    pub(super) fn new(slot: Arc<Slot>) -> Self {
        Self { slot, told: None }
    }

    /// The track's primary SSRC.
    pub fn ssrc(&self) -> u32 {
        self.slot.ssrc
    }

    /// The payload rate that the encoder should produce now. This is a few atomic loads.
    ///
    /// It is zero while the flow is paused or suspended, and after it has ended. Before the
    /// track is negotiated, it is the connection's start rate within the flow's limits.
    pub fn target(&self) -> Bitrate {
        self.slot.target()
    }

    /// Waits until the target differs by 1% from the one last returned, or has reached a limit.
    /// The first call returns at once. Returns `None` once the track or the connection has ended.
    ///
    /// This works on any async runtime, and is safe to cancel.
    pub async fn changed(&mut self) -> Option<Bitrate> {
        loop {
            let listener = self.slot.event.listen();
            if self.has_ended() {
                return None;
            }
            let target = self.target();
            let notable = |told: Bitrate| {
                told != target
                    && (self.slot.is_limit(target) || (target / told - 1.0).abs() >= NOTABLE_CHANGE)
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
        let layer = self.slot.layer.load(Ordering::Relaxed);
        (layer < self.slot.layers.load(Ordering::Relaxed) && !self.has_ended()).then_some(layer)
    }

    /// Whether the link cannot carry the flow's minimum at present, or a circuit breaker has tripped.
    pub fn is_suspended(&self) -> bool {
        self.slot.suspended.load(Ordering::Relaxed)
    }

    /// Whether the track or the connection has ended.
    pub fn has_ended(&self) -> bool {
        self.slot.has_ended()
    }

    /// Whether the next frame should be a key frame, because frames were dropped here or the
    /// receiver sent a PLI or FIR. The call clears the request.
    pub fn take_key_frame_request(&self) -> bool {
        self.slot.key_frame.swap(false, Ordering::Relaxed)
    }

    /// Replaces the whole configuration.
    pub fn configure(&self, config: FlowConfig) -> Result<(), Error> {
        self.edit(|_| config)
    }

    /// Changes the priority or weight.
    pub fn set_priority(&self, priority: impl Into<Weight>) -> Result<(), Error> {
        let weight = priority.into();
        self.edit(|config| config.priority(weight))
    }

    /// Changes the minimum and the maximum. [`Bitrate::MAX`] is no maximum.
    pub fn set_limits(&self, min: Bitrate, max: Bitrate) -> Result<(), Error> {
        self.edit(|config| config.min(min).max(max))
    }

    /// Changes what the flow can use at present. [`Bitrate::MAX`] is all that it may.
    pub fn set_desired(&self, desired: Bitrate) -> Result<(), Error> {
        self.edit(|config| config.desired(desired))
    }

    /// Pauses or resumes the flow. While it is paused, its share goes to the others.
    pub fn set_paused(&self, paused: bool) -> Result<(), Error> {
        self.edit(|config| config.paused(paused))
    }

    fn edit(&self, edit: impl FnOnce(FlowConfig) -> FlowConfig) -> Result<(), Error> {
        if self.has_ended() {
            return Err(Error::Closed);
        }
        let mut current = lock(&self.slot.config);
        let config = edit(current.clone());
        config.validate()?;
        self.slot.lowest.store(config.bound(Bitrate::bps(1)).as_bps(), Ordering::Relaxed);
        self.slot.highest.store(config.bound(Bitrate::MAX).as_bps(), Ordering::Relaxed);
        let layers = config.layers.as_ref().filter(|_| !config.paused);
        self.slot.layers.store(layers.map_or(0, |layers| layers.len()), Ordering::Relaxed);
        *current = config;
        drop(current);
        self.slot.changed.store(true, Ordering::Release);
        self.slot.event.notify(usize::MAX);
        Ok(())
    }
}

/// What a flow's handles and the engine share.
#[derive(Debug)]
pub(crate) struct Slot {
    ssrc: u32,
    config: Mutex<FlowConfig>,
    /// The connection's flag.
    changed: Arc<AtomicBool>,
    allocated: AtomicU64,
    /// The configured limits, so that they hold before the engine has heard of them.
    lowest: AtomicU64,
    highest: AtomicU64,
    /// The layer to forward, if it is below the count of layers.
    layer: AtomicUsize,
    layers: AtomicUsize,
    suspended: AtomicBool,
    key_frame: AtomicBool,
    /// For an external flow: the bytes that the engine has yet to hear of, and the round trip in µs.
    sent: AtomicU64,
    rtt: AtomicU64,
    ended: AtomicBool,
    event: Event,
}

impl Slot {
    pub(super) fn new(ssrc: u32, start_rate: Bitrate, changed: Arc<AtomicBool>) -> Self {
        Self {
            ssrc,
            config: Mutex::default(),
            changed,
            allocated: start_rate.as_bps().into(),
            lowest: 0.into(),
            highest: u64::MAX.into(),
            layer: usize::MAX.into(),
            layers: 0.into(),
            suspended: false.into(),
            key_frame: false.into(),
            sent: 0.into(),
            rtt: 100_000.into(),
            ended: false.into(),
            event: Event::new(),
        }
    }

    fn limits(&self) -> [Bitrate; 2] {
        [&self.lowest, &self.highest].map(|limit| Bitrate::bps(limit.load(Ordering::Relaxed)))
    }

    fn is_limit(&self, target: Bitrate) -> bool {
        self.limits().contains(&target)
    }

    fn target(&self) -> Bitrate {
        let [lowest, highest] = self.limits();
        match self.allocated.load(Ordering::Relaxed) {
            0 => Bitrate::ZERO,
            allocated => Bitrate::bps(allocated).max(lowest).min(highest),
        }
    }

    pub(crate) fn config(&self) -> FlowConfig {
        lock(&self.config).clone()
    }

    pub(crate) fn publish(&self, target: Bitrate, layer: Option<usize>, suspended: bool) {
        self.layer.store(layer.unwrap_or(usize::MAX), Ordering::Relaxed);
        self.suspended.store(suspended, Ordering::Relaxed);
        if self.allocated.swap(target.as_bps(), Ordering::Relaxed) != target.as_bps() {
            self.event.notify(usize::MAX);
        }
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

    /// The application ends the flow.
    pub(super) fn withdraw(&self) {
        self.end();
        self.changed.store(true, Ordering::Release);
    }

    pub(super) fn end(&self) {
        self.allocated.store(0, Ordering::Relaxed);
        self.ended.store(true, Ordering::Release);
        self.event.notify(usize::MAX);
    }
}
