//! A publisher's connection: packets come in, and requests for key frames go out.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use fse_forward::{Arrival, Clock, Codec, Publisher};
use fse_interceptor::Control;
use tokio::sync::{Mutex, broadcast, mpsc};
use tokio::task::JoinSet;

use super::line::{Event, Line, TICK, What};
use super::section::{self, Section};
use super::track::new_id;
use super::{Setup, Track};
use crate::Error;
use crate::whep::{Offer, conform};

/// In packets, about two seconds of all layers.
const BACKLOG: usize = 512;

/// One publisher's connection. Dropping it closes that, and ends its tracks.
pub struct Ingest {
    line: Arc<dyn Line>,
    control: Control,
    tracks: Mutex<mpsc::Receiver<Track>>,
    watched: Arc<AtomicUsize>,
    task: JoinSet<()>,
}

impl Ingest {
    /// Opens its sockets, on the current tokio runtime.
    pub async fn new(setup: &Setup) -> Result<Self, Error> {
        let (line, control) = setup.connect(true).await?;
        let (tracks, watched) = (Mutex::new(mpsc::channel(1).1), Arc::default());
        Ok(Self { line, control, tracks, watched, task: JoinSet::new() })
    }

    /// The connection's interceptor, which sends no media here.
    pub fn control(&self) -> &Control {
        &self.control
    }

    /// Answers the publisher's offer. It fails, naming the section, if one cannot be forwarded.
    pub async fn answer(&mut self, offer: &Offer) -> Result<String, Error> {
        let media = || {
            offer.parsed.media_descriptions.iter().enumerate().filter(|it| conform::is_media(it.1))
        };
        section::check(media())?;
        let mut most = 1;
        for (index, section) in media() {
            let (encodings, codec) =
                (conform::simulcast(section).len().max(1), section::codecs(section)[0].1);
            let refuse =
                |error| Error::Invalid(format!("{}: {error}", conform::name(index, section)));
            Publisher::new(codec, encodings).map_err(refuse)?;
            most = most.max(encodings);
        }
        let (answer, _) = self.line.answer(offer.sdp.clone(), &[]).await?;
        let sections: Arc<[_]> = Section::all(offer, &answer)?.into();
        let (opened, tracks) = mpsc::channel(sections.len());
        self.watched.store(most, Relaxed);
        let (query, watched) = (Arc::new(offer.query.clone()), self.watched.clone());
        let feeds = Feeds {
            sections,
            query,
            participant: new_id(),
            clock: Clock::new(),
            live: BTreeMap::new(),
            opened,
            watched,
        };
        self.tracks = Mutex::new(tracks);
        self.task.spawn(feeds.run(self.line.clone()));
        Ok(answer)
    }

    /// Waits until the next track has sent its first packet. `None` once the publisher has gone, or
    /// has not connected within 20 s.
    pub async fn next_track(&self) -> Option<Track> {
        self.tracks.lock().await.recv().await
    }

    /// How many of its video's layers, from the lowest up, somebody [needs](Publisher::watched_layers).
    pub fn watched_layers(&self) -> usize {
        self.watched.load(Relaxed)
    }
}

impl fmt::Debug for Ingest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ingest").finish_non_exhaustive()
    }
}

struct Feed {
    publisher: Publisher,
    arrivals: Arc<broadcast::Sender<Arrival>>,
    /// By encoding.
    ssrcs: BTreeMap<usize, u32>,
}

struct Feeds {
    sections: Arc<[Section]>,
    query: Arc<BTreeMap<String, String>>,
    participant: u64,
    clock: Clock,
    /// By section.
    live: BTreeMap<usize, Feed>,
    opened: mpsc::Sender<Track>,
    watched: Arc<AtomicUsize>,
}

impl Feeds {
    async fn run(mut self, line: Arc<dyn Line>) {
        let ((sender, mut events), sections) = (mpsc::channel(BACKLOG), self.sections.clone());
        let forward = async {
            let mut ticks = tokio::time::interval(TICK);
            ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
            loop {
                tokio::select! {
                    Some(event) = events.recv() => { self.on_event(Instant::now(), event); }
                    _ = ticks.tick() => self.on_tick(Instant::now()),
                }
                while let Some(ssrc) = self.poll_key_frame_request(Instant::now()) {
                    line.request_key_frame(ssrc).await;
                }
            }
        };
        if line.connected().await {
            tokio::select! {
                () = forward => {}
                () = line.receive(sections, sender) => {}
                () = line.ended() => {}
            }
        }
    }

    fn on_event(
        &mut self,
        now: Instant,
        Event { section, encoding, ssrc, what }: Event,
    ) -> Option<()> {
        let (payload_type, packet) = match what {
            What::Packet(payload_type, packet) => (payload_type, packet),
            What::Report(ntp, timestamp) => {
                self.live
                    .get_mut(&section)?
                    .publisher
                    .on_sender_report(now, encoding, ntp, timestamp);
                return Some(());
            }
        };
        let codec = self.sections[section].codecs.iter().find(|it| it.0 == payload_type)?.1;
        // A change of codec makes a new track, but not with every packet.
        let is_stale = |it: &Feed| {
            it.publisher.source().codec() != codec && it.publisher.source().is_silent(now)
        };
        if self.live.get(&section).is_none_or(is_stale) && !packet.payload.is_empty() {
            self.open(section, codec)?;
        }
        let feed =
            self.live.get_mut(&section).filter(|it| it.publisher.source().codec() == codec)?;
        feed.ssrcs.insert(encoding, ssrc);
        let first = feed.publisher.receive(now, encoding, packet);
        for arrival in
            first.into_iter().chain(std::iter::from_fn(|| feed.publisher.poll_recovered(now)))
        {
            // It fails only while nobody watches.
            let _ = feed.arrivals.send(arrival);
        }
        Some(())
    }

    fn open(&mut self, section: usize, codec: Codec) -> Option<()> {
        let (permit, encodings) =
            (self.opened.try_reserve().ok()?, self.sections[section].rids.len().max(1));
        let publisher = Publisher::new(codec, encodings).ok()?.with_clock(&self.clock);
        let arrivals = Arc::new(broadcast::Sender::new(BACKLOG));
        permit.send(Track {
            id: new_id(),
            participant: self.participant,
            query: self.query.clone(),
            source: publisher.source().clone(),
            arrivals: Arc::downgrade(&arrivals),
        });
        self.live.insert(section, Feed { publisher, arrivals, ssrcs: BTreeMap::new() });
        Some(())
    }

    fn on_tick(&mut self, now: Instant) {
        let videos = self.live.values_mut().filter(|it| !it.publisher.source().codec().is_audio());
        let watched = videos.map(|it| it.publisher.watched_layers(now)).max();
        watched.into_iter().for_each(|it| self.watched.store(it, Relaxed));
    }

    fn poll_key_frame_request(&mut self, now: Instant) -> Option<u32> {
        self.live.values_mut().find_map(|feed| {
            let mut encodings = std::iter::from_fn(|| feed.publisher.poll_key_frame_request(now));
            encodings.find_map(|encoding| feed.ssrcs.get(&encoding).copied())
        })
    }
}
