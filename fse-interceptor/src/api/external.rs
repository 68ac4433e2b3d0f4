use std::sync::Arc;

use fse_core::{Bitrate, DataSize, Weight};

use super::shared::FlowShared;
use crate::{Error, Flow, FlowConfig};

/// Two full packets, so that a sender with delayed acknowledgements never stalls.
const MIN_WINDOW: DataSize = DataSize::bytes(2400);

/// A handle to traffic that shares the connection's path but not its pacer, such as a data
/// channel. The application holds it to its share, and reports what it sends.
///
/// Rates and sizes count payload, and about 8% is allowed for headers. The flow ends when the last
/// clone is dropped.
#[derive(Clone, Debug)]
pub struct ExternalFlow {
    flow: Flow,
    registration: Arc<Registration>,
}

#[derive(Debug)]
struct Registration(Arc<FlowShared>);

impl Drop for Registration {
    fn drop(&mut self) {
        self.0.withdraw();
    }
}

impl ExternalFlow {
    pub(super) fn new(shared: Arc<FlowShared>) -> Self {
        Self { flow: Flow::new(shared.clone()), registration: Arc::new(Registration(shared)) }
    }

    /// What names it in the stats: see [`Stats::external_flow`](crate::Stats::external_flow).
    pub fn id(&self) -> u64 {
        self.registration.0.id
    }

    /// Reports bytes as they are sent. This is one atomic addition. If a flow reports well under
    /// its target, the other flows get the rest until it needs it.
    pub fn count(&self, payload: DataSize) {
        self.registration.0.count(payload);
    }

    /// The flow's share as a rate. It is zero while the flow is paused, and after it has ended.
    ///
    /// The path is measured by the feedback on RTP. While neither the connection nor its group sends
    /// any, the target keeps ahead of what the flow sends, and the traffic's own congestion control
    /// is all there is. The stats then say [`Limit::Unmeasured`](crate::Limit::Unmeasured).
    pub fn target(&self) -> Bitrate {
        self.flow.target()
    }

    /// The share as a window: what may be unacknowledged at one time.
    pub fn window(&self) -> DataSize {
        match self.target() {
            Bitrate::ZERO => DataSize::ZERO,
            target => (target * self.registration.0.rtt()).max(MIN_WINDOW),
        }
    }

    /// Waits for a new target, as [`Flow::changed`] does.
    pub async fn changed(&mut self) -> Option<Bitrate> {
        self.flow.changed().await
    }

    /// Whether the connection has closed.
    pub fn has_ended(&self) -> bool {
        self.flow.has_ended()
    }

    /// The present configuration.
    pub fn config(&self) -> FlowConfig {
        self.flow.config()
    }

    /// Replaces the whole configuration. It cannot have layers.
    pub fn configure(&self, config: FlowConfig) -> Result<(), Error> {
        if config.layers.is_some() {
            return Err(Error::ExternalLayers);
        }
        self.flow.configure(config)
    }

    /// Changes the priority or weight.
    pub fn set_priority(&self, priority: impl Into<Weight>) -> Result<(), Error> {
        self.flow.set_priority(priority)
    }
}
