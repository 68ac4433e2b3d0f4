//! How the lab's receiver recovers from loss, which is how Chromium does.
//!
//! It asks for a packet as soon as a later one shows the gap, and again every 100 ms until the
//! packet, its repair or enough FEC has come. The stock generator asks only on a timer, and goes
//! on asking after a repair.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use rtc::interceptor::{FlexFec03Decoder, Packet, StreamInfo, TaggedPacket};
use rtc::rtcp::transport_feedbacks::transport_layer_nack::{NackPair, TransportLayerNack};
use rtc::rtp;

use super::hook::{Hook, tagged};

/// The round trip that Chromium assumes while it only receives.
const RETRY: Duration = Duration::from_millis(100);
/// By then the viewer has asked for a key frame.
const MAX_TRIES: u8 = 30;
const MAX_MISSING: usize = 1000;
/// The decoder is slow, so it starts with the first FEC packet, from this many media packets.
const RECENT: usize = 64;

struct Missing {
    sequence: u16,
    due: Instant,
    tries: u8,
}

#[derive(Default)]
struct Stream {
    rtx: Option<u32>,
    fec: Option<u32>,
    highest: Option<u16>,
    missing: VecDeque<Missing>,
    recent: VecDeque<rtp::Packet>,
    decoder: Option<FlexFec03Decoder>,
}

impl Stream {
    fn on_sequence(&mut self, now: Instant, sequence: u16) {
        let highest = *self.highest.get_or_insert(sequence);
        let step = sequence.wrapping_sub(highest) as i16;
        if step <= 0 {
            return self.missing.retain(|missing| missing.sequence != sequence);
        }
        let skipped = (1..step).map(|step| highest.wrapping_add_signed(step));
        self.missing.extend(skipped.map(|sequence| Missing { sequence, due: now, tries: 0 }));
        self.missing.drain(..self.missing.len().saturating_sub(MAX_MISSING));
        self.highest = Some(sequence);
    }

    /// Returns the packets that this one lets it recover. As in Chromium, RTX does not help FEC.
    fn decode(&mut self, media: u32, packet: &rtp::Packet) -> Vec<rtp::Packet> {
        let Some(fec) = self.fec else { return Vec::new() };
        if self.decoder.is_none() && packet.header.ssrc == media {
            self.recent.drain(..self.recent.len().saturating_sub(RECENT));
            self.recent.push_back(packet.clone());
            return Vec::new();
        }
        let decoder = self.decoder.get_or_insert_with(|| FlexFec03Decoder::new(fec, media));
        self.recent.drain(..).chain([packet.clone()]).flat_map(|it| decoder.decode(it)).collect()
    }

    fn take_due(&mut self, now: Instant) -> Vec<NackPair> {
        let mut pairs: Vec<NackPair> = Vec::new();
        for missing in self.missing.iter_mut().filter(|missing| missing.due <= now) {
            (missing.due, missing.tries) = (now + RETRY, missing.tries + 1);
            match pairs.last_mut().map(|it| (missing.sequence.wrapping_sub(it.packet_id), it)) {
                Some((after @ 1..=16, pair)) => pair.lost_packets |= 1 << (after - 1),
                _ => pairs.push(NackPair { packet_id: missing.sequence, lost_packets: 0 }),
            }
        }
        self.missing.retain(|missing| missing.tries < MAX_TRIES);
        pairs
    }
}

#[derive(Default)]
pub(super) struct Recovery {
    /// By the media's SSRC.
    streams: BTreeMap<u32, Stream>,
    media_of: BTreeMap<u32, u32>,
    due: Option<Instant>,
}

impl Hook for Recovery {
    fn on_bind_remote(&mut self, info: &StreamInfo) {
        // The stack binds the RTX and FEC streams too, after their media.
        let has_nack =
            info.rtcp_feedback.iter().any(|it| it.typ == "nack" && it.parameter.is_empty());
        if has_nack && !self.media_of.contains_key(&info.ssrc) {
            let (rtx, fec) = (info.ssrc_rtx, info.ssrc_fec);
            let ssrcs = [Some(info.ssrc), rtx, fec].into_iter().flatten();
            self.media_of.extend(ssrcs.map(|ssrc| (ssrc, info.ssrc)));
            self.streams.insert(info.ssrc, Stream { rtx, fec, ..Stream::default() });
        }
    }

    fn pass_read(&mut self, read: TaggedPacket, reads: &mut VecDeque<TaggedPacket>) {
        let (now, transport) = (read.now, read.transport);
        let Packet::Rtp(packet) = &read.message.packet else { return reads.push_back(read) };
        let ssrc = packet.header.ssrc;
        let stream =
            self.media_of.get(&ssrc).and_then(|&it| Some((it, self.streams.get_mut(&it)?)));
        let Some((media, stream)) = stream else { return reads.push_back(read) };
        let is_rtx = stream.rtx == Some(ssrc);
        let recovered = if is_rtx { Vec::new() } else { stream.decode(media, packet) };
        let own = match is_rtx {
            true => packet.payload.first_chunk().map(|&original| u16::from_be_bytes(original)),
            false => (ssrc == media).then_some(packet.header.sequence_number),
        };
        for sequence in own.into_iter().chain(recovered.iter().map(|it| it.header.sequence_number))
        {
            stream.on_sequence(now, sequence);
        }
        if stream.missing.back().is_some_and(|missing| missing.tries == 0) {
            self.due = Some(now);
        }
        reads.extend((stream.fec != Some(ssrc)).then_some(read));
        let tag = |packet| TaggedPacket { transport, ..tagged(now, Packet::Rtp(packet)) };
        reads.extend(recovered.into_iter().map(tag));
    }

    fn on_timeout(&mut self, now: Instant, writes: &mut VecDeque<TaggedPacket>) {
        if self.due.is_none_or(|due| now < due) {
            return;
        }
        for (&media_ssrc, stream) in &mut self.streams {
            // The stack marshals no more pairs into one packet.
            for nacks in stream.take_due(now).chunks(250) {
                let nack = TransportLayerNack { sender_ssrc: 1, media_ssrc, nacks: nacks.to_vec() };
                writes.push_back(tagged(now, Packet::Rtcp(vec![Box::new(nack)])));
            }
        }
        self.due = self.streams.values().flat_map(|it| &it.missing).map(|it| it.due).min();
    }

    fn deadline(&self) -> Option<Instant> {
        self.due
    }
}
