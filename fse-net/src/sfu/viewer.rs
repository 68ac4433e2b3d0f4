//! A viewer's connection: one FSE over all that is forwarded to it.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use fse_forward::Cap;
use fse_interceptor::{Control, FlowConfig};
use tokio::sync::OnceCell;
use tokio::task::JoinSet;

use super::line::{Line, TICK};
use super::section::{self, Section};
use super::slot::Slot;
use super::{Seat, Setup, Track};
use crate::Error;
use crate::whep::{Offer, conform};

/// One viewer's connection, with a slot for each section of its offer. Dropping it closes that.
pub struct Viewer {
    line: Arc<dyn Line>,
    control: Control,
    slots: Vec<Arc<Slot>>,
    connected: OnceCell<bool>,
    tasks: JoinSet<()>,
}

impl Viewer {
    /// Opens its sockets, on the current tokio runtime.
    pub async fn new(setup: &Setup) -> Result<Self, Error> {
        // The stacks would keep a slot's first RTX payload type when its codec changes. So repairs
        // use the media's own stream.
        let (line, control) = setup.connect(false).await?;
        Ok(Self {
            line,
            control,
            slots: Vec::new(),
            connected: OnceCell::new(),
            tasks: JoinSet::new(),
        })
    }

    /// The connection's congestion control, for its stats or a recording.
    pub fn control(&self) -> &Control {
        &self.control
    }

    /// Answers the viewer's offer. It fails, naming the section, if one can play nothing.
    pub async fn answer(&mut self, offer: &Offer) -> Result<String, Error> {
        let all = offer.parsed.media_descriptions.iter().enumerate();
        let wanted: Vec<_> =
            all.filter(|it| conform::is_media(it.1) && it.1.has_attribute("recvonly")).collect();
        section::check(wanted.iter().copied())?;
        let (mut places, mut tracks) = (Vec::new(), Vec::new());
        for &(index, section) in &wanted {
            let first =
                section::codecs(section).into_iter().map(|it| it.1).min_by_key(|&it| it as usize);
            let Some(first) = first else { continue };
            let place = places.iter().filter(|&&(_, audio, _)| audio == first.is_audio()).count();
            places.push((index, first.is_audio(), place));
            tracks.push((format!("slot-{place}"), first));
        }
        let (answer, sinks) = self.line.answer(offer.sdp.clone(), &tracks).await?;
        let sections = Section::all(offer, &answer)?;
        for ((index, audio, place), sink) in places.into_iter().zip(sinks) {
            let flow = self
                .control
                .flow(sink.ssrc(), FlowConfig::new().paused(true))
                .map_err(Error::stack)?;
            let slot = Arc::new(Slot::new(audio, place, sections[index].clone(), flow)?);
            self.tasks.spawn(slot.clone().run(sink));
            self.slots.push(slot);
        }
        Ok(answer)
    }

    /// Waits until media can flow, and from then on for 100 ms each time. Returns false once the
    /// viewer has gone, or has not connected within 20 s.
    pub async fn next_tick(&self) -> bool {
        let Some(&connected) = self.connected.get() else {
            return *self.connected.get_or_init(|| self.line.connected()).await;
        };
        connected && tokio::time::timeout(TICK, self.line.ended()).await.is_err()
    }

    /// Forwards these tracks and no others, each with its settings. Call it on each tick: what has
    /// not changed costs nothing.
    ///
    /// If there are too few slots, a track whose publisher is silent gives way first, then one of a
    /// lower priority. Among equals, those that are shown stay. It fails if a setting is wrong.
    pub fn show<'a>(
        &self,
        tracks: impl IntoIterator<Item = (&'a Track, FlowConfig)>,
    ) -> Result<(), Error> {
        let (now, held): (_, Vec<_>) =
            (Instant::now(), self.slots.iter().map(|it| it.track()).collect());
        let slot_of = |track: &Track| held.iter().position(|it| it.as_ref() == Some(track));
        let mut wishes: Vec<_> =
            tracks.into_iter().filter(|it| !it.0.has_ended() && self.can_play(it.0)).collect();
        wishes.sort_by_cached_key(|(track, config)| {
            (
                track.source.is_silent(now),
                Reverse(config.weight.get().to_bits()),
                slot_of(track).is_none(),
            )
        });
        let mut free =
            [false, true].map(|audio| self.slots.iter().filter(|it| it.audio == audio).count());
        wishes.retain(|(track, _)| {
            let free = &mut free[usize::from(track.is_audio())];
            std::mem::replace(free, free.saturating_sub(1)) > 0
        });
        wishes.sort_by_key(|(track, _)| slot_of(track).is_none());

        let mut next: Vec<Option<(Track, FlowConfig)>> = vec![None; self.slots.len()];
        for (track, config) in wishes {
            // Best beside its publisher's other track, and else beside nobody's.
            let distance = |&at: &usize| {
                let mut beside =
                    self.slots.iter().zip(&next).filter(|it| it.0.place == self.slots[at].place);
                beside
                    .find_map(|it| it.1.as_ref())
                    .map_or(1, |(other, _)| 2 * usize::from(!other.is_with(track)))
            };
            let free =
                (0..next.len()).filter(|&at| next[at].is_none() && self.slots[at].can_play(track));
            if let Some(at) = slot_of(track).or_else(|| free.min_by_key(distance)) {
                next[at] = Some((track.clone(), config));
            }
        }
        self.slots.iter().zip(next).try_for_each(|(slot, next)| slot.show(next)).map_err(invalid)
    }

    /// Limits the size or frame rate of a track, for as long as it is shown. It fails if it is not.
    pub fn set_cap(&self, track: &Track, cap: Cap) -> Result<(), Error> {
        let slot = self.slots.iter().find(|it| it.track().as_ref() == Some(track));
        let slot =
            slot.ok_or_else(|| Error::Invalid(format!("track {} is not being shown", track.id)))?;
        slot.set_cap(track, cap).map_err(invalid)
    }

    /// Whether the viewer has the track's codec.
    pub fn can_play(&self, track: &Track) -> bool {
        self.slots.iter().any(|slot| slot.can_play(track))
    }

    /// What each of its slots for audio, or else for video, shows, in the order of its offer.
    pub fn seats(&self, audio: bool) -> Vec<Option<Seat>> {
        self.slots.iter().filter(|slot| slot.audio == audio).map(|slot| slot.seat()).collect()
    }
}

fn invalid(error: fse_forward::Error) -> Error {
    Error::Invalid(error.to_string())
}

impl fmt::Debug for Viewer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Viewer").field("slots", &self.slots.len()).finish_non_exhaustive()
    }
}
