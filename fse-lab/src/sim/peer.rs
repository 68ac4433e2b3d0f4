//! An `rtc` PeerConnection, driven by hand.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Instant;

use bytes::Bytes;
use fse_net::link::Ecn;
use rtc::interceptor::{Packet as Intercepted, Registry, Slot, TaggedPacket};
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::peer_connection::event::RTCPeerConnectionEvent;
use rtc::peer_connection::message::RTCMessage;
use rtc::peer_connection::sdp::RTCSessionDescription;
use rtc::peer_connection::state::RTCPeerConnectionState;
use rtc::peer_connection::transport::RTCIceCandidateInit;
use rtc::peer_connection::{RTCPeerConnection, RTCPeerConnectionBuilder};
use rtc::rtp_transceiver::RTCRtpSenderId;
use rtc::sansio::Protocol;
use rtc::shared::{EcnCodepoint, TaggedBytesMut, TransportContext, TransportProtocol};

use super::arriving::Arriving;
use super::hook::{Hook, Hooked};
use super::{data, stack};
use crate::media::Packet;
use crate::{Error, Scenario};

/// Names only: no socket is opened in virtual time.
pub(super) const SENDER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5000);
pub(super) const RECEIVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5002);

pub(super) struct RtcPeer {
    pub(super) connection: RTCPeerConnection,
    transport: TransportContext,
    pub(super) connected: bool,
    /// Each track's sender and payload type.
    senders: BTreeMap<usize, (RTCRtpSenderId, u8)>,
    pub(super) received: Vec<rtc::rtp::Packet>,
    pub(super) messages_whole: u64,
    pub(super) arriving: Arriving,
}

impl RtcPeer {
    pub(super) fn new(
        now: Instant,
        (registry, media_engine): (Registry, MediaEngine),
        local: SocketAddr,
        remote: SocketAddr,
    ) -> Result<Self, Error> {
        let mut connection = RTCPeerConnectionBuilder::new()
            .with_media_engine(media_engine)
            .with_setting_engine(stack::settings(true))
            .with_interceptor_registry(registry.with(Slot::Custom(1), Hooked::new(SortRtcp)))
            .build(now)
            .map_err(Error::stack)?;
        let candidate =
            format!("candidate:1 1 udp 2130706431 {} {} typ host", local.ip(), local.port());
        connection
            .add_local_candidate(RTCIceCandidateInit { candidate, ..Default::default() })
            .map_err(Error::stack)?;
        let transport = TransportContext {
            local_addr: local,
            peer_addr: remote,
            ecn: None,
            transport_protocol: TransportProtocol::UDP,
        };
        Ok(Self {
            connection,
            transport,
            connected: false,
            senders: BTreeMap::new(),
            received: Vec::new(),
            messages_whole: 0,
            arriving: Arriving::default(),
        })
    }

    /// A sender with the tracks of one of the scenario's connections.
    pub(super) fn sender(
        now: Instant,
        stack: (Registry, MediaEngine),
        scenario: &Scenario,
        connection: usize,
    ) -> Result<Self, Error> {
        let mut peer = Self::new(now, stack, SENDER, RECEIVER)?;
        for (index, track) in scenario.tracks_of(connection) {
            let id = peer
                .connection
                .add_track(stack::track(index, track.audio))
                .map_err(Error::stack)?;
            peer.senders.insert(index, (id, stack::payload_type(track.audio)));
        }
        Ok(peer)
    }

    pub(super) fn offer(&mut self, now: Instant) -> Result<String, Error> {
        let offer = self.connection.create_offer(None).map_err(Error::stack)?;
        self.connection.set_local_description(now, offer.clone()).map_err(Error::stack)?;
        Ok(offer.sdp)
    }

    pub(super) fn accept(&mut self, now: Instant, answer: String) -> Result<(), Error> {
        RTCSessionDescription::answer(answer)
            .and_then(|answer| self.connection.set_remote_description(now, answer))
            .map_err(Error::stack)
    }

    pub(super) fn remove(&mut self, track: usize) -> Result<(), Error> {
        self.senders
            .remove(&track)
            .map_or(Ok(()), |(id, _)| self.connection.remove_track(id))
            .map_err(Error::stack)
    }

    pub(super) fn write(
        &mut self,
        now: Instant,
        track: usize,
        packet: Packet,
    ) -> Result<(), Error> {
        let (id, payload_type) = self.senders[&track];
        let mut sender = self
            .connection
            .rtp_sender(id)
            .ok_or_else(|| Error::stack("the track has no sender"))?;
        sender
            .write_rtp(now, packet.into_rtp(stack::ssrc(track), payload_type, None))
            .map_err(Error::stack)
    }

    pub(super) fn deliver(&mut self, now: Instant, datagram: &[u8], ecn: Ecn) -> Result<(), Error> {
        self.arriving.set(ecn);
        let transport = self.transport;
        self.connection
            .handle_read(TaggedBytesMut { now, transport, message: datagram.into() })
            .map_err(Error::stack)
    }

    /// Drives a data track too.
    pub(super) fn drive_with(
        &mut self,
        transfer: Option<&mut data::Transfer>,
        now: Instant,
        send: &mut dyn FnMut(Bytes, Ecn),
    ) -> Result<Option<Instant>, Error> {
        let transfer = transfer.map(|transfer| transfer.drive(now, &mut self.connection));
        Ok(transfer.transpose()?.flatten().into_iter().chain(self.drive(now, send)?).min())
    }

    pub(super) fn drive(
        &mut self,
        now: Instant,
        send: &mut dyn FnMut(Bytes, Ecn),
    ) -> Result<Option<Instant>, Error> {
        let connection = &mut self.connection;
        if connection.poll_timeout().is_some_and(|deadline| deadline <= now) {
            connection.handle_timeout(now).map_err(Error::stack)?;
        }
        while let Some(event) = connection.poll_event() {
            self.connected |= matches!(
                event,
                RTCPeerConnectionEvent::OnConnectionStateChangeEvent(
                    RTCPeerConnectionState::Connected
                )
            );
        }
        while let Some(read) = connection.poll_read() {
            match read.message {
                RTCMessage::RtpPacket(_, packet) => self.received.push(packet),
                RTCMessage::DataChannelMessage(_, message) => {
                    self.messages_whole +=
                        u64::from(message.data == data::message(self.messages_whole));
                }
                _ => {}
            }
        }
        while let Some(write) = connection.poll_write() {
            let ecn = match write.transport.ecn {
                Some(EcnCodepoint::Ect1) => Ecn::Scalable,
                Some(_) => Ecn::Capable,
                None => Ecn::NotCapable,
            };
            send(write.message.freeze(), ecn);
        }
        Ok(connection.poll_timeout())
    }
}

/// Implements [`Peer`](super::Peer) for a type that has an [`RtcPeer`] in its field `peer`.
macro_rules! delegate_peer {
    ($($type:tt)*) => {
        impl $crate::sim::Peer for $($type)* {
            fn deliver(&mut self, now: std::time::Instant, datagram: &[u8], ecn: fse_net::link::Ecn) -> Result<(), $crate::Error> {
                self.peer.deliver(now, datagram, ecn)
            }

            fn drive(&mut self, now: std::time::Instant, send: &mut dyn FnMut(bytes::Bytes, fse_net::link::Ecn)) -> Result<Option<std::time::Instant>, $crate::Error> {
                self.peer.drive(now, send)
            }

            fn is_connected(&self) -> bool {
                self.peer.connected
            }
        }
    };
}
pub(super) use delegate_peer;

/// The stock interceptors emit each stream's RTCP in hash order, which differs from run to run.
struct SortRtcp;

impl Hook for SortRtcp {
    fn on_write(&mut self, packet: TaggedPacket, writes: &mut VecDeque<TaggedPacket>) {
        let key = |packet: &TaggedPacket| match &packet.message.packet {
            Intercepted::Rtcp(parts) => parts.first().map(|part| {
                (part.header().packet_type as u8, part.header().count, part.destination_ssrc())
            }),
            _ => None,
        };
        let own = key(&packet);
        let later =
            writes.iter().rev().take_while(|other| own.is_some() && key(other) > own).count();
        writes.insert(writes.len() - later, packet);
    }
}
