use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Sub, SubAssign};
use std::time::Duration;

/// A rate in whole bits per second. Arithmetic saturates and never panics.
///
/// ```
/// # use fse_core::Bitrate;
/// assert_eq!("2.5 Mbit/s".parse(), Ok(Bitrate::kbps(2500)));
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Bitrate(u64);

impl Bitrate {
    /// Nothing.
    pub const ZERO: Self = Self(0);
    /// The largest rate, which stands for "no limit".
    pub const MAX: Self = Self(u64::MAX);

    /// Bits per second.
    pub const fn bps(bps: u64) -> Self {
        Self(bps)
    }

    /// Thousands of bits per second.
    pub const fn kbps(kbps: u64) -> Self {
        Self(kbps.saturating_mul(1_000))
    }

    /// Millions of bits per second.
    pub const fn mbps(mbps: u64) -> Self {
        Self(mbps.saturating_mul(1_000_000))
    }

    /// Rounds a computed rate to the nearest valid one. Not-a-number gives zero.
    #[inline]
    pub fn saturating_from_bps(bps: f64) -> Self {
        Self((bps + 0.5) as u64)
    }

    /// In bits per second.
    pub const fn as_bps(self) -> u64 {
        self.0
    }

    /// In bits per second, for equations.
    pub const fn as_bps_f64(self) -> f64 {
        self.0 as f64
    }

    /// In thousands of bits per second.
    pub const fn as_kbps_f64(self) -> f64 {
        self.0 as f64 / 1e3
    }
}

/// A number of bytes. Arithmetic saturates and never panics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DataSize(u64);

impl DataSize {
    /// Nothing.
    pub const ZERO: Self = Self(0);

    /// So many bytes.
    pub const fn bytes(bytes: u64) -> Self {
        Self(bytes)
    }

    /// In bytes.
    pub const fn as_bytes(self) -> u64 {
        self.0
    }

    /// In bits, for equations.
    pub const fn as_bits_f64(self) -> f64 {
        self.0 as f64 * 8.0
    }
}

macro_rules! saturating_arithmetic {
    ($unit:ident) => {
        impl Add for $unit {
            type Output = Self;
            #[inline]
            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        impl Sub for $unit {
            type Output = Self;
            #[inline]
            fn sub(self, other: Self) -> Self {
                Self(self.0.saturating_sub(other.0))
            }
        }

        impl AddAssign for $unit {
            #[inline]
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }

        impl SubAssign for $unit {
            #[inline]
            fn sub_assign(&mut self, other: Self) {
                *self = *self - other;
            }
        }

        impl Mul<f64> for $unit {
            type Output = Self;
            #[inline]
            fn mul(self, factor: f64) -> Self {
                Self((self.0 as f64 * factor + 0.5) as u64)
            }
        }

        /// The ratio of two quantities. A divisor of zero counts as one unit.
        impl Div for $unit {
            type Output = f64;
            #[inline]
            fn div(self, other: Self) -> f64 {
                self.0 as f64 / other.0.max(1) as f64
            }
        }

        impl Sum for $unit {
            fn sum<I: Iterator<Item = Self>>(items: I) -> Self {
                items.fold(Self::ZERO, Add::add)
            }
        }
    };
}

saturating_arithmetic!(Bitrate);
saturating_arithmetic!(DataSize);

impl Mul<Duration> for Bitrate {
    type Output = DataSize;
    #[inline]
    fn mul(self, time: Duration) -> DataSize {
        DataSize((self.0 as f64 * time.as_secs_f64() / 8.0 + 0.5) as u64)
    }
}

impl Div<Duration> for DataSize {
    type Output = Bitrate;
    #[inline]
    fn div(self, time: Duration) -> Bitrate {
        Bitrate::saturating_from_bps(self.as_bits_f64() / time.as_secs_f64())
    }
}

/// The time it takes to send. A rate of zero counts as 1 bit/s.
impl Div<Bitrate> for DataSize {
    type Output = Duration;
    #[inline]
    fn div(self, rate: Bitrate) -> Duration {
        Duration::from_nanos((self.as_bits_f64() * 1e9 / rate.0.max(1) as f64 + 0.5) as u64)
    }
}

impl fmt::Display for Bitrate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self.0 {
            u64::MAX => "unlimited".to_owned(),
            1_000_000.. => format!("{} Mbit/s", self.0 as f64 / 1e6),
            1_000.. => format!("{} kbit/s", self.0 as f64 / 1e3),
            _ => format!("{} bit/s", self.0),
        })
    }
}

impl fmt::Debug for Bitrate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_agree() {
        for text in [
            "3Mbit",
            "3 Mbps",
            "3mbit/s",
            "3000 kbps",
            "3 Mbits/sec",
            "3 megabits/second",
            " 3 MBIT ",
            "3MBPS",
            "0.003Gbit",
            "3000000bit",
        ] {
            assert_eq!(text.parse(), Ok(Bitrate::mbps(3)), "{text}");
        }
    }

    #[test]
    fn ambiguous_rates_are_refused_by_name() {
        for text in ["3", "1,5Mbit", "3MB/s", "3 MBps", "3MB", "3M", "-1kbit", "infMbit", ""] {
            let message = text.parse::<Bitrate>().unwrap_err().to_string();
            assert!(message.contains(&format!("{text:?}")), "{message}");
        }
        assert!(Bitrate::try_from_bps(f64::INFINITY).unwrap_err().to_string().contains("inf"));
        assert!(Bitrate::try_from_bps(f64::NAN).is_err());
    }

    #[test]
    fn display_reads_back() {
        for rate in [Bitrate::bps(7), Bitrate::bps(30_500), Bitrate::bps(2_500_001)] {
            assert_eq!(rate.to_string().parse(), Ok(rate));
        }
    }

    #[test]
    fn a_rate_is_shown_in_the_largest_unit_that_fits() {
        let rates = [Bitrate::bps(999), Bitrate::bps(1500), Bitrate::mbps(1), Bitrate::MAX];
        assert_eq!(format!("{rates:?}"), "[999 bit/s, 1.5 kbit/s, 1 Mbit/s, unlimited]");
        assert_eq!((rates[1].as_kbps_f64(), DataSize::bytes(7).as_bytes()), (1.5, 7));
    }

    #[test]
    fn size_rate_and_time_convert() {
        let (size, rate, time) =
            (DataSize::bytes(1250), Bitrate::mbps(1), Duration::from_millis(10));
        assert_eq!((rate * time, size / time, size / rate), (size, rate, time));
    }

    #[test]
    fn arithmetic_saturates() {
        assert_eq!(Bitrate::MAX + Bitrate::bps(1), Bitrate::MAX);
        assert_eq!(Bitrate::ZERO - Bitrate::bps(1), Bitrate::ZERO);
        assert_eq!(Bitrate::mbps(1) * f64::NAN, Bitrate::ZERO);
        assert_eq!(DataSize::bytes(1) / Duration::ZERO, Bitrate::MAX);
        assert_eq!(DataSize::bytes(1) / Bitrate::ZERO, Duration::from_secs(8));
    }
}
