//! Switches with which the lab measures what each of the engine's mechanisms is worth.

use strum::{Display, EnumIter, EnumString, IntoStaticStr};

/// A mechanism that can be turned off. Recordings store its name, in kebab case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumIter, EnumString, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Mechanism {
    /// Probing for a higher rate.
    Probes,
    /// Sending large frames faster than their flow's share.
    FrameBursts,
    /// Letting waiting media pass above the estimate, until congestion shows a limit.
    Room,
    /// Pacing more evenly under a loss ceiling.
    SmoothPacing,
    /// Emptying the queue every few seconds to measure the base delay.
    Dips,
    /// Growing slowly near the rate that last filled the link.
    GentleGrowth,
    /// Keeping the controllers near what has been delivered.
    ProvenRate,
    /// Ignoring the controllers' cuts while the flows do not fill the link, or all video is
    /// simulcast.
    IgnoringCuts,
    /// The congestion window.
    Window,
    /// Lowering an encoder's target while its packets wait in the pacer.
    BacklogTarget,
    /// Limiting each frame by what is still queued.
    FrameBudget,
    /// Leaving a part of the estimate unused on a link that keeps fading.
    Margin,
    /// Repairing what transport feedback shows to be lost, without waiting for a NACK.
    UnaskedRepairs,
    /// Sending several copies of a repair if there is no time for another try.
    RepairCopies,
    /// FEC, or repeats in its place.
    Protection,
}

/// The mechanisms that are turned off, as bits.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Switches(u32);

impl Switches {
    pub(crate) fn without(self, mechanism: Mechanism) -> Self {
        Self(self.0 | 1 << mechanism as u32)
    }

    pub(crate) fn is_on(self, mechanism: Mechanism) -> bool {
        self.0 & 1 << mechanism as u32 == 0
    }
}
