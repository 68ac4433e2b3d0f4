//! A publisher, one subscriber on a real flow, and a viewer that checks what it is sent.

use std::collections::{BTreeMap, BTreeSet};

use fse_forward::{Codec, Packet, Publisher, Subscriber};
use fse_interceptor::{Builder, FlowConfig};
use fse_net::link::LinkConfig;
use integration_tests::rig::{Reports, Rig, Source, VIDEO};
use rtc::interceptor::{Registry, SenderReportBuilder, Slot};

use crate::encoder::{Encoder, Layout, Trailer};

/// Turns one picture's packets of an encoding into those that arrive.
pub(crate) type Uplink = Box<dyn FnMut(usize, Vec<Packet>) -> Vec<Packet>>;

pub(crate) struct Call {
    pub(crate) rig: Rig,
    pub(crate) encoders: Vec<Encoder>,
    pub(crate) publisher: Publisher,
    pub(crate) subscriber: Subscriber,
    pub(crate) uplink: Uplink,
    pub(crate) requests: usize,
    /// By their sequence numbers, which are extended.
    pub(crate) forwarded: BTreeMap<i64, Packet>,
}

impl Call {
    /// After six seconds.
    pub(crate) fn new(codec: Codec, layout: Layout, link: LinkConfig) -> Self {
        let mut call = Self::idle(codec, layout, link);
        call.subscribe(FlowConfig::new());
        call.run(180);
        call
    }

    /// Before the subscription, and the first picture.
    pub(crate) fn idle(codec: Codec, layout: Layout, link: LinkConfig) -> Self {
        let registry = Registry::new().with(Slot::SenderReport, SenderReportBuilder::new().build());
        let mut rig = Rig::with_registry(registry, Builder::new(), link, Reports::Twcc);
        let encoders = Encoder::all(codec, layout);
        let publisher = Publisher::new(codec, encoders.len()).unwrap();
        let subscriber = Subscriber::new(rig.add(VIDEO, FlowConfig::new())).unwrap();
        rig.track(VIDEO).source = Source::Fixed(0);
        let (uplink, forwarded) = (Box::new(|_, packets| packets), BTreeMap::new());
        Self { rig, encoders, publisher, subscriber, uplink, requests: 0, forwarded }
    }

    pub(crate) fn subscribe(&mut self, config: FlowConfig) {
        self.subscriber.subscribe(self.publisher.source(), config).unwrap();
    }

    pub(crate) fn last(&self) -> &Packet {
        self.forwarded.values().next_back().unwrap()
    }

    /// Runs for so many pictures, at 30 a second. Returns the top layer of each that is forwarded.
    pub(crate) fn run(&mut self, pictures: usize) -> Vec<usize> {
        (0..pictures).filter_map(|_| self.picture(3000)).collect()
    }

    pub(crate) fn picture(&mut self, ticks: u32) -> Option<usize> {
        self.rig.run(f64::from(ticks / 90) / 1000.0);
        let (now, mut top) = (self.rig.instant(), None);
        for encoding in 0..self.encoders.len() {
            for packet in (self.uplink)(encoding, self.encoders[encoding].picture(ticks)) {
                let arrival = self.publisher.receive(now, encoding, packet);
                if let Some(packet) = arrival.and_then(|it| self.subscriber.forward(now, &it)) {
                    top = top.max(Trailer::read(&packet.payload).map(|it| it.layer()));
                    self.keep(packet);
                }
            }
        }
        while let Some(encoding) = self.publisher.poll_key_frame_request(now) {
            self.encoders[encoding].key_wanted = true;
            self.requests += 1;
        }
        top
    }

    fn keep(&mut self, packet: Packet) {
        let newest =
            self.forwarded.keys().next_back().copied().unwrap_or(packet.sequence_number.into());
        let index = newest + i64::from(packet.sequence_number.wrapping_sub(newest as u16) as i16);
        self.rig.write(packet.clone().into_rtp(VIDEO, 96, Some(3)));
        assert!(self.forwarded.insert(index, packet).is_none(), "{index} is used twice");
    }

    /// No number is missing, time runs forwards, each picture ends with its one marker, and each
    /// frame is whole and follows its references.
    #[track_caller]
    pub(crate) fn assert_plays(&self) {
        let indices: Vec<_> = self.forwarded.keys().collect();
        assert!(indices.windows(2).all(|pair| pair[1] - pair[0] == 1), "a number is missing");
        let media: Vec<_> = self.forwarded.values().filter(|it| !it.payload.is_empty()).collect();
        let mut decoded = BTreeSet::from([0]);
        for picture in media.chunk_by(|a, b| a.timestamp == b.timestamp) {
            assert_eq!(picture.iter().position(|it| it.marker), Some(picture.len() - 1));
            let trailers: Vec<_> =
                picture.iter().map(|it| Trailer::read(&it.payload).unwrap()).collect();
            for frame in trailers.chunk_by(|a, b| a.id == b.id) {
                assert!(frame.iter().map(|it| it.index).eq(0..frame[0].count), "{frame:?}");
                assert!(frame[0].references.iter().all(|it| decoded.contains(it)), "{frame:?}");
                decoded.insert(frame[0].id);
            }
        }
        let numbers: Vec<_> = media
            .iter()
            .filter_map(|it| it.dependency_descriptor.as_ref())
            .map(|it| u16::from_be_bytes([it[1], it[2]]))
            .collect();
        assert!(numbers.windows(2).all(|pair| pair[1].wrapping_sub(pair[0]) < 100), "{numbers:?}");
        for pair in media.windows(2).filter(|pair| pair[0].timestamp != pair[1].timestamp) {
            assert!(pair[1].timestamp.wrapping_sub(pair[0].timestamp) < 900_000, "{pair:?}");
        }
    }

    /// How much each picture's id is above the one before, for VP8.
    pub(crate) fn picture_id_steps(&self) -> BTreeSet<u16> {
        let ends = self.forwarded.values().filter(|it| it.marker);
        let ids: Vec<_> =
            ends.map(|it| u16::from_be_bytes([it.payload[2], it.payload[3]])).collect();
        ids.windows(2).map(|pair| pair[1].wrapping_sub(pair[0]) & 0x7FFF).collect()
    }
}
