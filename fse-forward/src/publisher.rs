use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fse_interceptor::{DataSize, Layers, Step};

use crate::arrival::{MAX_LAYERS, Role, StreamId};
use crate::codec::Reader;
use crate::order::{Order, Place};
use crate::requests::Requests;
use crate::survey::{Announcement, Survey};
use crate::{Arrival, Codec, Error, Packet, Source};

/// A layer counts as watched for this long after its last watcher, since restarting it costs a key
/// frame.
const LINGER: Duration = Duration::from_secs(5);

/// One incoming track, with all its simulcast encodings.
#[derive(Debug)]
pub struct Publisher {
    source: Source,
    encodings: Vec<Encoding>,
    survey: Survey,
    /// When each layer was last known to be watched.
    watched: [Option<Instant>; MAX_LAYERS],
}

#[derive(Debug, Default)]
struct Encoding {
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
            if follows || Reader::default().read(codec, 0, packet).0.key {
                tracing::debug!(packet.sequence_number, "a publisher has restarted its numbering");
                (*order, self.reader) = (Order::new(now, packet), Reader::default());
                self.restarts += 1;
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
    /// measured, and so are the spatial layers of a single VP9 or AV1 encoding.
    pub fn new(codec: Codec, encodings: usize) -> Result<Self, Error> {
        if !(1..=if codec.is_audio() { 1 } else { MAX_LAYERS }).contains(&encodings) {
            return Err(Error::Encodings(encodings));
        }
        let may_be_svc = encodings == 1 && matches!(codec, Codec::Vp9 | Codec::Av1);
        let count = if may_be_svc { MAX_LAYERS } else { encodings };
        let layers = (!codec.is_audio()).then(|| Layers::measured(count)).transpose()?;
        Ok(Self {
            source: Source::new(codec, encodings, count, layers),
            encodings: (0..encodings).map(|_| Encoding::default()).collect(),
            survey: Survey::new(),
            watched: [None; MAX_LAYERS],
        })
    }

    /// What subscribers subscribe to.
    pub fn source(&self) -> &Source {
        &self.source
    }

    /// Takes a packet of an `encoding`, counted from the smallest picture up. Give the result to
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
        let (mut role, announced) = stream.reader.read(codec, index, &packet);
        // If a new descriptor structure was lost, subscribers must start again at a key frame.
        stream.restarts += u64::from(had_structure && !stream.reader.has_structure());
        let announced = announced.filter(|_| (stream.restarts, index) >= stream.announced);
        if announced.is_some() {
            stream.announced = (stream.restarts, index);
        }
        packet
            .dependency_descriptor
            .take_if(|_| codec != Codec::Av1 || !stream.reader.has_structure());
        if !self.source.0.is_svc() {
            (role.layer, role.needed_by, role.ends) = (encoding, 1 << encoding, packet.marker);
        }
        let serial = self.source.0.serial.fetch_add(1, Relaxed) + 1;
        // Subscribers have missed what overtook a late packet, so they cannot start with it.
        role.key &= !late;
        if role.key {
            stream.requests.answered = serial;
        }
        let stream = StreamId { encoding, restarts: stream.restarts };
        if !packet.payload.is_empty() {
            self.measure(now, &packet, &role, late, announced);
        }
        let (source, active) = (self.source.0.id, self.survey.active);
        Some(Arrival { source, serial, stream, index, late, role, active, packet })
    }

    fn measure(
        &mut self,
        now: Instant,
        packet: &Packet,
        role: &Role,
        late: bool,
        announced: Option<Announcement>,
    ) {
        let Self { source: Source(shared), survey, .. } = self;
        let Some(layers) = &shared.layers else { return };
        match announced {
            Some(announced) if shared.is_svc() => survey.announce_all(announced),
            Some(announced) => survey.announce_one(role.layer, announced),
            None => {}
        }
        if (!late && survey.on_packet(now, role, packet.timestamp)) || announced.is_some() {
            shared.set_looks(survey.looks);
        }
        // A spatial layer costs its own frames, and those of lower layers that it refers to.
        for layer in (0..shared.count).filter(|layer| role.needed_by >> layer & 1 == 1) {
            if survey.is_sent(now, layer) {
                let size = DataSize::bytes(packet.payload.len() as u64);
                layers.count_step(Step { layer, temporal: role.temporal }, size);
            }
        }
    }

    /// An encoding for which to send a PLI now. Call it until it returns `None`, after each packet
    /// and on a timer of 100 ms or so. Each encoding is asked at most twice a second.
    pub fn poll_key_frame_request(&mut self, now: Instant) -> Option<usize> {
        let mut all = self.encodings.iter_mut().zip(&self.source.0.wishes);
        all.position(|(encoding, wish)| encoding.requests.poll(now, wish.load(Relaxed)))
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
