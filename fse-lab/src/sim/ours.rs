//! A sender with `fse-interceptor` installed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fse_core::Bitrate;
use fse_interceptor::{Control, ExternalFlow, Flow, Stats};
use fse_net::link::Ecn;
use rtc::sansio::Protocol;

use super::data::Transfer;
use super::peer::RtcPeer;
use super::{Peer, Sender, stack};
use crate::media::Packet;
use crate::scenario::Groups;
use crate::{CouplingName, Error, Scenario};

pub(super) struct Ours<'a> {
    peer: RtcPeer,
    scenario: &'a Scenario,
    control: Control,
    flows: BTreeMap<usize, Flow>,
    transfer: Option<Transfer>,
}

impl<'a> Ours<'a> {
    pub(super) fn new(
        now: Instant,
        scenario: &'a Scenario,
        connection: usize,
        groups: &mut Groups,
    ) -> Result<Self, Error> {
        let (stack, control, flows) = stack::sending_stack(scenario, connection, groups)?;
        let mut peer = RtcPeer::sender(now, stack, scenario, connection)?;
        let transfer = scenario.data_of(connection).map(|track| {
            let config = scenario.tracks[track].flow_config(Duration::ZERO);
            let flow =
                (scenario.coupling != CouplingName::Off).then(|| control.external_flow(config));
            Transfer::new(&mut peer.connection, track, flow.transpose().map_err(Error::stack)?)
        });
        Ok(Self { transfer: transfer.transpose()?, peer, scenario, control, flows })
    }

    fn external(&self) -> Option<&ExternalFlow> {
        Some(self.transfer.as_ref()?.pacer.as_ref()?.flow())
    }
}

impl Peer for Ours<'_> {
    fn deliver(&mut self, now: Instant, datagram: &[u8], ecn: Ecn) -> Result<(), Error> {
        self.peer.deliver(now, datagram, ecn)
    }

    fn drive(
        &mut self,
        now: Instant,
        send: &mut dyn FnMut(Bytes, Ecn),
    ) -> Result<Option<Instant>, Error> {
        self.peer.drive_with(self.transfer.as_mut(), now, send)
    }

    fn is_connected(&self) -> bool {
        self.peer.connected
    }
}

impl Sender for Ours<'_> {
    fn offer(&mut self, now: Instant) -> Result<String, Error> {
        self.peer.offer(now)
    }

    fn accept(&mut self, now: Instant, answer: String) -> Result<(), Error> {
        self.peer.accept(now, answer)
    }

    fn configure(&mut self, now: Instant, track: usize, time: Duration) -> Result<(), Error> {
        let settings = &self.scenario.tracks[track];
        let config = settings.flow_config(time);
        let configured = match self.transfer.as_mut().filter(|transfer| transfer.track == track) {
            Some(transfer) => {
                transfer.running = settings.is_on(time);
                self.external().map_or(Ok(()), |flow| flow.configure(config))
            }
            // Its subscriber configures it, with the source's layers.
            None if settings.layering.is_some() => Ok(()),
            None => self.flows[&track].configure(config),
        };
        configured.map_err(Error::stack)?;
        self.peer.connection.handle_timeout(now).map_err(Error::stack)
    }

    fn end(&mut self, now: Instant, track: usize, time: Duration) -> Result<(), Error> {
        match self.scenario.tracks[track].data {
            true => self.configure(now, track, time),
            false => self.peer.remove(track),
        }
    }

    fn demand(&mut self, track: usize) -> (Bitrate, bool) {
        match self.flows.get(&track) {
            Some(flow) => (flow.target(), flow.take_key_frame_request()),
            None => (self.external().map_or(Bitrate::ZERO, ExternalFlow::target), false),
        }
    }

    fn flow(&self, track: usize) -> Option<&Flow> {
        self.flows.get(&track)
    }

    fn write(&mut self, now: Instant, track: usize, packet: Packet) -> Result<(), Error> {
        self.peer.write(now, track, packet)
    }

    fn group(&self) -> Option<u64> {
        self.control.stats().group.map(|group| group.id)
    }

    fn stats(&self) -> Option<Stats> {
        Some(self.control.stats())
    }

    fn messages_sent(&self) -> u64 {
        self.transfer.as_ref().map_or(0, |transfer| transfer.sent)
    }
}
