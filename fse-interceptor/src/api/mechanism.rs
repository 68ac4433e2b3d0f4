//! Switches with which the lab measures what each of the engine's mechanisms is worth.

macro_rules! mechanisms {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// A mechanism that can be turned off.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Mechanism { $($(#[$doc])* $variant,)* }

        impl Mechanism {
            /// Each with its name.
            pub const ALL: &[(&str, Self)] = &[$(($name, Self::$variant)),*];
        }
    };
}

mechanisms! {
    /// Probing for a higher rate.
    Probes = "probes",
    /// Probing when jitter keeps the queue from looking empty.
    SlackProbes = "slack-probes",
    /// Sending large frames faster than their flow's share.
    FrameBursts = "frame-bursts",
    /// Going straight to the link's rate when the queue is long.
    Draining = "draining",
    /// Draining below the flows' minimums.
    UnderMinimums = "under-minimums",
    /// Taking a flat delay that does not drain as the new base delay.
    LongerRoute = "longer-route",
    /// Following loss beside a flow that fills the queue.
    Competing = "competing",
    /// Telling random loss from congestion.
    LossTrials = "loss-trials",
    /// Hiding heavy loss that does not depend on the rate.
    HeavyLoss = "heavy-loss",
    /// Pacing more evenly under a loss ceiling.
    SmoothPacing = "smooth-pacing",
    /// Emptying the queue every few seconds to measure the base delay.
    Dips = "dips",
    /// Growing slowly near the rate that last filled the link.
    GentleGrowth = "gentle-growth",
    /// Leaving spare capacity to another sender for longer, on a link that seems shared.
    GivingWay = "giving-way",
    /// Keeping the controllers near what has been delivered.
    ProvenRate = "proven-rate",
    /// Ignoring the controllers' cuts while the flows do not fill the link, or all video is
    /// simulcast.
    IgnoringCuts = "ignoring-cuts",
    /// Applying a cut to the rate at which a large frame arrived, not to the flows' mean rate.
    BurstCuts = "burst-cuts",
    /// Holding the rate for a moment after a silence.
    Recovering = "recovering",
    /// The congestion window.
    Window = "window",
    /// Lowering an encoder's target while its packets wait in the pacer.
    BacklogTarget = "backlog-target",
    /// Overlooking a delay that leaves the gaps between frames as they were.
    ForeignDelay = "foreign-delay",
    /// Limiting each frame by what is still queued.
    FrameBudget = "frame-budget",
    /// Leaving a part of the estimate unused on a link that keeps fading.
    Margin = "margin",
    /// Repairing what transport feedback shows to be lost, without waiting for a NACK.
    UnaskedRepairs = "unasked-repairs",
    /// Sending several copies of a repair if there is no time for another try.
    RepairCopies = "repair-copies",
    /// FEC, or repeats in its place.
    Protection = "protection",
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
