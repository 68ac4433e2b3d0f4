//! Other congestion controllers, as senders on the same links.

mod estimate;
mod goog;
mod split;
mod stock;
mod str0m;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fse_core::Bitrate;

use super::Sender;
use super::peer::{RtcPeer, delegate_peer};
use super::plain::KeyFrameRequests;
use crate::media::Packet;
use crate::scenario::SenderName;
use crate::{Error, Scenario};
use estimate::Estimate;
use split::Split;

pub(super) fn sender<'a>(
    name: SenderName,
    now: Instant,
    scenario: &'a Scenario,
    connection: usize,
) -> Result<Box<dyn Sender + 'a>, Error> {
    let (split, settings) = (Split::new(scenario, connection)?, &scenario.connections[connection]);
    let estimate = Estimate(Arc::new(settings.start_rate.as_bps().into()));
    let stack = match name {
        SenderName::Str0m => {
            return Ok(Box::new(str0m::Str0m::new(now, split, scenario, connection)?));
        }
        SenderName::GoogCc => goog::stack(settings, split.limits(), estimate.clone())?,
        _ => stock::stack(settings, split.limits(), estimate.clone())?,
    };
    let requests = KeyFrameRequests::default();
    Ok(Box::new(OnRtc {
        peer: RtcPeer::sender(now, requests.install(stack), scenario, connection)?,
        requests,
        split,
        estimate,
    }))
}

/// A rival that runs inside an `rtc` PeerConnection.
struct OnRtc<'a> {
    peer: RtcPeer,
    requests: KeyFrameRequests,
    split: Split<'a>,
    estimate: Estimate,
}

delegate_peer!(OnRtc<'_>);

impl Sender for OnRtc<'_> {
    fn offer(&mut self, now: Instant) -> Result<String, Error> {
        self.peer.offer(now)
    }

    fn accept(&mut self, now: Instant, answer: String) -> Result<(), Error> {
        self.peer.accept(now, answer)
    }

    fn configure(&mut self, _: Instant, _: usize, time: Duration) -> Result<(), Error> {
        self.split.configure(time)
    }

    fn demand(&mut self, track: usize) -> (Bitrate, bool) {
        (self.split.target(track, self.estimate.get()), self.requests.take(track))
    }

    fn write(&mut self, now: Instant, track: usize, packet: Packet) -> Result<(), Error> {
        self.peer.write(now, track, packet)
    }
}
