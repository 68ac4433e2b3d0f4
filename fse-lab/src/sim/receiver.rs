//! The receiving end: webrtc-rs with its stock interceptors.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fse_interceptor::Feedback;
use rtc::interceptor::{
    CcFeedbackRecorder, Packet, Registry, Slot, StreamInfo, TaggedPacket, TwccReceiverBuilder,
};
use rtc::peer_connection::configuration::interceptor_registry::configure_twcc_receiver_only;
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::peer_connection::message::{RTCMessage, TaggedRTCMessage};
use rtc::peer_connection::sdp::RTCSessionDescription;
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use rtc::rtcp::transport_feedbacks::transport_layer_nack::{
    TransportLayerNack, nack_pairs_from_sequence_numbers,
};
use rtc::sansio::Protocol;

use super::arriving::Arriving;
use super::hook::{Hook, Hooked, tagged};
use super::peer::{RECEIVER, RtcPeer, SENDER, delegate_peer};
use super::stack;
use crate::Error;
use crate::scenario::Connection;

/// The stock NACK generator looks this many packets back.
const NACK_HORIZON: u16 = 512;
const MAX_REPORT_LEN: usize = 1200;
/// A report goes early once it has this many new packets, or they would not all fit.
const PACKETS_PER_REPORT: usize = 48;

pub(crate) fn receiving_stack(
    connection: &Connection,
    arriving: Arriving,
) -> Result<(Registry, MediaEngine), Error> {
    let (registry, mut media_engine) = stack::base_stack(connection.rtx)?;
    let interval = connection.feedback_interval;
    let registry = match connection.feedback {
        None => registry,
        Some(Feedback::Rfc8888) => registry.with(
            Slot::Rfc8888,
            Hooked::new(Rfc8888 {
                interval,
                arriving,
                recorder: CcFeedbackRecorder::new(),
                epoch: None,
                due: None,
                new: 0,
            }),
        ),
        Some(_) => {
            configure_twcc_receiver_only(Registry::new(), &mut media_engine)
                .map_err(Error::stack)?;
            registry.with(
                Slot::TwccReceiver,
                TwccReceiverBuilder::new().with_interval(interval).build(),
            )
        }
    };
    Ok((registry.with(Slot::Custom(2), Hooked::new(ForgetRepaired::default())), media_engine))
}

pub(crate) fn key_frame_request(media_ssrc: u32) -> Box<dyn rtc::rtcp::Packet> {
    Box::new(PictureLossIndication { sender_ssrc: 1, media_ssrc })
}

pub(super) struct Receiver {
    pub(super) peer: RtcPeer,
}

delegate_peer!(Receiver);

impl Receiver {
    pub(super) fn new(now: Instant, connection: &Connection) -> Result<Self, Error> {
        let arriving = Arriving::default();
        let mut peer =
            RtcPeer::new(now, receiving_stack(connection, arriving.clone())?, RECEIVER, SENDER)?;
        peer.arriving = arriving;
        Ok(Self { peer })
    }

    pub(super) fn answer(&mut self, now: Instant, offer: String) -> Result<String, Error> {
        let connection = &mut self.peer.connection;
        RTCSessionDescription::offer(offer)
            .and_then(|offer| connection.set_remote_description(now, offer))
            .map_err(Error::stack)?;
        let answer = connection.create_answer(None).map_err(Error::stack)?;
        connection.set_local_description(now, answer.clone()).map_err(Error::stack)?;
        Ok(answer.sdp)
    }

    pub(super) fn request_key_frame(&mut self, now: Instant, ssrc: u32) -> Result<(), Error> {
        let message = RTCMessage::RtcpPacket(String::new(), vec![key_frame_request(ssrc)]);
        self.peer.connection.handle_write(TaggedRTCMessage { now, message }).map_err(Error::stack)
    }

    pub(super) fn received(&mut self) -> impl Iterator<Item = rtc::rtp::Packet> {
        self.peer.received.drain(..)
    }
}

/// The stock interceptor reads the wall clock and reports no ECN, so the lab drives the stock
/// recorder itself.
struct Rfc8888 {
    interval: Duration,
    arriving: Arriving,
    recorder: CcFeedbackRecorder,
    epoch: Option<Instant>,
    due: Option<Instant>,
    new: usize,
}

impl Hook for Rfc8888 {
    fn on_read(&mut self, read: &TaggedPacket) {
        let Packet::Rtp(packet) = &read.message.packet else { return };
        let ecn = self.arriving.get();
        self.recorder.add_packet(read.now, packet.header.ssrc, packet.header.sequence_number, ecn);
        self.new += 1;
        self.due = if self.new >= PACKETS_PER_REPORT {
            Some(read.now)
        } else {
            self.due.or(Some(read.now + self.interval))
        };
    }

    fn on_timeout(&mut self, now: Instant, writes: &mut VecDeque<TaggedPacket>) {
        if self.due.take_if(|due| *due <= now).is_some() {
            self.new = 0;
            let timestamp =
                ((now - *self.epoch.get_or_insert(now)).as_nanos() << 16) / 1_000_000_000;
            let report = self.recorder.build_report(now, 1, timestamp as u32, MAX_REPORT_LEN);
            writes.push_back(tagged(now, Packet::Rtcp(vec![Box::new(report)])));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.due
    }
}

/// The stock NACK generator keeps asking for packets that RTX has repaired. A browser stops, and
/// senders that trust it to would otherwise drown in repairs here.
#[derive(Default)]
struct ForgetRepaired {
    media_of_rtx: BTreeMap<u32, u32>,
    repaired: BTreeMap<u32, VecDeque<u16>>,
}

impl Hook for ForgetRepaired {
    fn on_bind_remote(&mut self, info: &StreamInfo) {
        self.media_of_rtx.extend(info.ssrc_rtx.zip(Some(info.ssrc)));
    }

    fn on_read(&mut self, read: &TaggedPacket) {
        let Packet::Rtp(packet) = &read.message.packet else { return };
        if let Some((&media, &original)) =
            self.media_of_rtx.get(&packet.header.ssrc).zip(packet.payload.first_chunk())
        {
            self.repaired.entry(media).or_default().push_back(u16::from_be_bytes(original));
        } else if let Some(repaired) = self.repaired.get_mut(&packet.header.ssrc) {
            while repaired
                .front()
                .is_some_and(|&old| packet.header.sequence_number.wrapping_sub(old) > NACK_HORIZON)
            {
                repaired.pop_front();
            }
        }
    }

    fn on_write(&mut self, mut write: TaggedPacket, writes: &mut VecDeque<TaggedPacket>) {
        if let Packet::Rtcp(parts) = &mut write.message.packet
            && let [part] = &mut parts[..]
            && let Some(nack) = part.as_any().downcast_ref::<TransportLayerNack>()
            && let Some(repaired) = self.repaired.get(&nack.media_ssrc)
        {
            let missing: Vec<_> = nack
                .nacks
                .iter()
                .flat_map(|&pair| pair)
                .filter(|sequence| !repaired.contains(sequence))
                .collect();
            if missing.is_empty() {
                return;
            }
            *part = Box::new(TransportLayerNack {
                nacks: nack_pairs_from_sequence_numbers(&missing),
                ..nack.clone()
            });
        }
        writes.push_back(write);
    }
}
