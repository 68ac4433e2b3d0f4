use std::any::{Any, type_name};
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use fse_core::{Bitrate, Controller, DataSize, FlowContext, Observer, Report, Shaping};
use gcc_adapter::Gcc;
use nada_cc::Nada;

/// The congestion controller that a flow runs. Flows with different ones share a connection.
///
/// Flows that use clones of one `Algorithm` also share its per-packet work.
#[derive(Clone)]
pub struct Algorithm(Arc<dyn AnyController>);

macro_rules! built_in {
    ($controller:expr) => {{
        static SHARED: LazyLock<Algorithm> = LazyLock::new(|| Algorithm::new($controller));
        SHARED.clone()
    }};
}

impl Algorithm {
    /// NADA in its tuned profile, the default.
    pub fn nada() -> Self {
        built_in!(Nada::default())
    }

    /// GCC in its tuned profile.
    pub fn gcc() -> Self {
        built_in!(Gcc::default())
    }

    /// NADA exactly as in RFC 8698.
    pub fn nada_rfc8698() -> Self {
        built_in!(Nada::rfc8698())
    }

    /// GCC exactly as in draft-ietf-rmcat-gcc-02.
    pub fn gcc_draft02() -> Self {
        built_in!(Gcc::draft02())
    }

    /// Any controller: NADA or GCC with other parameters, or your own.
    pub fn new(controller: impl Controller) -> Self {
        Self(Arc::new(controller))
    }

    pub(crate) fn controller(&self) -> Box<dyn AnyController> {
        self.0.boxed_clone()
    }

    pub(crate) fn observer(&self) -> Box<dyn AnyObserver> {
        self.0.boxed_observer()
    }
}

impl Default for Algorithm {
    fn default() -> Self {
        Self::nada()
    }
}

/// An algorithm equals its clones.
impl PartialEq for Algorithm {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.name())
    }
}

pub(crate) trait AnyObserver: Observer + Any {}

impl<O: Observer> AnyObserver for O {}

/// [`Controller`] without its associated type.
pub(crate) trait AnyController: Send + Sync {
    fn name(&self) -> &'static str;
    fn boxed_clone(&self) -> Box<dyn AnyController>;
    fn boxed_observer(&self) -> Box<dyn AnyObserver>;
    fn calculate(
        &mut self,
        observer: &dyn AnyObserver,
        report: &Report<'_>,
        flow: &FlowContext,
    ) -> Bitrate;
    fn write_back(&mut self, rate: Bitrate);
    fn shaping(&self, queued: DataSize, flow: &FlowContext) -> Shaping;
    fn limits(&self, flow: &FlowContext) -> RangeInclusive<Bitrate>;
    fn assisted(&self) -> bool;
    fn responds_to_marks(&self) -> bool;
}

impl<C: Controller> AnyController for C {
    fn name(&self) -> &'static str {
        type_name::<C>()
    }

    fn boxed_clone(&self) -> Box<dyn AnyController> {
        Box::new(self.clone())
    }

    fn boxed_observer(&self) -> Box<dyn AnyObserver> {
        Box::new(self.observer())
    }

    fn calculate(
        &mut self,
        observer: &dyn AnyObserver,
        report: &Report<'_>,
        flow: &FlowContext,
    ) -> Bitrate {
        match (observer as &dyn Any).downcast_ref() {
            Some(observer) => self.update(observer, report, flow),
            None => self.rate(),
        }
    }

    fn write_back(&mut self, rate: Bitrate) {
        self.set_rate(rate);
    }

    fn shaping(&self, queued: DataSize, flow: &FlowContext) -> Shaping {
        self.shape(queued, flow)
    }

    fn limits(&self, flow: &FlowContext) -> RangeInclusive<Bitrate> {
        self.rate_limits(flow)
    }

    fn assisted(&self) -> bool {
        self.accepts_assistance()
    }

    fn responds_to_marks(&self) -> bool {
        self.responds_to_ecn()
    }
}
