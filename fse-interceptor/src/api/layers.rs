use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fse_core::{Bitrate, DataSize};

use super::bounds::{MAX_LAYERS, MAX_TEMPORAL_LAYERS};
use crate::{Error, Step};

/// Running sums of bytes for each temporal layer, which wrap.
pub(crate) type Counts = [u64; MAX_TEMPORAL_LAYERS];

/// The simulcast or spatial layers of one incoming track. Give clones to every flow that forwards it.
///
/// ```
/// # use fse_interceptor::{Bitrate, DataSize, FlowConfig, Layers};
/// let layers = Layers::new([150, 500, 1500].map(Bitrate::kbps))?;
/// let config = FlowConfig::new().layers(layers.clone());
/// // For each packet from the publisher, however many subscribers there are:
/// layers.count(2, DataSize::bytes(1100));
/// # Ok::<(), fse_interceptor::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Layers(Arc<[Layer]>);

#[derive(Debug, Default)]
struct Layer {
    declared: Option<Bitrate>,
    bytes: [AtomicU64; MAX_TEMPORAL_LAYERS],
}

impl Layers {
    /// One to eight payload rates, in rising order. They hold until better ones are measured.
    pub fn new(rates: impl IntoIterator<Item = Bitrate>) -> Result<Self, Error> {
        let rates: Vec<_> = rates.into_iter().take(MAX_LAYERS + 1).collect();
        for &rate in &rates {
            Error::check_rate("a layer's rate", rate, Bitrate::kbps(1))?;
        }
        if !(1..=MAX_LAYERS).contains(&rates.len()) || !rates.is_sorted_by(|a, b| a < b) {
            let allowed = format!("1 to {MAX_LAYERS} rates in rising order");
            return Err(Error::out_of_range("the list of layers", format!("{rates:?}"), allowed));
        }
        let layer = |rate| Layer { declared: Some(rate), ..Layer::default() };
        Ok(Self(rates.into_iter().map(layer).collect()))
    }

    /// One to eight layers of unknown rates, whose packets must all be counted. A flow forwards the
    /// lowest until it has measured them, which takes half a second.
    pub fn measured(count: usize) -> Result<Self, Error> {
        if !(1..=MAX_LAYERS).contains(&count) {
            return Err(Error::out_of_range(
                "the number of layers",
                count,
                format!("1 to {MAX_LAYERS}"),
            ));
        }
        Ok(Self((0..count).map(|_| Layer::default()).collect()))
    }

    /// Counts the payload of a packet that has come in on a layer. This is one atomic addition.
    ///
    /// With these calls, flows know every layer's true rate, and pass over one that the publisher
    /// has stopped. Without them, each flow measures only the layer that it forwards. A layer
    /// that was not declared is ignored.
    pub fn count(&self, layer: usize, payload: DataSize) {
        self.count_step(Step { layer, temporal: 0 }, payload);
    }

    /// As [`count`](Self::count), for a packet of one of a layer's temporal layers, of which there
    /// may be four. Flows then also choose among those: see [`Flow::step`](crate::Flow::step).
    ///
    /// With SVC, count a packet for each spatial layer that needs it.
    pub fn count_step(&self, step: Step, payload: DataSize) {
        if let Some(layer) = self.0.get(step.layer) {
            layer.bytes[step.temporal.min(MAX_TEMPORAL_LAYERS - 1)]
                .fetch_add(payload.as_bytes(), Ordering::Relaxed);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn declared(&self, layer: usize) -> Option<Bitrate> {
        self.0[layer].declared
    }

    /// Sets the running sums, as a recording has them.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn set_counted(&self, counts: &[Counts]) {
        let sums = self.0.iter().flat_map(|layer| &layer.bytes);
        sums.zip(counts.as_flattened()).for_each(|(sum, &to)| sum.store(to, Ordering::Relaxed));
    }

    pub(crate) fn counted(&self, layer: usize) -> Counts {
        self.0[layer].bytes.each_ref().map(|sum| sum.load(Ordering::Relaxed))
    }
}

/// Layers equal their clones.
impl PartialEq for Layers {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}
