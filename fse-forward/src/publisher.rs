use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fse_interceptor::{CaptureClock, DataSize, Layers, Step};

use crate::arrival::StreamId;
use crate::codec::{Reader, Reading};
use crate::order::{Order, Place};
use crate::requests::Requests;
use crate::role::{MAX_LAYERS, Role};
use crate::survey::{Announcement, Survey};
use crate::{Arrival, Clock, Codec, Error, Extension, Packet, Source};

/// A layer counts as watched for this long after its last watcher, since restarting it costs a key
/// frame.
const LINGER: Duration = Duration::from_secs(5);
/// After this long without a packet, a subscriber that has joined cannot ask for its key frame itself.
const STILL: Duration = Duration::from_millis(300);

/// One incoming track, with all its simulcast encodings.
#[derive(Debug)]
pub struct Publisher {
    source: Source,
    encodings: Vec<Encoding>,
    survey: Survey,
    /// When each layer was last known to be watched.
    watched: [Option<Instant>; MAX_LAYERS],
    clock: Clock,
    /// The serial of the last key frame of any encoding.
    last_key: u64,
    /// The last playout delay. Senders repeat it only until it has arrived here.
    playout_delay: Option<[u8; 3]>,
    /// What the last packet's redundancy has made up for, newest first.
    recovered: Vec<Packet>,
}

#[derive(Debug, Default)]
struct Encoding {
    /// Its place among the encodings, from the smallest picture up.
    layer: usize,
    clock: Option<CaptureClock>,
    order: Option<Order>,
    restarts: u64,
    /// The sequence number of a packet that has just fitted nowhere.
    stray: Option<u16>,
    reader: Reader,
    /// The restart count and index of the packet that last announced layers.
    announced: (u64, i64),
    requests: Requests,
}

impl Encoding {
    /// Returns the packet's index and whether it is late, or `None` to drop it.
    fn place(&mut self, now: Instant, codec: Codec, packet: &Packet) -> Option<(i64, bool)> {
        let order = self.order.get_or_insert_with(|| Order::new(now, packet));
        let mut place = order.place(now, packet, codec.clock_rate());
        if place == Place::Foreign {
            // One stray packet must not break the stream. A key frame or a second one is a restart.
            let follows = self.stray.replace(packet.sequence_number)
                == Some(packet.sequence_number.wrapping_sub(1));
            if follows || Reader::default().read(codec, 0, packet).role.key {
                tracing::debug!(packet.sequence_number, "a publisher has restarted its numbering");
                (*order, self.reader) = (Order::new(now, packet), Reader::default());
                (self.restarts, self.clock) = (self.restarts + 1, None);
                place = order.place(now, packet, codec.clock_rate());
            }
        }
        self.stray.take_if(|_| place != Place::Foreign);
        match place {
            Place::New(index) => Some((index, false)),
            Place::Late(index) => Some((index, true)),
            Place::Repeated | Place::Foreign => None,
        }
    }
}

impl Publisher {
    /// A track with one to four simulcast `encodings`. Their rates, sizes and temporal layers are
    /// measured, and so are the spatial layers of a single VP9 or AV1 encoding. The encodings become
    /// layers in the order of their sizes, or of their rates where those are unknown or equal.
    pub fn new(codec: Codec, encodings: usize) -> Result<Self, Error> {
        if !(1..=if codec.is_audio() { 1 } else { MAX_LAYERS }).contains(&encodings) {
            return Err(Error::Encodings(encodings));
        }
        let may_be_svc = encodings == 1 && matches!(codec, Codec::Vp9 | Codec::Av1);
        let count = if may_be_svc { MAX_LAYERS } else { encodings };
        let layers = (!codec.is_audio()).then(|| Layers::measured(count)).transpose()?;
        Ok(Self {
            source: Source::new(codec, encodings, count, layers),
            encodings: (0..encodings)
                .map(|layer| Encoding { layer, ..Encoding::default() })
                .collect(),
            survey: Survey::new(),
            watched: [None; MAX_LAYERS],
            clock: Clock::new(),
            last_key: 0,
            playout_delay: None,
            recovered: Vec::new(),
        })
    }

    /// Shares a clock with the same participant's other tracks.
    #[must_use]
    pub fn with_clock(self, clock: &Clock) -> Self {
        Self { clock: clock.clone(), ..self }
    }

    /// Takes the NTP time and the RTP timestamp of an encoding's sender report. Subscribers'
    /// timestamps and sender reports then follow the publisher's clock.
    pub fn on_sender_report(&mut self, now: Instant, encoding: usize, ntp: u64, timestamp: u32) {
        let rate = self.source.codec().clock_rate();
        // A sender without a wall clock reports zero (RFC 3550, section 6.4.1).
        if let Some(stream) = self.encodings.get_mut(encoding).filter(|_| ntp != 0) {
            stream.clock =
                Some(CaptureClock { timestamp, captured: self.clock.place(now, ntp), rate });
        }
    }

    /// What subscribers subscribe to.
    pub fn source(&self) -> &Source {
        &self.source
    }

    /// Takes a packet of an `encoding`, counted from 0 in any fixed order. Give the result to
    /// every subscriber, in the order in which it is returned.
    ///
    /// Give it padding and retransmissions too. It returns `None` for a duplicate, a stray packet
    /// or an encoding that the track does not have.
    pub fn receive(
        &mut self,
        now: Instant,
        encoding: usize,
        mut packet: Packet,
    ) -> Option<Arrival> {
        let (codec, stream) = (self.source.codec(), self.encodings.get_mut(encoding)?);
        let (index, late) = stream.place(now, codec, &packet)?;
        let had_structure = stream.reader.has_structure();
        let Reading { mut role, announced, described } = stream.reader.read(codec, index, &packet);
        // If a new descriptor structure was lost, subscribers must start again at a key frame.
        stream.restarts += u64::from(had_structure && !stream.reader.has_structure());
        let announced = announced.filter(|_| (stream.restarts, index) >= stream.announced);
        if announced.is_some() {
            stream.announced = (stream.restarts, index);
        }
        if !self.source.0.is_svc() {
            announced.into_iter().for_each(|it| self.survey.announce_one(stream.layer, it));
            if announced.is_some() {
                self.sort_layers();
            }
            let layer = self.encodings[encoding].layer;
            (role.layer, role.needed_by, role.ends) = (layer, 1 << layer, packet.marker);
        }
        let (serial, stream) =
            (self.source.0.serial.fetch_add(1, Relaxed) + 1, &mut self.encodings[encoding]);
        // Subscribers have missed what overtook a late packet, so they cannot start with it.
        role.key &= !late;
        if role.key {
            (stream.requests.answered, self.last_key) = (serial, serial);
        }
        let (stream, clock) = (StreamId { encoding, restarts: stream.restarts }, stream.clock);
        self.tend_header(now, &mut packet, role.key, late);
        if !packet.payload.is_empty() {
            self.measure(now, &packet, &role, late, announced);
        }
        let (source, active, sent) = (self.source.0.id, self.survey.active, self.survey.sent(now));
        Some(Arrival {
            source,
            serial,
            stream,
            index,
            late,
            role,
            active,
            sent,
            clock,
            described,
            packet,
        })
    }

    /// An audio packet that was lost, and that a later one has brought as RED. Call it until it
    /// returns `None` after each [`receive`](Self::receive), and treat the result alike.
    pub fn poll_recovered(&mut self, now: Instant) -> Option<Arrival> {
        std::iter::from_fn(|| {
            let packet = self.recovered.pop()?;
            Some(self.receive(now, 0, packet))
        })
        .flatten()
        .next()
    }

    /// Reads a packet's level and redundancy, and gives a key frame the playout delay.
    fn tend_header(&mut self, now: Instant, packet: &mut Packet, is_key: bool, late: bool) {
        let (mut pulse, is_audio) = (self.source.0.pulse(), self.source.codec().is_audio());
        pulse.heard = Some(now);
        if let Some(&[level]) =
            packet.extension(Extension::AudioLevel).filter(|_| is_audio && !late)
        {
            pulse.voice.hear(now, level);
        }
        let delay = packet.extension(Extension::PlayoutDelay).and_then(|it| it.try_into().ok());
        self.playout_delay = delay.or(self.playout_delay);
        if let Some(delay) = self.playout_delay.filter(|_| is_key) {
            let _ = packet.set_extension(Extension::PlayoutDelay, &delay);
        }
        let earlier = std::mem::take(&mut packet.redundancy).into_iter().rev().zip(1..);
        if let Some(order) = self.encodings[0].order.as_ref().filter(|_| is_audio && !late) {
            // RED has no sequence numbers. Senders repeat the packets just before, in order.
            let recover = |((offset, payload), back): ((u16, Bytes), u16)| {
                let timestamp = packet.timestamp.wrapping_sub(offset.into());
                let is_lost = !payload.is_empty() && order.lacks(back, timestamp);
                is_lost.then(|| {
                    Packet::new(
                        packet.sequence_number.wrapping_sub(back),
                        timestamp,
                        false,
                        payload,
                    )
                })
            };
            self.recovered = earlier.filter_map(recover).collect();
        }
    }

    /// Puts the simulcast encodings in the order of what they measure. Subscribers to one that
    /// moves start again at a key frame.
    fn sort_layers(&mut self) {
        for pair in std::iter::from_fn(|| self.survey.swap_two()).take(MAX_LAYERS * MAX_LAYERS) {
            for encoding in self.encodings.iter_mut().filter(|it| pair.contains(&it.layer)) {
                encoding.layer = pair[0] + pair[1] - encoding.layer;
                encoding.restarts += 1;
            }
        }
    }

    fn measure(
        &mut self,
        now: Instant,
        packet: &Packet,
        role: &Role,
        late: bool,
        announced: Option<Announcement>,
    ) {
        let (is_svc, survey) = (self.source.0.is_svc(), &mut self.survey);
        let Some(layers) = &self.source.0.layers else { return };
        announced.filter(|_| is_svc).into_iter().for_each(|it| survey.announce_all(it));
        let has_rates = !late && survey.on_packet(now, role, packet);
        // A spatial layer costs its own frames, and those of lower layers that it refers to.
        let size = DataSize::bytes(survey.weigh(role, packet) as u64);
        let counted = role.needed_by & survey.sent(now);
        for layer in (0..self.source.0.count).filter(|layer| counted >> layer & 1 == 1) {
            layers.count_step(Step { layer, temporal: role.temporal }, size);
        }
        if has_rates && !is_svc {
            self.sort_layers();
        }
        if has_rates || announced.is_some() {
            self.source.0.set_looks(self.survey.looks);
        }
    }

    /// An encoding for which to send a PLI now. Call it until it returns `None`, after each packet
    /// and on a timer of 100 ms or so. Each encoding is asked at most twice a second.
    pub fn poll_key_frame_request(&mut self, now: Instant) -> Option<usize> {
        let shared = &self.source.0;
        // A stream that has yet to begin will do so with a key frame.
        let is_still =
            || shared.pulse().heard.is_some_and(|at| now.saturating_duration_since(at) >= STILL);
        let joined =
            Some(shared.joined.load(Relaxed)).filter(|&it| it > self.last_key && is_still());
        joined.into_iter().for_each(|serial| shared.wish_key_frame(0, serial - 1));
        let mut all = self.encodings.iter_mut();
        all.position(|it| it.requests.poll(now, shared.wishes[it.layer].load(Relaxed)))
    }

    /// How many layers, from the lowest up, the publisher should go on sending. It may stop the
    /// others until this rises again. Call it on a timer.
    ///
    /// A subscriber needs the layer that it forwards, those below it to fall back on, and the next
    /// one above to move up to, unless its [`Cap`](crate::Cap) rules that out. The count rises at
    /// once, and falls after 5 s.
    pub fn watched_layers(&mut self, now: Instant) -> usize {
        let (needed, mut watched) = (self.source.0.watched(), 0);
        for (layer, last) in self.watched.iter_mut().enumerate().take(self.source.0.count) {
            let last = if layer < needed { last.insert(now) } else { last.get_or_insert(now) };
            watched += usize::from(now.saturating_duration_since(*last) < LINGER);
        }
        watched
    }
}
