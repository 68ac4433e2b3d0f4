//! Runs a scenario's PeerConnections on tokio and real sockets, through the same network.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fse_interceptor::{Control, Flow};
use fse_net::link::{Ecn, EcnPolicy, Port, without_candidates};
use fse_net::whep::{self, Peer, PeerConfig};
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;
use tokio::time::Instant;
use webrtc::media_stream::track_remote::{TrackRemote, TrackRemoteEvent};

use crate::media::{Player, Step};
use crate::net::Network;
use crate::scenario::{Groups, SenderName};
use crate::sim::{receiver, stack};
use crate::{Error, Results, Scenario};

const CHANNEL_LEN: usize = 4096;

type Remotes = Arc<Mutex<BTreeMap<u32, Arc<dyn TrackRemote>>>>;

struct Outlet {
    flow: Flow,
    track: whep::Outlet,
    peer: Peer,
}

struct Rig {
    /// By connection, and by track.
    ports: BTreeMap<usize, Arc<Port>>,
    outlets: BTreeMap<usize, Outlet>,
    datagrams: mpsc::Receiver<(usize, Bytes, bool)>,
    packets: mpsc::Receiver<(usize, rtc::rtp::Packet)>,
    /// The receivers' tracks, by SSRC.
    remotes: Remotes,
    readers: JoinSet<()>,
    groups: Groups,
    controls: Vec<Control>,
}

impl Scenario {
    /// Runs them on the current tokio runtime and real sockets on loopback, in real time.
    pub async fn run_realtime(&self) -> Result<Results, Error> {
        run(self).await
    }
}

async fn run(scenario: &Scenario) -> Result<Results, Error> {
    for connection in &scenario.connections {
        if connection.clock_drift != 0.0
            || connection.sender.unwrap_or_default() != SenderName::Ours
        {
            return Err(Error::Invalid(format!(
                "connection {:?}: clock_drift and rival senders need virtual time",
                connection.name
            )));
        }
    }
    if scenario.directions().any(|link| link.ecn != EcnPolicy::Pass) {
        return Err(Error::Invalid(
            "ecn needs virtual time: the real-time link does not carry marks".to_owned(),
        ));
    }
    if let Some(track) = scenario.tracks.iter().find(|track| track.data) {
        return Err(Error::Invalid(format!("track {:?}: data needs virtual time", track.name)));
    }
    let ((datagram_sender, datagrams), (packet_sender, packets)) =
        (mpsc::channel(CHANNEL_LEN), mpsc::channel(CHANNEL_LEN));
    let mut rig = Rig {
        ports: BTreeMap::new(),
        outlets: BTreeMap::new(),
        datagrams,
        packets,
        remotes: Remotes::default(),
        readers: JoinSet::new(),
        groups: Groups::new(),
        controls: Vec::new(),
    };
    let results = async {
        for index in (0..scenario.connections.len())
            .filter(|&index| scenario.tracks_of(index).next().is_some())
        {
            rig.connect(scenario, index, datagram_sender.clone(), packet_sender.clone()).await?;
        }
        rig.play(scenario).await
    };
    let results = results.await;
    rig.readers.shutdown().await;
    results
}

impl Rig {
    async fn connect(
        &mut self,
        scenario: &Scenario,
        index: usize,
        datagrams: mpsc::Sender<(usize, Bytes, bool)>,
        packets: mpsc::Sender<(usize, rtc::rtp::Packet)>,
    ) -> Result<(), Error> {
        let config = PeerConfig::new(Ipv4Addr::LOCALHOST.into()).patient();
        let ((registry, media_engine), control, flows) =
            stack::sending_stack(scenario, index, &mut self.groups)?;
        self.controls.push(control);
        let sender = Peer::new(registry, media_engine, config.clone()).await?;
        let (registry, media_engine) =
            receiver::receiving_stack(&scenario.connections[index], Default::default())?;
        let receiver = Peer::new(registry, media_engine, config).await?;
        self.readers.spawn(receive(receiver.clone(), index, packets, self.remotes.clone()));
        for (number, flow) in flows {
            let codec = stack::codec(scenario.tracks[number].audio);
            let track = sender.add_track(&number.to_string(), stack::ssrc(number), codec).await?;
            self.outlets.insert(number, Outlet { flow, track, peer: sender.clone() });
        }

        receiver.take_offer(without_candidates(&sender.offer().await?)).await?;
        let (port, answer) = Port::in_front_of(&receiver.answer().await?).await?;
        self.ports.insert(index, port.clone());
        self.readers.spawn(async move {
            loop {
                let (datagram, to_receiver) = port.receive().await;
                if datagrams.send((index, datagram, to_receiver)).await.is_err() {
                    break;
                }
            }
        });
        sender.take_answer(answer).await?;

        // As in virtual time, the handshake goes past the links.
        let mut connected =
            std::pin::pin!(async { sender.connected().await.and(receiver.connected().await) });
        loop {
            tokio::select! {
                result = &mut connected => return Ok(result?),
                Some((index, datagram, to_receiver)) = self.datagrams.recv() => self.ports[&index].send(&datagram, to_receiver).await,
            }
        }
    }

    async fn play(&mut self, scenario: &Scenario) -> Result<Results, Error> {
        let mut network = Network::new(scenario)?;
        let mut players = Player::all(scenario)?;
        (0..players.len()).for_each(|index| network.meter.announce(index, stack::ssrc(index)));
        let start = Instant::now();
        while start.elapsed() < scenario.duration {
            for (index, player) in players.iter_mut().enumerate() {
                self.outlets[&index].play(start.elapsed(), index, player, &mut network).await?;
            }
            let stats = self.controls.iter().map(|control| control.stats());
            network.meter.on_stats(start.elapsed(), stats.collect());
            for (_, ssrc) in network.meter.key_frame_requests(start.elapsed()) {
                if let Some(track) = self.remotes.lock().await.get(&ssrc) {
                    let request = vec![receiver::key_frame_request(ssrc)];
                    track.write_rtcp(request).await.map_err(Error::stack)?;
                }
            }
            while let Some(arrival) = network.poll(start.elapsed()) {
                self.ports[&arrival.connection].send(&arrival.datagram, arrival.at_receiver).await;
            }
            let next = players
                .iter()
                .filter_map(Player::next_event)
                .chain(network.next_event())
                .fold(scenario.duration, Duration::min);
            tokio::select! {
                Some((index, datagram, to_receiver)) = self.datagrams.recv() => network.send(start.elapsed(), index, to_receiver, (datagram, Ecn::NotCapable)),
                Some((index, packet)) = self.packets.recv() => network.meter.on_received(start.elapsed(), index, &packet),
                () = tokio::time::sleep_until(start + next) => {}
            }
        }
        Ok(network.meter.results())
    }
}

async fn receive(
    peer: Peer,
    connection: usize,
    packets: mpsc::Sender<(usize, rtc::rtp::Packet)>,
    remotes: Remotes,
) {
    let mut tracks = JoinSet::new();
    while let Some(track) = peer.next_track().await {
        let ssrcs = track.ssrcs().await;
        remotes.lock().await.extend(ssrcs.into_iter().map(|ssrc| (ssrc, track.clone())));
        let packets = packets.clone();
        tracks.spawn(async move {
            while let Some(event) = track.poll().await {
                if let TrackRemoteEvent::OnRtpPacket(packet) = event {
                    packets.send((connection, packet)).await.ok()?;
                }
            }
            Some(())
        });
    }
}

impl Outlet {
    async fn play(
        &self,
        now: Duration,
        index: usize,
        player: &mut Player<'_>,
        network: &mut Network<'_>,
    ) -> Result<(), Error> {
        while let Some(step) = player.poll(now) {
            match step {
                Step::Reconfigure => {
                    if player.track.layering.is_none() {
                        self.flow.configure(player.track.flow_config(now)).map_err(Error::stack)?;
                    }
                    player.attach(now, Some(&self.flow))?;
                }
                Step::End => self
                    .peer
                    .connection()
                    .remove_track(&self.track.sender)
                    .await
                    .map_err(Error::stack)?,
                Step::Frame => {
                    let target = self.flow.target();
                    let packets = player.forwarded(now).unwrap_or_else(|| {
                        player.frame(
                            target,
                            Some(self.flow.frame_budget()),
                            self.flow.take_key_frame_request(),
                        )
                    });
                    network.meter.on_frame(now, index, target, &packets);
                    for packet in packets {
                        self.track.write(stack::payload_type(player.track.audio), packet).await?;
                    }
                }
            }
        }
        Ok(())
    }
}
