//! Repairs what the peer sends: unwraps RTX (RFC 4588), asks for lost packets, and asks for a key
//! frame once one is beyond repair. It is sans-IO, and has no part in congestion control.

mod gaps;

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use crate::engine::{NameIds, RtpPacket, Stream};
pub use gaps::REPLAY_WINDOW;
use gaps::{Gaps, RoundTrip, Seen};

/// The stacks never unbind a simulcast encoding that changes its SSRC.
const MAX_STREAMS: usize = 1024;
const MAX_STRAYS: usize = 64;

/// An RTP packet from the peer.
pub(crate) trait Incoming: RtpPacket {
    /// Turns an RTX packet back into the one with this number on the `media` stream.
    fn unwrap(&mut self, media: Stream, sequence: u16, names: NameIds);
    /// A packet without a payload.
    fn empty(stream: Stream, sequence: u16, timestamp: u32) -> Self;
}

/// One incoming stream, as negotiated.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Remote {
    pub(crate) ssrc: u32,
    pub(crate) rtx: Option<u32>,
    pub(crate) names: NameIds,
    /// Whether the peer takes NACKs, and PLIs.
    pub(crate) nack: bool,
    pub(crate) pli: bool,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Action<P> {
    Nack {
        ssrc: u32,
        lost: Vec<u16>,
    },
    KeyFrame {
        ssrc: u32,
    },
    /// An empty packet for the application, in the place of lost padding.
    Fill(P),
}

#[derive(Debug, Default)]
struct Source {
    remote: Remote,
    payload_type: u8,
    /// The `mid` and `rid` of a simulcast encoding, by which its RTX stream is found (RFC 8852).
    name: Option<(Vec<u8>, Vec<u8>)>,
    gaps: Gaps,
}

impl Source {
    fn due(&self) -> Option<Instant> {
        self.gaps.due().filter(|_| self.remote.nack || self.remote.pli)
    }
}

#[derive(Default)]
pub(crate) struct Receiver<P> {
    /// By the media's SSRC.
    sources: BTreeMap<u32, Source>,
    /// The first packet of each stream that came with no source to belong to. RTX may begin long
    /// before its encoding, and a sender stops naming a stream once a report has acknowledged it.
    strays: VecDeque<P>,
    round_trip: RoundTrip,
    due: Option<Instant>,
    actions: VecDeque<Action<P>>,
}

fn name<P: RtpPacket>(packet: &P, mid: Option<u8>, rid: Option<u8>) -> Option<(&[u8], &[u8])> {
    packet.extension(mid?).zip(packet.extension(rid?))
}

impl<P: Incoming> Receiver<P> {
    /// Takes a media stream. One that is already known as another's RTX is ignored.
    pub(crate) fn bind(&mut self, remote: Remote) {
        if self.sources.values().any(|it| it.remote.rtx == Some(remote.ssrc)) {
            return;
        }
        if self.sources.len() == MAX_STREAMS && !self.has(remote.ssrc) {
            let quietest = self.sources.iter().min_by_key(|(_, it)| it.gaps.heard());
            quietest.map(|(&ssrc, _)| ssrc).inspect(|&ssrc| self.unbind(ssrc));
        }
        self.sources.entry(remote.ssrc).or_default().remote = remote;
    }

    #[cfg(feature = "webrtc-017")]
    pub(crate) fn bind_rtx(&mut self, media: u32, rtx: u32) {
        self.sources.entry(media).and_modify(|source| source.remote.rtx = Some(rtx));
    }

    pub(crate) fn unbind(&mut self, ssrc: u32) {
        self.sources.remove(&ssrc);
    }

    pub(crate) fn has(&self, ssrc: u32) -> bool {
        self.sources.contains_key(&ssrc)
    }

    /// Returns what the application should get for a packet: the packet itself, the original if it
    /// is RTX, or nothing if the other of the two has come before.
    pub(crate) fn on_packet(&mut self, now: Instant, mut packet: P) -> Option<P> {
        let is_rtx = !self.has(packet.ssrc());
        let source = match is_rtx {
            true => repaired_by(&packet, &mut self.sources, &mut self.strays),
            false => self.sources.get_mut(&packet.ssrc()),
        };
        let Some(source) = source else { return Some(packet) };
        let Remote { ssrc, names, .. } = source.remote;
        if is_rtx {
            let sequence = packet.original_sequence()?;
            packet.unwrap(Stream { ssrc, payload_type: source.payload_type }, sequence, names);
        } else {
            source.payload_type = packet.payload_type();
            if source.name.is_none() {
                let name = name(&packet, names.mid, names.rid);
                source.name = name.map(|(mid, rid)| (mid.to_vec(), rid.to_vec()));
            }
        }
        let seen = source.gaps.note(now, &packet, is_rtx);
        self.due = self.due.into_iter().chain(source.due()).min();
        match seen {
            Seen::Before if source.remote.rtx.is_some() => return None,
            Seen::Before | Seen::New => {}
            // With RTX, a late packet on the media's stream was only overtaken.
            Seen::Late(_) if !is_rtx && source.remote.rtx.is_some() => {}
            Seen::Late(asked) => asked.into_iter().for_each(|it| self.round_trip.measure(now, it)),
        }
        self.handle_timeout(now);
        Some(packet)
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if self.due.is_none_or(|due| due > now) {
            return;
        }
        for (&ssrc, source) in
            self.sources.iter_mut().filter(|it| it.1.due().is_some_and(|due| due <= now))
        {
            let Remote { nack, pli, .. } = source.remote;
            let found = source.gaps.look(now, self.round_trip.retry());
            if nack && !found.lost.is_empty() {
                self.actions.push_back(Action::Nack { ssrc, lost: found.lost });
            }
            if pli && found.broken {
                tracing::debug!(ssrc, "a packet is beyond repair, so a key frame is asked for");
                self.actions.push_back(Action::KeyFrame { ssrc });
            }
            let stream = Stream { ssrc, payload_type: source.payload_type };
            let fill = |(sequence, timestamp)| Action::Fill(P::empty(stream, sequence, timestamp));
            self.actions.extend(found.padding.into_iter().filter(|_| nack).map(fill));
        }
        self.due = self.sources.values().filter_map(Source::due).min();
    }

    /// What to do next. Call it until it returns `None`, after each packet and timeout.
    pub(crate) fn poll(&mut self) -> Option<Action<P>> {
        self.actions.pop_front()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.due
    }
}

/// The stream that an RTX packet repairs, if that has begun.
fn repaired_by<'a, P: RtpPacket>(
    packet: &P,
    sources: &'a mut BTreeMap<u32, Source>,
    strays: &mut VecDeque<P>,
) -> Option<&'a mut Source> {
    let ssrc = packet.ssrc();
    let first = strays.iter().find(|it| it.ssrc() == ssrc);
    let is_named = |source: &Source| {
        let NameIds { mid, repaired_rid, .. } = source.remote.names;
        let own = source.name.as_ref().map(|(mid, rid)| (&mid[..], &rid[..]));
        let given = name(packet, mid, repaired_rid).or_else(|| name(first?, mid, repaired_rid));
        own.is_some() && own == given
    };
    // An encoding that has changed its SSRC has left a stream of the same name behind.
    let repaired = sources.values_mut().filter(|it| it.remote.rtx == Some(ssrc) || is_named(it));
    let Some(source) = repaired.max_by_key(|it| it.gaps.heard()) else {
        if first.is_none() {
            strays.truncate(MAX_STRAYS - 1);
            strays.push_front(packet.clone());
        }
        return None;
    };
    source.remote.rtx = Some(ssrc);
    source.gaps.heard().map(|_| source)
}
