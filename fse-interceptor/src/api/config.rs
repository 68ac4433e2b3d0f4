use std::ops::RangeInclusive;
use std::time::Duration;

use fse_core::{Bitrate, Weight};

use crate::{Algorithm, Error, Layers, Step};

/// A frame that is later than this is a freeze, as WebRTC's statistics define it.
pub(crate) const DEFAULT_DEADLINE: Duration = Duration::from_millis(150);
/// Up to this deadline, delay counts for more than smooth motion, lip sync and the last of the rate.
pub(crate) const SHORT_DEADLINE: Duration = Duration::from_millis(100);
const DEADLINES: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(5);

/// What a flow asks for. Rates count payload. The default is what an unconfigured track gets.
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
#[non_exhaustive]
pub struct FlowConfig {
    /// What [`priority`](Self::priority) has set.
    pub weight: Weight,
    /// What [`min`](Self::min()) has set.
    pub min: Option<Bitrate>,
    /// What [`max`](Self::max()) has set.
    pub max: Option<Bitrate>,
    /// What [`desired`](Self::desired()) has set.
    pub desired: Option<Bitrate>,
    /// What [`deadline`](Self::deadline()) has set, unless that was the default.
    pub deadline: Option<Duration>,
    /// What [`paused`](Self::paused()) has set.
    pub paused: bool,
    /// What [`controller`](Self::controller) has set.
    pub algorithm: Option<Algorithm>,
    /// What [`layers`](Self::layers()) has set.
    pub layers: Option<Layers>,
    /// What [`highest_step`](Self::highest_step()) has set.
    pub highest_step: Option<Step>,
    /// What [`encoding_of`](Self::encoding_of) has set.
    pub track: Option<u32>,
}

impl FlowConfig {
    /// Priority `low`, no maximum, and the connection's controller.
    pub fn new() -> Self {
        Self::default()
    }

    /// A [`Priority`](crate::Priority), or any [`Weight`].
    pub fn priority(self, priority: impl Into<Weight>) -> Self {
        Self { weight: priority.into(), ..self }
    }

    /// The least that the encoder can work with: 30 kbit/s for video and 32 kbit/s for audio
    /// unless set. When the link cannot carry it, video is suspended and its target is zero.
    pub fn min(self, min: Bitrate) -> Self {
        Self { min: Some(min), ..self }
    }

    /// The most that the flow may be given. [`Bitrate::MAX`] is the default: 510 kbit/s for audio,
    /// or what it writes if that is more, and otherwise no limit.
    pub fn max(self, max: Bitrate) -> Self {
        Self { max: Some(max).filter(|&max| max != Bitrate::MAX), ..self }
    }

    /// What the flow can use at present, if that is less than its maximum. A [`min`](Self::min())
    /// that has been set overrules it, and the default minimum does not.
    pub fn desired(self, desired: Bitrate) -> Self {
        Self { desired: Some(desired).filter(|&desired| desired != Bitrate::MAX), ..self }
    }

    /// How late a video frame may be, beyond the path's least delay, and still be of use: the one
    /// setting for the trade between delay and rate. It may be 10 ms to 5 s.
    ///
    /// The default of 150 ms suits conversation. Cloud gaming would set 50 ms, and a broadcast 1 s.
    /// Frame budgets, repair, protection and the queue's age limit follow it. So does the margin on
    /// a varying link, by the shortest deadline among a connection's video flows.
    ///
    /// With 100 ms or less, a receiver that has the playout-delay extension is also asked to show
    /// each frame as soon as it can. It then no longer holds the picture back for the sound.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline: Some(deadline).filter(|&it| it != DEFAULT_DEADLINE), ..self }
    }

    /// A paused flow has a target of zero, and its packets are dropped.
    pub fn paused(self, paused: bool) -> Self {
        Self { paused, ..self }
    }

    /// A controller other than the connection's.
    pub fn controller(self, algorithm: Algorithm) -> Self {
        Self { algorithm: Some(algorithm), ..self }
    }

    /// Makes it a simulcast flow, which forwards the layer that [`Flow::layer`](crate::Flow::layer)
    /// names. Its minimum is then at least that of its lowest layer, and its maximum rules out the
    /// layers above it.
    pub fn layers(self, layers: Layers) -> Self {
        Self { layers: Some(layers), ..self }
    }

    /// Rules out the [`layers`](Self::layers()) above this step's, and in each layer the temporal
    /// layers above this step's. The lowest layer that the publisher sends is never ruled out.
    pub fn highest_step(self, step: Step) -> Self {
        Self { highest_step: Some(step), ..self }
    }

    /// Makes it one encoding of a simulcast track that is encoded here. The flows with the same
    /// `track`, which is any number, have one weight together: that of the lowest.
    ///
    /// They are filled in the order of their maximums. One whose minimum does not fit in what the
    /// lower ones leave is suspended. Encodings whose packets carry a `rid` and the same `mid` are
    /// taken for one track without this call, from their first packets on.
    pub fn encoding_of(self, track: u32) -> Self {
        Self { track: Some(track), ..self }
    }

    /// The most that the flow wants now, if it has said.
    pub(crate) fn ceiling(&self) -> Option<Bitrate> {
        let desired = self.desired.map(|desired| desired.max(self.min.unwrap_or_default()));
        self.max.into_iter().chain(desired).min()
    }

    /// Holds a target within what the application has set.
    pub(crate) fn bound(&self, target: Bitrate) -> Bitrate {
        if self.paused || target == Bitrate::ZERO {
            return Bitrate::ZERO;
        }
        target.max(self.min.unwrap_or_default()).min(self.ceiling().unwrap_or(Bitrate::MAX))
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        for (setting, rate) in [("min", self.min), ("max", self.max), ("desired", self.desired)] {
            Error::check_rate(setting, rate.unwrap_or_default(), Bitrate::ZERO)?;
        }
        if let Some(deadline) = self.deadline.filter(|deadline| !DEADLINES.contains(deadline)) {
            let (min, max) = DEADLINES.into_inner();
            let allowed = format!("between {min:?} and {max:?}");
            return Err(Error::out_of_range("deadline", format!("{deadline:?}"), allowed));
        }
        match (self.min, self.max) {
            (Some(min), Some(max)) if min > max => Err(fse_core::Error::Limits { min, max }.into()),
            _ => Ok(()),
        }
    }
}
