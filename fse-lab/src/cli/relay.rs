//! A scenario's network between real sockets, for programs that are not the lab's own.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fse_core::DataSize;
use fse_net::link::{Ecn, EcnPolicy, Port};
use tokio::time::{Instant, sleep_until};

use super::files::{load, note};
use crate::Scenario;
use crate::net::Network;
use crate::scenario::Connection;

#[derive(clap::Args)]
pub(super) struct Relay {
    /// A scenario file, or a name from `fse-lab list`. The sender takes the place of its connection
    #[arg(value_name = "FILE|NAME")]
    scenario: String,
    /// The sender's UDP socket, on loopback. What it sends takes the way of the scenario's tracks
    #[arg(long, value_name = "IP:PORT")]
    sender: SocketAddr,
    /// The seed of every random choice [default: the scenario's, or 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl Relay {
    /// Prints one line of JSON, and relays until the scenario's end.
    pub(super) async fn execute(self) -> Result<String> {
        let mut scenario = load(&self.scenario)?;
        scenario.seed = self.seed.unwrap_or(scenario.seed);
        let Scenario { name, connections, duration, .. } = &scenario;
        let used: Vec<_> = (0..connections.len()).filter(|&it| scenario.has_tracks(it)).collect();
        let [connection] = used[..] else {
            bail!("{name} has {} connections, but a relay carries one", used.len());
        };
        ensure!(
            scenario.directions().all(|link| link.ecn == EcnPolicy::Pass),
            "{name} has a link with ecn, but a relay does not carry marks"
        );
        let (mut network, port) = (Network::new(&scenario)?, Port::bind(self.sender).await?);
        note(&format!(
            "{name}: the network runs as written, but the sender's own tracks and settings replace \
             the scenario's"
        ));
        let about = serde_json::json!({
            "format": 1,
            "address": port.address,
            "seconds": duration.as_secs_f64(),
            "capacity_bytes": capacity(&scenario, &connections[connection]).as_bytes(),
        });
        println!("{about}");

        let start = Instant::now();
        while start.elapsed() < *duration {
            while let Some(arrival) = network.poll(start.elapsed()) {
                port.send(&arrival.datagram, !arrival.at_receiver).await;
            }
            let next = network.next_event().map_or(*duration, |next| next.min(*duration));
            tokio::select! {
                (datagram, to_sender) = port.receive() => {
                    let datagram = (datagram, Ecn::NotCapable);
                    network.send(start.elapsed(), connection, !to_sender, datagram);
                }
                () = sleep_until(start + next) => {}
            }
        }
        Ok(String::new())
    }
}

/// The bytes that the narrowest link on the connection's way can carry, before and after a move.
fn capacity(scenario: &Scenario, connection: &Connection) -> DataSize {
    let end = scenario.duration;
    let moves = connection.moved.as_ref().map_or(end, |&(at, _)| at.min(end));
    let narrowest = |(from, to)| {
        let way = connection.route_at(from).links(true).into_iter();
        let links = way.filter_map(|link| scenario.directions().nth(link));
        links.map(|link| link.offered(from, to)).min()
    };
    [(Duration::ZERO, moves), (moves, end)].into_iter().filter_map(narrowest).sum()
}
