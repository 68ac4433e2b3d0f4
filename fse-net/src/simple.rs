//! An example of a controller of your own, which needs only `fse-core`. Pass it to the
//! interceptor as `Algorithm::new(Simple::default())`.

use std::time::Duration;

use fse_core::{Bitrate, Controller, FlowContext, Report};

/// The relative increase per second while the queue is under its target.
const GROWTH: f64 = 0.1;
/// Lighter loss may be random, and is left to the transport.
const HEAVY_LOSS: f64 = 0.15;
const WINDOW: Duration = Duration::from_millis(500);

/// Raises the rate until a queue forms, then sends a little less than the path delivers.
#[derive(Clone, Debug)]
pub(crate) struct Simple {
    rate: Bitrate,
}

impl Default for Simple {
    fn default() -> Self {
        Self { rate: Bitrate::kbps(300) }
    }
}

impl Controller for Simple {
    type Observer = ();

    fn observer(&self) {}

    fn update(&mut self, _: &(), report: &Report<'_>, flow: &FlowContext) -> Bitrate {
        let (path, window) = (report.path, report.path.window(WINDOW));
        // The path's figures cover all of its flows, so take this flow's part.
        // What is lost at random has still passed the bottleneck.
        let delivered =
            window.delivery_rate * (flow.fraction / (1.0 - window.loss.min(HEAVY_LOSS)));
        let excess = path.queuing_delay().saturating_sub(path.target_delay());
        if !excess.is_zero() || window.loss > HEAVY_LOSS {
            // Leave room to drain the excess, slowly enough to see the effect in time.
            let room = excess.div_duration_f64(WINDOW + path.response_time()).min(0.5);
            self.rate = self.rate.min(delivered * (1.0 - room));
        } else if self.rate < delivered * 1.5 {
            // Only a rate that is being used may grow.
            self.rate += self.rate * (GROWTH * path.feedback_interval().as_secs_f64());
        }
        self.rate = self.rate.min(flow.max).max(flow.min);
        self.rate
    }

    fn rate(&self) -> Bitrate {
        self.rate
    }

    fn set_rate(&mut self, rate: Bitrate) {
        self.rate = rate;
    }

    /// Lets the transport probe for capacity and drain long queues.
    fn accepts_assistance(&self) -> bool {
        true
    }
}
