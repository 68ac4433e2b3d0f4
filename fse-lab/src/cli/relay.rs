//! A scenario's link between real sockets, for programs that are not the lab's own.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, bail};

use super::files::load;
use fse_net::link::UdpLink;

#[derive(clap::Args)]
pub(super) struct Relay {
    /// A scenario file, or a name from `fse-lab list`. Only its one link and its duration count
    #[arg(value_name = "FILE|NAME")]
    scenario: String,
    /// The sender's UDP socket, on loopback. What it sends takes the link's forward direction
    #[arg(long, value_name = "IP:PORT")]
    sender: SocketAddr,
    /// The seed of the link's random choices [default: the scenario's, or 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl Relay {
    /// Prints one line of JSON, and relays until the scenario's end.
    pub(super) async fn execute(self) -> Result<String> {
        let scenario = load(&self.scenario)?;
        let [hop] = &scenario.links[..] else {
            bail!("{} has {} links, but a relay is one", self.scenario, scenario.links.len());
        };
        let seed = self.seed.unwrap_or(scenario.seed);
        let link =
            UdpLink::start(self.sender, hop.reverse.clone(), hop.forward.clone(), seed).await?;
        let about = serde_json::json!({
            "format": 1,
            "address": link.address(),
            "seconds": scenario.duration.as_secs_f64(),
            "capacity_bytes": hop.forward.offered(Duration::ZERO, scenario.duration).as_bytes(),
        });
        println!("{about}");
        tokio::time::sleep(scenario.duration).await;
        Ok(String::new())
    }
}
