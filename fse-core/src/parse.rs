//! Rates from numbers and text that may be invalid.

use std::str::FromStr;

use crate::{Bitrate, Error};

impl Bitrate {
    /// Rounds a computed rate, unless it is negative, infinite or not a number.
    pub(crate) fn try_from_bps(bps: f64) -> Result<Self, Error> {
        if bps.is_finite() && bps >= 0.0 {
            Ok(Self::saturating_from_bps(bps))
        } else {
            Err(Error::Rate(bps))
        }
    }
}

/// Reads `3Mbit`, `3 Mbps`, `3mbit/s`, `3000 kbps`, `3 Mbits/sec` and the like, in any letter case.
impl FromStr for Bitrate {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let refuse = |hint| Error::RateText { text: text.to_owned(), hint };
        let trimmed = text.trim();
        let (number, unit) =
            trimmed.split_at(trimmed.find(char::is_alphabetic).unwrap_or(trimmed.len()));
        if number.contains(',') {
            return Err(refuse("write a decimal point and no commas, such as \"1.5Mbit\""));
        }
        let value =
            (number.trim().parse::<f64>().ok()).filter(|value| *value >= 0.0).ok_or_else(|| {
                refuse("write a number of zero or more and a unit, such as \"3Mbit\"")
            })?;
        let lower = unit.to_lowercase();
        let (scale, base) =
            [("kilo", 1e3), ("mega", 1e6), ("giga", 1e9), ("k", 1e3), ("m", 1e6), ("g", 1e9)]
                .into_iter()
                .find_map(|(prefix, scale)| Some((scale, lower.strip_prefix(prefix)?)))
                .unwrap_or((1.0, &lower));
        // A capital B before a lower-case ending is how bytes are written: MB/s, kBps.
        let bytes = unit.ends_with("Bps") || unit.contains("B/") || base.starts_with("byte");
        match base.split_once('/').unwrap_or((base, "")) {
            _ if bytes => {
                Err(refuse("that unit is bytes; give bits, such as \"8Mbit\" for 1 MB/s"))
            }
            ("bit" | "bits" | "bps", "") | ("bit" | "bits" | "b", "s" | "sec" | "second") => {
                Self::try_from_bps(value * scale)
            }
            _ => Err(refuse("the unit must be bit, kbit, Mbit or Gbit, such as \"3Mbit\"")),
        }
    }
}
