//! A sender with `fse-interceptor` installed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fse_core::Bitrate;
use fse_interceptor::Flow;
use rtc::sansio::Protocol;

use super::peer::{RtcPeer, delegate_peer};
use super::{Sender, stack};
use crate::media::Packet;
use crate::{Error, Scenario};

pub(super) struct Ours<'a> {
    peer: RtcPeer,
    scenario: &'a Scenario,
    flows: BTreeMap<usize, Flow>,
}

delegate_peer!(Ours<'_>);

impl<'a> Ours<'a> {
    pub(super) fn new(
        now: Instant,
        scenario: &'a Scenario,
        connection: usize,
    ) -> Result<Self, Error> {
        let (stack, flows) = stack::sending_stack(scenario, connection)?;
        Ok(Self { peer: RtcPeer::sender(now, stack, scenario, connection)?, scenario, flows })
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
        self.flows[&track]
            .configure(self.scenario.tracks[track].flow_config(time))
            .map_err(Error::stack)?;
        self.peer.connection.handle_timeout(now).map_err(Error::stack)
    }

    fn end(&mut self, _: Instant, track: usize, _: Duration) -> Result<(), Error> {
        self.peer.remove(track)
    }

    fn demand(&mut self, track: usize) -> (Bitrate, bool) {
        (self.flows[&track].target(), self.flows[&track].take_key_frame_request())
    }

    fn write(&mut self, now: Instant, track: usize, packet: Packet) -> Result<(), Error> {
        self.peer.write(now, track, packet)
    }
}
