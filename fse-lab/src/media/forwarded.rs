//! `fse-forward` between a publisher and one of a scenario's tracks.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fse_forward::{Error, Subscriber};
use fse_interceptor::{Flow, FlowConfig};

use super::upstream::{EXTENDED, EXTENSION_LEN, RECENT_FRAMES, Upstream};
use super::{Label, Packet};

/// A publisher that several tracks may be forwarded from.
#[derive(Clone)]
pub(super) struct Shared(Arc<Mutex<Upstream>>);

impl Shared {
    pub(super) fn new(upstream: Upstream) -> Self {
        Self(Arc::new(Mutex::new(upstream)))
    }

    fn lock(&self) -> MutexGuard<'_, Upstream> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Forwarder {
    upstream: Shared,
    inbox: usize,
    subscriber: Subscriber,
    numbers: Numbers,
}

impl Forwarder {
    pub(super) fn new(upstream: Shared, flow: Flow) -> Result<Self, Error> {
        let inbox = upstream.lock().inboxes.len();
        upstream.lock().inboxes.push(Some(Vec::new()));
        Ok(Self {
            upstream,
            inbox,
            subscriber: Subscriber::new(flow)?,
            numbers: Numbers::default(),
        })
    }

    pub(super) fn configure(&mut self, config: FlowConfig) -> Result<(), Error> {
        self.subscriber.subscribe(self.upstream.lock().source(), config)
    }

    /// Publishes a picture if one was `captured`, and returns what is forwarded by `now`.
    pub(super) fn advance(&mut self, now: Duration, captured: Option<Duration>) -> Vec<Packet> {
        let (mut upstream, mut forwarded) = (self.upstream.lock(), Vec::new());
        captured.into_iter().for_each(|time| upstream.publish(time));
        upstream.advance(now);
        for (encoding, arrival) in
            upstream.inboxes[self.inbox].replace(Vec::new()).unwrap_or_default()
        {
            let packet = self.subscriber.forward(upstream.start + now, &arrival);
            forwarded.extend(packet.map(|it| self.numbers.relabel(&upstream, encoding, it)));
        }
        upstream.ask(now);
        forwarded
    }

    pub(super) fn next_event(&self) -> Option<Duration> {
        let upstream = self.upstream.lock();
        let has_mail = upstream.inboxes[self.inbox].as_ref().is_some_and(|it| !it.is_empty());
        has_mail.then_some(Duration::ZERO).or(upstream.next_event())
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        self.upstream.lock().inboxes[self.inbox] = None;
    }
}

/// The viewer plays frames whose numbers follow each other. So a frame's reference gets a number
/// before it, whether or not it has come. If it never does, the picture stands until a key frame.
#[derive(Default)]
struct Numbers {
    /// The encoding, frame and number of the recent frames, newest first.
    given: VecDeque<(usize, u32, u32)>,
    last: u32,
}

impl Numbers {
    /// `None` for a frame that later ones have passed, none of which needs it.
    fn of(&mut self, upstream: &Upstream, encoding: usize, frame: u32) -> Option<u32> {
        if let Some(&(.., number)) = self.given.iter().find(|it| (it.0, it.1) == (encoding, frame))
        {
            return Some(number);
        } else if self.given.front().is_some_and(|it| it.0 == encoding && it.1 > frame) {
            return None;
        }
        let reference = upstream.reference(encoding, frame);
        let is_missing = reference.is_some_and(|it| self.of(upstream, encoding, it).is_none());
        self.last += 1 + u32::from(is_missing);
        self.given.truncate(RECENT_FRAMES);
        self.given.push_front((encoding, frame, self.last));
        Some(self.last)
    }

    /// Gives a forwarded packet the plain form that the viewer reads, at the same length.
    fn relabel(&mut self, upstream: &Upstream, encoding: usize, mut packet: Packet) -> Packet {
        if packet.payload.is_empty() {
            return packet;
        }
        let mut payload = packet.payload.to_vec();
        payload[0] &= !EXTENDED;
        payload[1..].rotate_left(EXTENSION_LEN);
        let number = Label::read(&payload).and_then(|it| self.of(upstream, encoding, it.frame));
        Label::renumber(&mut payload, number.unwrap_or(0));
        packet.payload = payload.into();
        packet
    }
}
