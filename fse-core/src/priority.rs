use std::fmt;
use std::str::FromStr;

use crate::Error;

/// The four priorities of WebRTC. Each weighs twice the one before (RFC 8699, section 5.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    /// Weight 1.
    VeryLow,
    /// Weight 2, the W3C default.
    #[default]
    Low,
    /// Weight 4.
    Medium,
    /// Weight 8.
    High,
}

impl Priority {
    /// All four, from the lowest up.
    pub const ALL: [Self; 4] = [Self::VeryLow, Self::Low, Self::Medium, Self::High];

    /// The W3C name, such as `very-low`.
    const fn as_str(self) -> &'static str {
        match self {
            Self::VeryLow => "very-low",
            Self::Low => "low",
            Self::Medium => "medium",
            Self::High => "high",
        }
    }

    /// 1, 2, 4 or 8.
    pub const fn weight(self) -> Weight {
        Weight((1 << self as u8) as f64)
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Priority {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::ALL
            .into_iter()
            .find(|priority| priority.as_str().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| Error::Priority(text.to_owned()))
    }
}

/// A flow's claim on the group's rate, relative to the others': any positive, finite number.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Weight(f64);

impl Weight {
    /// Checks that `weight` is positive and finite.
    pub fn new(weight: f64) -> Result<Self, Error> {
        if weight.is_finite() && weight > 0.0 {
            Ok(Self(weight))
        } else {
            Err(Error::Weight(weight))
        }
    }

    /// The number.
    pub const fn get(self) -> f64 {
        self.0
    }

    /// The number, kept where sums and quotients of weights cannot overflow.
    pub(crate) fn bounded(self) -> f64 {
        self.0.clamp(1e-100, 1e100)
    }
}

impl Default for Weight {
    fn default() -> Self {
        Priority::default().weight()
    }
}

impl From<Priority> for Weight {
    fn from(priority: Priority) -> Self {
        priority.weight()
    }
}

/// The priority's name if the weight has one, or else the number.
impl fmt::Display for Weight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Priority::ALL.into_iter().find(|priority| priority.weight() == *self) {
            Some(priority) => priority.fmt(f),
            None => self.0.fmt(f),
        }
    }
}

/// Reads a priority's name or a number.
impl FromStr for Weight {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim().parse() {
            Ok(number) => Self::new(number),
            Err(_) => text.parse().map(Priority::weight),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_w3c_names_weigh_1_2_4_8() {
        let weights = ["very-low", "low", "medium", "High"]
            .map(|name| name.parse::<Priority>().unwrap().weight().get());
        assert_eq!(weights, [1.0, 2.0, 4.0, 8.0]);
        assert_eq!(Weight::default().to_string(), "low");
        assert_eq!("0.5".parse::<Weight>().unwrap().to_string(), "0.5");
    }

    #[test]
    fn bad_weights_are_refused_by_name() {
        for text in ["0", "-1", "NaN", "inf", "urgent"] {
            assert!(text.parse::<Weight>().unwrap_err().to_string().contains(text));
        }
    }
}
