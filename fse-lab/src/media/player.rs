//! Plays one of a scenario's tracks along its timeline.

use std::time::Duration;

use fse_core::Bitrate;
use fse_interceptor::{Flow, FrameBudget};

use super::forwarded::Forwarder;
use super::source::Source;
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
    seed: u64,
    source: Source,
    packetizer: Packetizer,
    forwarder: Option<Box<Forwarder>>,
}

impl<'a> Player<'a> {
    /// One player for each of the scenario's tracks, in their order.
    pub(crate) fn all(scenario: &'a Scenario) -> Vec<Self> {
        let tracks = scenario.tracks.iter().enumerate();
        tracks.map(|(index, track)| Self::new(track, scenario.seed, index)).collect()
    }

    pub(crate) fn new(track: &'a Track, seed: u64, index: usize) -> Self {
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
            seed,
            source,
            packetizer: Packetizer::new(track.audio),
            forwarder: None,
        }
    }

    /// Gives a track with layers the flow that it is forwarded on. Call it at each
    /// [`Step::Reconfigure`].
    pub(crate) fn attach(&mut self, now: Duration, flow: Option<&Flow>) -> Result<(), Error> {
        let Some(layering) = &self.track.layering else { return Ok(()) };
        let name = &self.track.name;
        let flow = flow.ok_or_else(|| {
            Error::Invalid(format!("track {name:?}: a rival cannot choose among layers"))
        })?;
        let forwarder = match &mut self.forwarder {
            Some(forwarder) => forwarder,
            none => {
                let random = crate::random(self.seed, flow.ssrc().into());
                let forwarder =
                    Forwarder::new(layering.clone(), self.track.cadence, flow.clone(), random);
                none.insert(Box::new(forwarder.map_err(Error::stack)?))
            }
        };
        forwarder.configure(self.track.flow_config(now)).map_err(Error::stack)
    }

    /// The next frame of a track with layers, in place of [`frame`](Self::frame).
    pub(crate) fn forwarded_frame(&mut self) -> Option<Vec<Packet>> {
        let (forwarder, time) = (self.forwarder.as_mut()?, self.next_frame?);
        self.next_frame = Some(time + self.track.cadence.interval);
        Some(forwarder.frame(time))
    }

    pub(crate) fn next_event(&self) -> Option<Duration> {
        self.changes.as_slice().first().copied().into_iter().chain(self.next_frame).min()
    }

    pub(crate) fn poll(&mut self, now: Duration) -> Option<Step> {
        if self.changes.as_slice().first().is_some_and(|&change| change <= now) {
            let change = self.changes.next()?;
            self.next_frame = self.track.is_on(change).then(|| self.next_frame.unwrap_or(change));
            return Some(if change == self.track.lifetime.end {
                Step::End
            } else {
                Step::Reconfigure
            });
        }
        self.next_frame.filter(|&frame| frame <= now).map(|_| Step::Frame)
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
