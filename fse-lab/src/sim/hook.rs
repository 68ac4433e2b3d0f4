//! The lab's own small interceptors, without the boilerplate.

use std::collections::VecDeque;
use std::time::Instant;

use rtc::interceptor::{Interceptor, Packet, StreamInfo, TaggedPacket};
use rtc::sansio::Protocol;
use rtc::shared::error::Error;

/// Whatever a hook puts into `writes` goes on towards the wire.
pub(crate) trait Hook: Send + Sync {
    fn on_bind(&mut self, _: &StreamInfo) {}
    fn on_bind_remote(&mut self, _: &StreamInfo) {}
    fn on_read(&mut self, _: &TaggedPacket) {}
    /// Whatever it puts into `reads` goes on towards the application.
    fn pass_read(&mut self, packet: TaggedPacket, reads: &mut VecDeque<TaggedPacket>) {
        self.on_read(&packet);
        reads.push_back(packet);
    }
    fn on_write(&mut self, packet: TaggedPacket, writes: &mut VecDeque<TaggedPacket>) {
        writes.push_back(packet);
    }
    fn on_timeout(&mut self, _: Instant, _writes: &mut VecDeque<TaggedPacket>) {}
    fn deadline(&self) -> Option<Instant> {
        None
    }
}

pub(crate) fn tagged(now: Instant, packet: Packet) -> TaggedPacket {
    TaggedPacket { now, transport: Default::default(), message: packet.into() }
}

pub(crate) struct Hooked<H> {
    hook: H,
    reads: VecDeque<TaggedPacket>,
    writes: VecDeque<TaggedPacket>,
}

impl<H> Hooked<H> {
    pub(crate) fn new(hook: H) -> Self {
        Self { hook, reads: VecDeque::new(), writes: VecDeque::new() }
    }
}

impl<H: Hook> Protocol<TaggedPacket, TaggedPacket, ()> for Hooked<H> {
    type Rout = TaggedPacket;
    type Wout = TaggedPacket;
    type Eout = ();
    type Error = Error;
    type Time = Instant;

    fn handle_read(&mut self, packet: TaggedPacket) -> Result<(), Error> {
        self.hook.pass_read(packet, &mut self.reads);
        Ok(())
    }

    fn poll_read(&mut self) -> Option<TaggedPacket> {
        self.reads.pop_front()
    }

    fn handle_write(&mut self, packet: TaggedPacket) -> Result<(), Error> {
        self.hook.on_write(packet, &mut self.writes);
        Ok(())
    }

    fn poll_write(&mut self) -> Option<TaggedPacket> {
        self.writes.pop_front()
    }

    fn handle_timeout(&mut self, now: Instant) -> Result<(), Error> {
        self.hook.on_timeout(now, &mut self.writes);
        Ok(())
    }

    fn poll_timeout(&mut self) -> Option<Instant> {
        self.hook.deadline()
    }
}

impl<H: Hook> Interceptor for Hooked<H> {
    fn bind_local_stream(&mut self, info: &StreamInfo) {
        self.hook.on_bind(info);
    }

    fn unbind_local_stream(&mut self, _: &StreamInfo) {}

    fn bind_remote_stream(&mut self, info: &StreamInfo) {
        self.hook.on_bind_remote(info);
    }

    fn unbind_remote_stream(&mut self, _: &StreamInfo) {}
}
