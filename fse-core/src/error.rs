use crate::{Bitrate, FlowId};

/// A value that was refused. Whatever it was meant to change stays as it was.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The weight is zero, negative, infinite or not a number.
    #[error("weight {0} is not a positive, finite number")]
    Weight(f64),
    /// The text is none of the four W3C priorities.
    #[error("unknown priority {0:?}: expected very-low, low, medium or high")]
    Priority(String),
    /// The rate is negative, infinite or not a number.
    #[error("rate {0} bit/s is not a finite number of zero or more")]
    Rate(f64),
    /// The text is not a rate.
    #[error("{text:?} is not a rate: {hint}")]
    #[non_exhaustive]
    RateText {
        /// What was given.
        text: String,
        /// What would be right.
        hint: &'static str,
    },
    /// A minimum lies above its maximum.
    #[error("minimum {min} is above maximum {max}")]
    Limits {
        /// The minimum that was asked for.
        min: Bitrate,
        /// The maximum that was asked for.
        max: Bitrate,
    },
    /// A controller's parameter is out of range.
    #[error("parameter {name} is {value}, but must be {expected}")]
    #[non_exhaustive]
    Parameter {
        /// The parameter's name.
        name: &'static str,
        /// What was given; durations are in seconds.
        value: f64,
        /// What would be right.
        expected: &'static str,
    },
    /// The flow has left the group, or was never in it.
    #[error("{0:?} is not in this group")]
    UnknownFlow(FlowId),
}

impl Error {
    /// Checks that a controller's parameter is finite and lies in `range`.
    #[doc(hidden)]
    pub fn check_parameter(
        name: &'static str,
        value: f64,
        range: impl std::ops::RangeBounds<f64>,
        expected: &'static str,
    ) -> Result<(), Self> {
        if value.is_finite() && range.contains(&value) {
            return Ok(());
        }
        Err(Self::Parameter { name, value, expected })
    }
}
