//! The flags of a program that serves generated video.

use std::net::SocketAddr;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use fse_core::{Bitrate, Weight};
use fse_interceptor::{Builder, FlowConfig};
use fse_net::unstable::rate;
use fse_net::whep::Offer;
use fse_net::{ControllerName, CouplingName};

/// The flags of `fse-lab serve`, to flatten into another program's.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The address for HTTP. Media uses the same interface
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    pub listen: SocketAddr,
    /// A video track, such as high:3Mbit or low:3Mbit:gcc. Repeat it for more
    #[arg(long = "track", value_name = "PRIORITY:MAX[:CONTROLLER]", default_value = "low:3Mbit")]
    pub tracks: Vec<TrackSpec>,
    /// For tracks that name none: nada, gcc, nada-rfc, gcc-draft or simple
    #[arg(long, default_value_t)]
    pub controller: ControllerName,
    /// active, conservative, passive or off
    #[arg(long, default_value_t)]
    pub coupling: CouplingName,
}

impl Options {
    /// Congestion control as the flags ask for it.
    pub fn builder(&self) -> Builder {
        self.coupling.apply(Builder::new().controller(self.controller.algorithm()))
    }

    /// The tracks that an offer has room for: one per video section, in order.
    pub fn tracks_for(&self, offer: &Offer) -> Result<&[TrackSpec]> {
        let sections = offer.sections("video");
        ensure!(sections > 0, "the offer has no video section (m=video)");
        Ok(&self.tracks[..sections.min(self.tracks.len())])
    }
}

/// One `--track`: `priority:maximum[:controller]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TrackSpec {
    weight: Weight,
    max: Bitrate,
    controller: Option<ControllerName>,
}

impl TrackSpec {
    /// Its maximum.
    pub fn max(&self) -> Bitrate {
        self.max
    }

    /// The track's configuration.
    pub fn config(&self) -> FlowConfig {
        let config = FlowConfig::new().priority(self.weight).max(self.max);
        self.controller
            .map(ControllerName::algorithm)
            .into_iter()
            .fold(config, FlowConfig::controller)
    }
}

impl FromStr for TrackSpec {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts: Vec<_> = text.split(':').collect();
        let ([priority, max] | [priority, max, _]) = parts[..] else {
            bail!("{text:?} is not priority:maximum[:controller], such as high:3Mbit");
        };
        Ok(Self {
            weight: priority.parse()?,
            max: rate(max).map_err(anyhow::Error::msg)?,
            controller: parts.get(2).map(|name| name.parse()).transpose()?,
        })
    }
}
