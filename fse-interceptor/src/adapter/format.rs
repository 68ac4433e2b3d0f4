//! A picture's size and frame rate, and the ways to give up some of them.

use std::fmt;
use std::time::Duration;

use fse_core::Bitrate;

use crate::Error;

const SIDES: std::ops::RangeInclusive<u32> = 2..=16_384;
const FRAME_RATES: std::ops::RangeInclusive<f64> = 0.1..=1000.0;
/// No step has fewer pixels, a shorter side or fewer frames a second.
const LEAST_PIXELS: f64 = 160.0 * 90.0;
const LEAST_SIDE: u32 = 16;
const LEAST_FRAME_RATE: f64 = 4.0;
/// Whole divisors of the source's frame rate, so that the frames stay evenly spaced.
const DIVISORS: [f64; 7] = [1.0, 2.0, 3.0, 4.0, 6.0, 12.0, 24.0];
/// The bits per pixel under which usual footage is too coarse, in a picture of so many pixels at 30
/// frames a second.
const USUAL_NEED: (f64, f64) = (0.03, 640.0 * 360.0);
/// How the rate for one quality grows with the pixels and with the frame rate. Neighbours in space
/// and in time grow more alike, so both are under one.
const PIXEL_EXPONENT: f64 = 0.75;
const FRAME_EXPONENT: f64 = 0.6;

/// A picture's size and frame rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct VideoFormat {
    width: u32,
    height: u32,
    frame_rate: f64,
}

impl VideoFormat {
    /// Each side may have 2 to 16384 pixels, and there may be 0.1 to 1000 frames a second.
    pub fn new(width: u32, height: u32, frame_rate: f64) -> Result<Self, Error> {
        fn check<T: PartialOrd + fmt::Display>(
            setting: &'static str,
            value: T,
            range: std::ops::RangeInclusive<T>,
        ) -> Result<T, Error> {
            if range.contains(&value) {
                return Ok(value);
            }
            let allowed = format!("between {} and {}", range.start(), range.end());
            Err(Error::out_of_range(setting, value, allowed))
        }
        Ok(Self {
            width: check("width", width, SIDES)?,
            height: check("height", height, SIDES)?,
            frame_rate: check("frame rate", frame_rate, FRAME_RATES)?,
        })
    }

    /// In pixels.
    pub fn width(self) -> u32 {
        self.width
    }

    /// In pixels.
    pub fn height(self) -> u32 {
        self.height
    }

    /// In frames a second.
    pub fn frame_rate(self) -> f64 {
        self.frame_rate
    }

    /// The time between two frames.
    pub fn interval(self) -> Duration {
        Duration::from_secs_f64(1.0 / self.frame_rate)
    }

    pub(super) fn size(self) -> (u32, u32) {
        (self.width, self.height)
    }

    fn pixels(self) -> f64 {
        f64::from(self.width) * f64::from(self.height)
    }

    /// The rate under which usual footage is too coarse in this format.
    pub(super) fn usual_need(self) -> Bitrate {
        let (bits, pixels) = USUAL_NEED;
        let larger = (self.pixels() / pixels).powf(PIXEL_EXPONENT);
        let faster = (self.frame_rate / 30.0).powf(FRAME_EXPONENT);
        Bitrate::saturating_from_bps(bits * pixels * 30.0 * larger * faster)
    }

    /// The formats that this source may be encoded in, from its own down.
    pub(super) fn steps(self, degradation: Degradation) -> Vec<Self> {
        // The sides go 1, 3/4, 1/2, 3/8 and so on, and stay even, as 4:2:0 needs.
        let sizes = (1..).map(|step| {
            let scale = 0.5_f64.powi(step / 2) * if step % 2 == 1 { 0.75 } else { 1.0 };
            let side = |full: u32| (f64::from(full) * scale / 2.0).round().max(1.0) as u32 * 2;
            Self { width: side(self.width), height: side(self.height), ..self }
        });
        let mut sizes = sizes
            .take_while(|it| it.pixels() >= LEAST_PIXELS && it.width.min(it.height) >= LEAST_SIDE);
        let rates = DIVISORS[1..].iter().map(|divisor| self.frame_rate / divisor);
        let mut rates = rates.take_while(|&rate| rate >= LEAST_FRAME_RATE);
        let mut shrinks = false;
        let next = |&last: &Self| {
            let mut smaller = || Some(Self { frame_rate: last.frame_rate, ..sizes.next()? });
            let mut slower = || Some(Self { frame_rate: rates.next()?, ..last });
            shrinks = !shrinks;
            match degradation {
                Degradation::MaintainFramerate => smaller(),
                Degradation::MaintainResolution => slower(),
                Degradation::Balanced if shrinks => smaller().or_else(slower),
                Degradation::Balanced => slower().or_else(smaller),
            }
        };
        std::iter::successors(Some(self), next).collect()
    }
}

impl fmt::Display for VideoFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = (self.frame_rate * 100.0).round() / 100.0;
        write!(f, "{}x{} at {rate} frames a second", self.width, self.height)
    }
}

/// What to give up when the rate is too low for a good picture: the W3C's
/// [`RTCDegradationPreference`](https://www.w3.org/TR/mst-content-hint/#degradation-preference-when-encoding).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Degradation {
    /// Shrink the picture, down to about 160x90. This suits a camera or a game.
    #[default]
    MaintainFramerate,
    /// Lower the frame rate, down to about 5 a second. This suits text, and an encoder that cannot
    /// change its size.
    MaintainResolution,
    /// Do both in turn.
    Balanced,
}
