//! One outgoing track of a viewer. WHEP cannot renegotiate, so publishers come and go in it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use fse_forward::{Arrival, Cap, Codec, Status, Subscriber};
use fse_interceptor::{Flow, FlowConfig};
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::sync::watch;

use super::Track;
use super::line::Sink;
use super::section::Section;
use crate::Error;

/// What one of a [`Viewer`](super::Viewer)'s sections shows.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Seat {
    /// The published track.
    pub track: Track,
    /// Whether it plays, and if not, why.
    pub status: Status,
    /// The outgoing track's handle.
    pub flow: Flow,
}

pub(super) struct Slot {
    pub(super) audio: bool,
    /// Its place among the viewer's slots of its kind. A browser plays those of one place in step.
    pub(super) place: usize,
    pub(super) section: Section,
    subscriber: Mutex<Subscriber>,
    shown: watch::Sender<Option<(Track, FlowConfig)>>,
}

impl Slot {
    pub(super) fn new(
        audio: bool,
        place: usize,
        section: Section,
        flow: Flow,
    ) -> Result<Self, Error> {
        let subscriber = Mutex::new(Subscriber::new(flow).map_err(Error::stack)?);
        Ok(Self { audio, place, section, subscriber, shown: watch::Sender::new(None) })
    }

    fn subscriber(&self) -> MutexGuard<'_, Subscriber> {
        self.subscriber.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn track(&self) -> Option<Track> {
        self.shown.borrow().as_ref().map(|(track, _)| track.clone())
    }

    pub(super) fn can_play(&self, track: &Track) -> bool {
        self.section.payload_type(track.source.codec()).is_some()
    }

    pub(super) fn seat(&self) -> Option<Seat> {
        let (track, subscriber) = (self.track()?, self.subscriber());
        Some(Seat {
            track,
            status: subscriber.status(Instant::now()),
            flow: subscriber.flow().clone(),
        })
    }

    pub(super) fn show(&self, next: Option<(Track, FlowConfig)>) -> Result<(), fse_forward::Error> {
        if *self.shown.borrow() == next {
            return Ok(());
        }
        if let Some((track, _)) = next.as_ref().filter(|it| self.track().as_ref() != Some(&it.0)) {
            self.set_cap(track, Cap::new())?;
        }
        match &next {
            Some((track, config)) => self.subscriber().subscribe(&track.source, config.clone())?,
            None => self.subscriber().unsubscribe()?,
        }
        self.shown.send_replace(next);
        Ok(())
    }

    pub(super) fn set_cap(&self, track: &Track, cap: Cap) -> Result<(), fse_forward::Error> {
        // Without the descriptor, Chromium decodes only AV1's lowest spatial layer.
        let lowest_only =
            track.source.codec() == Codec::Av1 && !self.section.negotiated.has_descriptor();
        self.subscriber().set_cap(if lowest_only { cap.height(0) } else { cap })
    }

    pub(super) async fn run(self: Arc<Self>, sink: Box<dyn Sink>) {
        let (mut shown, mut feed) =
            (self.shown.subscribe(), None::<(Track, broadcast::Receiver<Arrival>)>);
        loop {
            let track = shown.borrow_and_update().as_ref().map(|(track, _)| track.clone());
            feed.take_if(|(old, _)| Some(&*old) != track.as_ref());
            feed = feed.or_else(|| Some((track.clone()?, track?.arrivals.upgrade()?.subscribe())));
            let Some((track, arrivals)) = &mut feed else {
                let _ = shown.changed().await;
                continue;
            };
            let payload_type = self.section.payload_type(track.source.codec()).unwrap_or_default();
            loop {
                let arrival = tokio::select! {
                    _ = shown.changed() => break,
                    arrival = arrivals.recv() => arrival,
                };
                let packet = match arrival {
                    Ok(arrival) => self.subscriber().forward(Instant::now(), &arrival),
                    // The subscriber notices by itself.
                    Err(RecvError::Lagged(_)) => None,
                    Err(RecvError::Closed) => break feed = None,
                };
                if let Some(packet) = packet
                    && let Err(error) =
                        sink.write(packet, payload_type, self.section.negotiated).await
                {
                    tracing::debug!(%error, "a viewer's connection refused a packet");
                }
            }
        }
    }
}
