//! Plays one of a scenario's tracks along its timeline.

use std::time::Duration;

use fse_core::Bitrate;
use fse_interceptor::{Flow, FrameBudget};

use super::forwarded::{Forwarder, Shared};
use super::source::Source;
use super::upstream::Upstream;
use super::{Packet, Packetizer};
use crate::Error;
use crate::scenario::{Scenario, Track};

/// What a track does next.
pub(crate) enum Step {
    /// It starts, pauses, resumes or changes priority.
    Reconfigure,
    End,
    /// Call [`Player::frame`].
    Frame,
}

pub(crate) struct Player<'a> {
    pub(crate) track: &'a Track,
    changes: std::vec::IntoIter<Duration>,
    next_frame: Option<Duration>,
    source: Source,
    packetizer: Packetizer,
    /// Set if it has layers.
    upstream: Option<Shared>,
    forwarder: Option<Box<Forwarder>>,
}

impl<'a> Player<'a> {
    /// One player for each of the scenario's tracks, in their order.
    pub(crate) fn all(scenario: &'a Scenario) -> Result<Vec<Self>, Error> {
        let mut players: Vec<Self> = Vec::new();
        let publisher = |track: &'a Track| track.layering.as_ref()?.publisher.as_ref();
        for (index, track) in scenario.tracks.iter().enumerate() {
            let first = players
                .iter()
                .find(|it| publisher(track).is_some() && publisher(it.track) == publisher(track));
            let new = |layering| {
                Upstream::new(layering, track.cadence, scenario.seed, 1000 + 2 * index as u64)
            };
            let upstream = match first {
                Some(first) => first.upstream.clone(),
                None => track.layering.as_ref().map(new).transpose()?.map(Shared::new),
            };
            players.push(Self { upstream, ..Self::new(track, scenario.seed, index) });
        }
        Ok(players)
    }

    fn new(track: &'a Track, seed: u64, index: usize) -> Self {
        let source = Source::new(
            track.source.clone(),
            track.cadence,
            track.ceiling,
            crate::random(seed, 1000 + index as u64),
        );
        Self {
            track,
            changes: track.changes().into_iter(),
            next_frame: None,
            source,
            packetizer: Packetizer::new(track.audio),
            upstream: None,
            forwarder: None,
        }
    }

    /// Gives a track with layers the flow that it is forwarded on. Call it at each
    /// [`Step::Reconfigure`].
    pub(crate) fn attach(&mut self, now: Duration, flow: Option<&Flow>) -> Result<(), Error> {
        let Some(upstream) = &self.upstream else { return Ok(()) };
        let name = &self.track.name;
        let flow = flow.ok_or_else(|| {
            Error::Invalid(format!("track {name:?}: a rival cannot choose among layers"))
        })?;
        let forwarder = match &mut self.forwarder {
            Some(forwarder) => forwarder,
            none => {
                let forwarder = Forwarder::new(upstream.clone(), flow.clone());
                none.insert(Box::new(forwarder.map_err(Error::stack)?))
            }
        };
        forwarder.configure(self.track.flow_config(now)).map_err(Error::stack)
    }

    /// What a track with layers forwards by `now`, in place of [`frame`](Self::frame).
    pub(crate) fn forwarded(&mut self, now: Duration) -> Option<Vec<Packet>> {
        let (forwarder, captured) =
            (self.forwarder.as_mut()?, self.next_frame.filter(|&it| it <= now));
        self.next_frame =
            captured.map(|time| time + self.track.cadence.interval).or(self.next_frame);
        Some(forwarder.advance(now, captured))
    }

    /// When a frame is due, or something happens on the way from its publisher.
    fn next_media(&self) -> Option<Duration> {
        self.next_frame
            .into_iter()
            .chain(self.forwarder.as_ref().and_then(|it| it.next_event()))
            .min()
    }

    pub(crate) fn next_event(&self) -> Option<Duration> {
        self.changes.as_slice().first().copied().into_iter().chain(self.next_media()).min()
    }

    pub(crate) fn poll(&mut self, now: Duration) -> Option<Step> {
        if self.changes.as_slice().first().is_some_and(|&change| change <= now) {
            let change = self.changes.next()?;
            self.next_frame = self.track.is_on(change).then(|| self.next_frame.unwrap_or(change));
            return Some(if change == self.track.lifetime.end {
                self.forwarder = None;
                Step::End
            } else {
                Step::Reconfigure
            });
        }
        self.next_media().filter(|&frame| frame <= now).map(|_| Step::Frame)
    }

    pub(crate) fn frame(
        &mut self,
        target: Bitrate,
        budget: Option<FrameBudget>,
        key_wanted: bool,
    ) -> Vec<Packet> {
        let Some(time) = self.next_frame else { return Vec::new() };
        let frame = self.source.next_within(
            budget.filter(|_| self.track.frame_budget),
            time,
            target,
            key_wanted,
        );
        self.next_frame = Some(time + frame.until_next);
        self.packetizer.frame(time, frame.size, frame.key && !self.track.audio)
    }
}
