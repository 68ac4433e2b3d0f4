use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use fse_core::Bitrate;

use super::handle::Slot;
use super::lock;
use crate::{Error, Flow, FlowConfig, State, Stats};

/// The most flows on one connection, configured or bound.
pub(crate) const MAX_FLOWS: usize = 1024;

/// The application's side of one connection's congestion control. Clones share it.
#[derive(Clone, Debug)]
pub struct Control(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    /// `None` once the connection has closed.
    slots: Mutex<Option<BTreeMap<u32, Arc<Slot>>>>,
    /// All that the engine reads per packet.
    changed: Arc<AtomicBool>,
    stats: Mutex<Stats>,
    start_rate: Bitrate,
}

impl Control {
    /// Configures the outgoing track with this primary SSRC, and returns a handle to it.
    ///
    /// The track may be added before or after. A second call replaces the configuration, and
    /// dropping the handle leaves it in place.
    pub fn flow(&self, ssrc: u32, config: FlowConfig) -> Result<Flow, Error> {
        config.validate()?;
        let flow = Flow::new(self.slot(ssrc)?);
        flow.configure(config)?;
        Ok(flow)
    }

    /// A snapshot of the connection and its flows.
    pub fn stats(&self) -> Stats {
        lock(&self.0.stats).clone()
    }

    pub(crate) fn new(start_rate: Bitrate) -> Self {
        Self(Arc::new(Shared {
            slots: Mutex::new(Some(BTreeMap::new())),
            changed: Arc::default(),
            stats: Mutex::new(Stats { estimate: start_rate, ..Stats::default() }),
            start_rate,
        }))
    }

    pub(crate) fn slot(&self, ssrc: u32) -> Result<Arc<Slot>, Error> {
        let mut slots = lock(&self.0.slots);
        let slots = slots.as_mut().ok_or(Error::Ended(ssrc))?;
        if slots.len() >= MAX_FLOWS && !slots.contains_key(&ssrc) {
            return Err(Error::TooManyFlows { ssrc, limit: MAX_FLOWS });
        }
        let new = || Arc::new(Slot::new(ssrc, self.0.start_rate, self.0.changed.clone()));
        Ok(slots.entry(ssrc).or_insert_with(new).clone())
    }

    /// Whether any flow's configuration has changed since the last call.
    pub(crate) fn take_changed(&self) -> bool {
        self.0.changed.load(Ordering::Relaxed) && self.0.changed.swap(false, Ordering::Acquire)
    }

    /// Skipped while the application is reading: the engine never waits for it.
    pub(crate) fn publish(&self, write: impl FnOnce(&mut Stats)) {
        if let Ok(mut stats) = self.0.stats.try_lock() {
            write(&mut stats);
        }
    }

    pub(crate) fn end_flow(&self, ssrc: u32) {
        let slot = lock(&self.0.slots).as_mut().and_then(|slots| slots.remove(&ssrc));
        if let Some(slot) = slot {
            slot.end();
        }
    }

    pub(crate) fn close(&self) {
        let slots = lock(&self.0.slots).take();
        slots.iter().flat_map(BTreeMap::values).for_each(|slot| slot.end());
        let mut stats = lock(&self.0.stats);
        (stats.state, stats.flows) = (State::Closed, Vec::new());
    }
}
