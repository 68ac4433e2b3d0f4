//! The shaped link in front of one viewer or publisher.

use std::str::FromStr;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use fse_core::Bitrate;
use serde::{Deserialize, Serialize};

use super::session::{Controls, in_json};
use crate::Error;
use crate::link::{LinkConfig, UdpLink};
use crate::values;

/// The value of `--link`: `capacity[,delay[,loss]]`, such as `2Mbit,25ms,1%`.
///
/// The delay is one way, and 25 ms unless given. The queue holds 300 ms.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape(Knobs);

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
struct Knobs {
    capacity_kbps: f64,
    delay_ms: f64,
    loss_pct: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    capacity_kbps: Option<f64>,
    delay_ms: Option<f64>,
    loss_pct: Option<f64>,
}

impl Knobs {
    /// Towards the server, and from it. The media goes the first way on an `uplink`.
    fn configs(self, uplink: bool) -> Result<(LinkConfig, LinkConfig), Error> {
        let check = |name, value, range, expected| {
            fse_core::Error::check_parameter(name, value, range, expected)
                .map_err(|error| Error::Invalid(error.to_string()))
        };
        check("capacity_kbps", self.capacity_kbps, 10.0..=1e6, "between 10 and 1000000")?;
        check("delay_ms", self.delay_ms, 0.0..=2000.0, "between 0 and 2000")?;
        check("loss_pct", self.loss_pct, 0.0..=100.0, "between 0 and 100")?;
        let back = LinkConfig::new().delay(Duration::from_secs_f64(self.delay_ms / 1e3));
        let capacity = Bitrate::saturating_from_bps(self.capacity_kbps * 1e3);
        let media = back.clone().capacity(capacity).loss(self.loss_pct / 100.0);
        Ok(if uplink { (media, back) } else { (back, media) })
    }
}

impl Shape {
    /// Starts a link in front of the answer's author. It runs for as long as its controls live.
    pub(super) async fn start(
        self,
        answer: &str,
        uplink: bool,
    ) -> Result<(Controls, String), Error> {
        let (to, from) = self.0.configs(uplink)?;
        let (link, answer) = UdpLink::for_answer(answer, to, from, 1).await?;
        let knobs = Mutex::new(self.0);
        let controls = in_json(move |change: Change| {
            let mut knobs = knobs.lock().unwrap_or_else(PoisonError::into_inner);
            let next = Knobs {
                capacity_kbps: change.capacity_kbps.unwrap_or(knobs.capacity_kbps),
                delay_ms: change.delay_ms.unwrap_or(knobs.delay_ms),
                loss_pct: change.loss_pct.unwrap_or(knobs.loss_pct),
            };
            let (to, from) = next.configs(uplink)?;
            link.reconfigure(to, from)?;
            *knobs = next;
            Ok::<_, Error>(next)
        });
        Ok((controls, answer))
    }
}

impl FromStr for Shape {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut parts = text.splitn(3, ',');
        let mut next = |default| parts.next().unwrap_or(default);
        let invalid =
            |error| Error::Invalid(format!("{error} (a link is CAPACITY[,DELAY[,LOSS]])"));
        let knobs = Knobs {
            capacity_kbps: values::rate(next("")).map_err(invalid)?.as_kbps_f64(),
            delay_ms: values::delay(next("25ms")).map_err(invalid)?.as_secs_f64() * 1e3,
            loss_pct: values::percent(next("0%")).map_err(invalid)? * 100.0,
        };
        knobs.configs(false).map(|_| Self(knobs))
    }
}
