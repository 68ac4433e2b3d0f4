//! One flow's controller, and the limits that it has of its own.

use fse_core::{Bitrate, FlowContext, Report};

use crate::Algorithm;
use crate::api::algorithm::{AnyController, AnyObserver};

/// Rates are on the wire.
pub(super) struct Steering {
    pub(super) algorithm: Algorithm,
    pub(super) controller: Box<dyn AnyController>,
    pub(super) context: FlowContext,
    /// CC_R, or zero while the flow has no share.
    cc_r: Bitrate,
    /// A maximum that the controller does not state, but keeps to.
    ceiling: Option<Bitrate>,
    /// What was last written back.
    rate: Bitrate,
}

impl Steering {
    pub(super) fn new(algorithm: &Algorithm) -> Self {
        let (context, cc_r, ceiling, rate) = Default::default();
        Self {
            algorithm: algorithm.clone(),
            controller: algorithm.controller(),
            context,
            cc_r,
            ceiling,
            rate,
        }
    }

    /// Writes a share back, as far as the flow's limits and the controller's go.
    pub(super) fn write_back(&mut self, share: Bitrate, all: Bitrate, limits: (Bitrate, Bitrate)) {
        self.rate = share.min(self.narrow(limits).1);
        self.context = FlowContext::new((self.rate / all).min(1.0), limits.0, limits.1);
        if share > Bitrate::ZERO {
            // Or else its minimum would pass for an increase, on every report.
            self.rate = self.rate.max(*self.controller.limits(&self.context).start());
        }
        self.controller.write_back(self.rate);
    }

    /// Has the controller calculate CC_R. Returns `share`, changed in the same ratio.
    pub(super) fn calculate(
        &mut self,
        observer: &dyn AnyObserver,
        report: &Report<'_>,
        share: Bitrate,
    ) -> Bitrate {
        let cc_r = match self.rate {
            Bitrate::ZERO => Bitrate::ZERO,
            _ => self.controller.calculate(observer, report, &self.context),
        };
        // A cut for congestion is seldom the same twice. A limit also holds from a higher rate, and lasts.
        let repeats = std::mem::replace(&mut self.cc_r, cc_r) == cc_r && cc_r < self.rate;
        self.ceiling = repeats.then_some(cc_r).into_iter().chain(self.ceiling).find(|&ceiling| {
            let mut twin = self.controller.boxed_clone();
            twin.write_back(self.rate.max(ceiling) * 2.0);
            twin.calculate(observer, report, &self.context) <= ceiling
        });
        if share == self.rate { cc_r } else { share * (cc_r / self.rate) }
    }

    /// The flow's minimum and maximum, within the controller's.
    pub(super) fn narrow(&self, (min, max): (Bitrate, Bitrate)) -> (Bitrate, Bitrate) {
        let own = self.controller.limits(&FlowContext::new(self.context.fraction, min, max));
        let most = own.end().min(&self.ceiling.unwrap_or(max)).min(&max).max(&min).to_owned();
        (min.max(*own.start()).min(most), most)
    }
}
