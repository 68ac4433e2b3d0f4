//! The receiving end: webrtc-rs with its stock reports, and a browser's recovery from loss.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fse_interceptor::Feedback;
use rtc::interceptor::{
    CcFeedbackRecorder, Packet, Registry, Slot, TaggedPacket, TwccReceiverBuilder,
};
use rtc::peer_connection::configuration::interceptor_registry::{
    configure_rtcp_reports, configure_twcc_receiver_only,
};
use rtc::peer_connection::configuration::media_engine::{MIME_TYPE_FLEX_FEC03, MediaEngine};
use rtc::peer_connection::message::{RTCMessage, TaggedRTCMessage};
use rtc::peer_connection::sdp::RTCSessionDescription;
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use rtc::rtp_transceiver::rtp_sender::{RTCRtpCodec, RTCRtpCodecParameters, RtpCodecKind};
use rtc::sansio::Protocol;

use super::arriving::Arriving;
use super::hook::{Hook, Hooked, tagged};
use super::peer::{RECEIVER, RtcPeer, SENDER, delegate_peer};
use super::recovery::Recovery;
use super::stack;
use crate::Error;
use crate::scenario::Connection;

const MAX_REPORT_LEN: usize = 1200;
/// A report goes early once it has this many new packets, or they would not all fit.
const PACKETS_PER_REPORT: usize = 48;

pub(crate) fn receiving_stack(
    connection: &Connection,
    arriving: Arriving,
) -> Result<(Registry, MediaEngine), Error> {
    let (_, mut media_engine) = stack::base_stack(connection.rtx)?;
    if connection.fec {
        let rtp_codec =
            RTCRtpCodec { mime_type: MIME_TYPE_FLEX_FEC03.to_owned(), ..stack::codec(false) };
        let codec = RTCRtpCodecParameters { rtp_codec, payload_type: 49 };
        media_engine.register_codec(codec, RtpCodecKind::Video).map_err(Error::stack)?;
    }
    let registry = configure_rtcp_reports(Registry::new());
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
    // It comes after the reports, which must not count what it recovers as received.
    Ok((registry.with(Slot::Custom(10_500), Hooked::new(Recovery::default())), media_engine))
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
