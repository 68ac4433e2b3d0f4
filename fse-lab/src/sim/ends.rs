//! What the simulator needs from the two ends of a connection.

use std::time::{Duration, Instant};

use bytes::Bytes;
use fse_core::Bitrate;
use fse_interceptor::{Flow, Stats};
use fse_net::link::Ecn;

use super::stack;
use crate::Error;
use crate::media::Packet;

/// One end of a connection, sans-IO.
pub(super) trait Peer {
    fn deliver(&mut self, now: Instant, datagram: &[u8], ecn: Ecn) -> Result<(), Error>;
    /// Handles due timers, passes on every datagram to send, and returns the next deadline.
    fn drive(
        &mut self,
        now: Instant,
        send: &mut dyn FnMut(Bytes, Ecn),
    ) -> Result<Option<Instant>, Error>;
    fn is_connected(&self) -> bool;
}

/// The end that sends media. Tracks are named by their places in the scenario.
pub(super) trait Sender: Peer {
    fn offer(&mut self, now: Instant) -> Result<String, Error>;
    fn accept(&mut self, now: Instant, answer: String) -> Result<(), Error>;
    fn ssrc(&mut self, track: usize) -> u32 {
        stack::ssrc(track)
    }
    /// Applies the track's settings for this `time` of the scenario.
    fn configure(&mut self, now: Instant, track: usize, time: Duration) -> Result<(), Error>;
    fn end(&mut self, now: Instant, track: usize, time: Duration) -> Result<(), Error> {
        self.configure(now, track, time)
    }
    /// The encoder's target, and whether a key frame is wanted.
    fn demand(&mut self, track: usize) -> (Bitrate, bool);
    /// The track's handle, if the sender is ours.
    fn flow(&self, _track: usize) -> Option<&Flow> {
        None
    }
    fn write(&mut self, now: Instant, track: usize, packet: Packet) -> Result<(), Error>;
    /// The id of the connections that it is coupled with.
    fn group(&self) -> Option<u64> {
        None
    }
    /// What it says of itself, if it is ours.
    fn stats(&self) -> Option<Stats> {
        None
    }
    /// How many messages its data track has sent.
    fn messages_sent(&self) -> u64 {
        0
    }
}
