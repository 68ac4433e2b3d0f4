use fse_interceptor::Step;

use crate::Error;
use crate::survey::{Look, Looks};

/// A measured frame rate may be this multiple of the cap, since it is counted over a short time.
const TOLERANCE: f64 = 1.15;

/// The most of a track that a subscriber wants, such as for a small tile. The default is all of it.
///
/// The lowest layer, and its lowest frame rate, are forwarded whatever the cap.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[must_use]
pub struct Cap {
    width: Option<u32>,
    height: Option<u32>,
    frame_rate: Option<f64>,
}

impl Cap {
    /// No cap.
    pub fn new() -> Self {
        Self::default()
    }

    /// Rules out the layers that are wider than so many pixels.
    pub fn width(self, pixels: u32) -> Self {
        Self { width: Some(pixels), ..self }
    }

    /// Rules out the layers that are higher than so many pixels.
    pub fn height(self, pixels: u32) -> Self {
        Self { height: Some(pixels), ..self }
    }

    /// Rules out the temporal layers that would make for more frames a second.
    pub fn frame_rate(self, per_second: f64) -> Self {
        Self { frame_rate: Some(per_second), ..self }
    }

    pub(crate) fn validate(self) -> Result<Self, Error> {
        match self.frame_rate {
            Some(rate) if rate.is_nan() || rate <= 0.0 => Err(Error::FrameRate(rate)),
            _ => Ok(self),
        }
    }

    pub(crate) fn highest_step(self, looks: &Looks) -> Step {
        let is_over = |most: Option<u32>, pixels| most.is_some_and(|most| pixels > most);
        let too_large = |look: &Look| {
            look.size
                .is_some_and(|it| is_over(self.width, it.width) || is_over(self.height, it.height))
        };
        let too_fast = |look: &Look| {
            let (most, mut sum) = (self.frame_rate? * TOLERANCE, 0.0);
            look.frame_rates.iter().position(|rate| {
                sum += rate;
                sum > most
            })
        };
        let below = |first: Option<usize>| first.map_or(usize::MAX, |it| it.saturating_sub(1));
        let layer = below(looks.iter().position(too_large));
        let allowed = looks.iter().take(layer.saturating_add(1));
        Step { layer, temporal: below(allowed.filter_map(too_fast).min()) }
    }
}
