use std::ops::RangeInclusive;

use crate::{Bitrate, DataSize, Report};

/// One flow's congestion controller, in a form that can be coupled.
///
/// For each report, a transport runs one [`Observer`], calls [`update`](Self::update) on every
/// flow, passes the results through its [`FlowGroup`](crate::FlowGroup), and writes each share
/// back with [`set_rate`](Self::set_rate). A new flow gets a clone of a fresh controller.
pub trait Controller: Clone + Send + Sync + 'static {
    /// The per-packet work, which all flows on a path share. Use `()` if the signals in
    /// [`Report::path`] are enough.
    type Observer: Observer;

    /// Starts observing a path.
    fn observer(&self) -> Self::Observer;

    /// Computes the flow's next rate, CC_R, after `observer` has seen `report`.
    fn update(
        &mut self,
        observer: &Self::Observer,
        report: &Report<'_>,
        flow: &FlowContext,
    ) -> Bitrate;

    /// The rate that the next update starts from.
    fn rate(&self) -> Bitrate;

    /// Replaces that rate with the flow's share, FSE_R.
    fn set_rate(&mut self, rate: Bitrate);

    /// The rates for the encoder and the pacer while `queued` bytes wait to be sent.
    fn shape(&self, queued: DataSize, flow: &FlowContext) -> Shaping {
        let _ = (queued, flow);
        Shaping::new(self.rate(), self.rate())
    }

    /// The rates that it keeps to, if it has limits besides the flow's. The transport gives the flow
    /// no share outside them, so what it cannot take goes to the others (RFC 8699, section 5.2).
    fn rate_limits(&self, flow: &FlowContext) -> RangeInclusive<Bitrate> {
        flow.min..=flow.max
    }

    /// Whether the transport may also move the rate between updates: up after a probe, or down
    /// to drain a queue. A controller that follows a document to the letter says no.
    fn accepts_assistance(&self) -> bool {
        false
    }

    /// Whether it lowers its rate for ECN marks. A transport marks packets as ECN-capable only if
    /// all its controllers do, since a queue marks such packets where it would drop others.
    fn responds_to_ecn(&self) -> bool {
        false
    }
}

/// The part of a [`Controller`] that reads every packet, once per path.
pub trait Observer: Send + Sync + 'static {
    /// Takes in one report.
    fn observe(&mut self, report: &Report<'_>);
}

impl Observer for () {
    fn observe(&mut self, _: &Report<'_>) {}
}

/// A flow's place on its path. The default is a flow alone, without limits.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct FlowContext {
    /// The flow's fraction of the group's rate, from 0 to 1. A controller scales the path's
    /// rates and its own additive steps by it, so that many flows act like one.
    pub fraction: f64,
    /// The least that the flow can work with.
    pub min: Bitrate,
    /// The most that it can use.
    pub max: Bitrate,
}

impl FlowContext {
    /// Describes a flow.
    pub const fn new(fraction: f64, min: Bitrate, max: Bitrate) -> Self {
        Self { fraction, min, max }
    }
}

impl Default for FlowContext {
    fn default() -> Self {
        Self::new(1.0, Bitrate::ZERO, Bitrate::MAX)
    }
}

/// The two rates on either side of a flow's send queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shaping {
    /// The rate at which the queue should be filled.
    pub encoder: Bitrate,
    /// The rate at which it should be emptied.
    pub send: Bitrate,
}

impl Shaping {
    /// Pairs the two rates.
    pub const fn new(encoder: Bitrate, send: Bitrate) -> Self {
        Self { encoder, send }
    }
}
