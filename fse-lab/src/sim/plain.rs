//! A sender with the stock interceptors alone: no congestion control and no pacer.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fse_core::Bitrate;
use fse_net::link::Ecn;
use rtc::interceptor::{Packet as Intercepted, Slot, TaggedPacket};
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;

use super::data::Transfer;
use super::hook::{Hook, Hooked};
use super::peer::RtcPeer;
use super::stack::{self, Stack};
use super::{Peer, Sender};
use crate::media::Packet;
use crate::{Error, Scenario};

/// What an encoder is set to if its track names no rate.
const DEFAULT_RATE: Bitrate = Bitrate::kbps(2500);

/// The SSRCs whose viewers have asked for a key frame. The stock chain does not pass PLIs on.
#[derive(Clone, Default)]
pub(super) struct KeyFrameRequests(Arc<Mutex<BTreeSet<u32>>>);

impl KeyFrameRequests {
    pub(super) fn install(&self, (registry, media_engine): Stack) -> Stack {
        (registry.with(Slot::Custom(3), Hooked::new(self.clone())), media_engine)
    }

    pub(super) fn take(&self, track: usize) -> bool {
        self.ssrcs().remove(&stack::ssrc(track))
    }

    fn ssrcs(&self) -> MutexGuard<'_, BTreeSet<u32>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Hook for KeyFrameRequests {
    fn on_read(&mut self, read: &TaggedPacket) {
        let Intercepted::Rtcp(parts) = &read.message.packet else { return };
        let requests = parts.iter().filter_map(|part| part.as_any().downcast_ref());
        self.ssrcs().extend(requests.map(|pli: &PictureLossIndication| pli.media_ssrc));
    }
}

pub(super) struct Plain<'a> {
    peer: RtcPeer,
    scenario: &'a Scenario,
    requests: KeyFrameRequests,
    transfer: Option<Transfer>,
}

impl<'a> Plain<'a> {
    pub(super) fn new(now: Instant, scenario: &'a Scenario, index: usize) -> Result<Self, Error> {
        let requests = KeyFrameRequests::default();
        let stack = requests.install(stack::base_stack(scenario.connections[index].rtx)?);
        let mut peer = RtcPeer::sender(now, stack, scenario, index)?;
        let transfer =
            scenario.data_of(index).map(|track| Transfer::new(&mut peer.connection, track, None));
        Ok(Self { transfer: transfer.transpose()?, peer, scenario, requests })
    }
}

impl Peer for Plain<'_> {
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

impl Sender for Plain<'_> {
    fn offer(&mut self, now: Instant) -> Result<String, Error> {
        self.peer.offer(now)
    }

    fn accept(&mut self, now: Instant, answer: String) -> Result<(), Error> {
        self.peer.accept(now, answer)
    }

    fn configure(&mut self, _: Instant, track: usize, time: Duration) -> Result<(), Error> {
        if let Some(transfer) = self.transfer.as_mut().filter(|transfer| transfer.track == track) {
            transfer.running = self.scenario.tracks[track].is_on(time);
        }
        Ok(())
    }

    fn demand(&mut self, index: usize) -> (Bitrate, bool) {
        let track = &self.scenario.tracks[index];
        let own = Some(track.ceiling).filter(|&ceiling| ceiling < Bitrate::MAX);
        let default = DEFAULT_RATE.max(track.min.unwrap_or_default());
        (track.max.or(own).unwrap_or(default), self.requests.take(index))
    }

    fn write(&mut self, now: Instant, track: usize, packet: Packet) -> Result<(), Error> {
        self.peer.write(now, track, packet)
    }

    fn messages_sent(&self) -> u64 {
        self.transfer.as_ref().map_or(0, |transfer| transfer.sent)
    }
}
