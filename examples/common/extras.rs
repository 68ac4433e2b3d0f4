//! The flags that `client` and `sfu` share: marks, a group on the host, and the flight recorder.

use std::net::IpAddr;

use anyhow::Result;
use fse_interceptor::{Builder, Control, Dscp, Group};
use fse_net::whep::{Peer, PeerConfig};
use webrtc::peer_connection::{MediaEngine, Registry};

use crate::recording::{Folder, Recording};

#[derive(clap::Args)]
pub struct Extras {
    /// Ask the network for L4S, and report the marks on what arrives
    #[arg(long)]
    pub l4s: bool,
    /// Mark each track with the DSCP for its priority
    #[arg(long)]
    dscp: bool,
    /// Share one bottleneck by priority with this user's other processes that give the same name
    #[cfg_attr(unix, arg(long, value_name = "NAME", value_parser = Group::on_host))]
    #[cfg_attr(not(unix), arg(skip))]
    host_group: Option<Group>,
    /// Write each session's flight recording into this folder, up to 1 GB in all, for `fse-lab replay`
    #[arg(long, value_name = "FOLDER", value_parser = Folder::open)]
    record: Option<Folder>,
}

impl Extras {
    pub fn builder(&self, builder: Builder) -> Builder {
        let builder = if self.l4s { builder.l4s() } else { builder };
        let builder = if self.dscp { builder.dscp(Dscp::CoupledByMeasurement) } else { builder };
        self.host_group.iter().fold(builder, Builder::group)
    }

    /// Whether the sockets must carry marks.
    pub fn marks(&self) -> bool {
        self.l4s || self.dscp
    }

    pub fn record(&self, control: &Control) -> Recording {
        self.record.as_ref().map(|it| it.record(control)).unwrap_or_default()
    }

    /// A PeerConnection with congestion control.
    pub async fn connect(
        &self,
        builder: Builder,
        (registry, mut media_engine): (Registry, MediaEngine),
        ip: IpAddr,
    ) -> Result<(Peer, Control, Recording)> {
        let (registry, control) = self.builder(builder).install(registry, &mut media_engine)?;
        let (recording, config) = (self.record(&control), PeerConfig::new(ip));
        let config = if self.marks() { config.marks(&control) } else { config };
        Ok((Peer::new(registry, media_engine, config).await?, control, recording))
    }
}
