//! str0m as the sender, in RTP mode with its own estimator, pacer and probes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fse_core::Bitrate;
use fse_net::link::Ecn;
use str0m::bwe::{self, BweKind};
use str0m::change::{SdpAnswer, SdpPendingOffer};
use str0m::media::{Direction, MediaKind, Mid};
use str0m::net::{Protocol, Receive};
use str0m::rtp::RtpWrite;
use str0m::{Candidate, Event, Input, Output, Rtc};

use super::split::Split;
use crate::media::Packet;
use crate::sim::peer::{RECEIVER, SENDER};
use crate::sim::{Peer, Sender, stack};
use crate::{Error, Scenario};

pub(super) struct Str0m<'a> {
    rtc: Rtc,
    split: Split<'a>,
    scenario: &'a Scenario,
    connection: usize,
    pending: Option<SdpPendingOffer>,
    /// Each track's media line, and the count of its packets.
    streams: BTreeMap<usize, (Mid, u64)>,
    key_frame_requests: BTreeSet<Mid>,
    estimate: Bitrate,
    outgoing: Vec<Bytes>,
    deadline: Instant,
}

impl<'a> Str0m<'a> {
    pub(super) fn new(
        now: Instant,
        split: Split<'a>,
        scenario: &'a Scenario,
        connection: usize,
    ) -> Result<Self, Error> {
        let estimate = scenario.connections[connection].start_rate;
        let config = Rtc::builder()
            .set_crypto_provider(Arc::new(str0m::crypto::from_feature_flags()))
            .set_rtp_mode(true);
        let mut rtc = config
            .clear_codecs()
            .enable_vp8(true)
            .enable_opus(true, false)
            .enable_bwe(Some(bwe::Bitrate::bps(estimate.as_bps())))
            .set_bwe_smoothing(false)
            .build(now);
        rtc.add_local_candidate(Candidate::host(SENDER, "udp").map_err(Error::stack)?);
        Ok(Self {
            rtc,
            split,
            scenario,
            connection,
            pending: None,
            streams: BTreeMap::new(),
            key_frame_requests: BTreeSet::new(),
            estimate,
            outgoing: Vec::new(),
            deadline: now,
        })
    }

    /// str0m wants its output drained after every change.
    fn drain(&mut self) -> Result<(), Error> {
        loop {
            match self.rtc.poll_output().map_err(Error::stack)? {
                Output::Timeout(deadline) => {
                    self.deadline = deadline;
                    return Ok(());
                }
                Output::Transmit(transmit) => {
                    self.outgoing.push(Vec::from(transmit.contents).into())
                }
                Output::Event(Event::EgressBitrateEstimate(BweKind::Twcc { estimate, .. })) => {
                    self.estimate = Bitrate::bps(estimate.as_u64())
                }
                Output::Event(Event::KeyframeRequest(request)) => {
                    self.key_frame_requests.insert(request.mid);
                }
                Output::Event(_) => {}
            }
        }
    }
}

impl Peer for Str0m<'_> {
    fn deliver(&mut self, now: Instant, datagram: &[u8], _: Ecn) -> Result<(), Error> {
        let receive =
            Receive::new(Protocol::Udp, RECEIVER, SENDER, datagram).map_err(Error::stack)?;
        self.rtc.handle_input(Input::Receive(now, receive)).map_err(Error::stack)?;
        self.drain()
    }

    fn drive(
        &mut self,
        now: Instant,
        send: &mut dyn FnMut(Bytes, Ecn),
    ) -> Result<Option<Instant>, Error> {
        // Its pacer releases one packet per timeout, and then asks to be called again at once.
        for _ in 0..1000 {
            if self.deadline > now {
                break;
            }
            self.rtc.handle_input(Input::Timeout(now)).map_err(Error::stack)?;
            self.drain()?;
        }
        self.outgoing.drain(..).for_each(|datagram| send(datagram, Ecn::NotCapable));
        Ok(Some(self.deadline))
    }

    fn is_connected(&self) -> bool {
        self.rtc.is_connected()
    }
}

impl Sender for Str0m<'_> {
    fn offer(&mut self, _: Instant) -> Result<String, Error> {
        let mut change = self.rtc.sdp_api();
        for (index, track) in self.scenario.tracks_of(self.connection) {
            let kind = if track.audio { MediaKind::Audio } else { MediaKind::Video };
            self.streams
                .insert(index, (change.add_media(kind, Direction::SendOnly, None, None, None), 0));
        }
        let (offer, pending) = change.apply().ok_or_else(|| Error::stack("str0m made no offer"))?;
        self.pending = Some(pending);
        self.drain()?;
        Ok(offer.to_sdp_string())
    }

    fn accept(&mut self, _: Instant, answer: String) -> Result<(), Error> {
        let pending =
            self.pending.take().ok_or_else(|| Error::stack("str0m has no offer pending"))?;
        self.rtc
            .sdp_api()
            .accept_answer(pending, SdpAnswer::from_sdp_string(&answer).map_err(Error::stack)?)
            .map_err(Error::stack)?;
        self.drain()
    }

    fn ssrc(&mut self, track: usize) -> u32 {
        self.rtc
            .direct_api()
            .stream_tx_by_mid(self.streams[&track].0, None)
            .map_or(0, |stream| *stream.ssrc())
    }

    fn configure(&mut self, now: Instant, track: usize, time: Duration) -> Result<(), Error> {
        if self.streams.values().all(|&(_, packets)| packets == 0)
            && self.scenario.tracks[track].is_on(time)
        {
            // What it probed during the handshake was not the scenario's link.
            self.estimate = self.scenario.connections[self.connection].start_rate;
            self.rtc.bwe().reset(bwe::Bitrate::bps(self.estimate.as_bps()));
            self.rtc
                .bwe()
                .set_bitrate(bwe::Bitrate::ZERO, bwe::Bitrate::bps(self.split.limits().1.as_bps()));
            self.deadline = now;
        }
        self.split.configure(time)
    }

    fn demand(&mut self, track: usize) -> (Bitrate, bool) {
        let key_frame = self.key_frame_requests.remove(&self.streams[&track].0);
        (self.split.target(track, self.estimate), key_frame)
    }

    fn write(&mut self, now: Instant, track: usize, packet: Packet) -> Result<(), Error> {
        let audio = self.scenario.tracks[track].audio;
        let (mid, count) =
            self.streams.get_mut(&track).ok_or_else(|| Error::stack("str0m has no such track"))?;
        *count += 1;
        let write = RtpWrite::new(
            stack::payload_type(audio).into(),
            (*count).into(),
            packet.timestamp,
            now,
            &packet.payload[..],
        );
        let mut api = self.rtc.direct_api();
        api.stream_tx_by_mid(*mid, None)
            .ok_or_else(|| Error::stack("str0m has no such stream"))?
            .write_rtp(write.marker(packet.marker).nackable(!audio));
        self.drain()
    }
}
