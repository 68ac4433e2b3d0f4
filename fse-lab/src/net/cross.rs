//! Traffic that competes with the media.

use std::ops::Range;
use std::time::Duration;

use fse_core::{Bitrate, DataSize};
use fse_net::link::Schedule;
use rand::RngExt;

use super::tcp::{Growth, Tcp};
use crate::Random;
use crate::media::exponential;
use crate::scenario::{Cross, CrossKind};

pub(crate) const DATA_SIZE: DataSize = DataSize::bytes(1500);
pub(super) const ACK_SIZE: DataSize = DataSize::bytes(52);
/// 30 to 50 kB (RFC 8868, section 5.1).
const SHORT_FILE_PACKETS: Range<u64> = 21..35;

/// A data packet, or the acknowledgement of one.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Segment {
    stream: u64,
    sequence: u64,
}

enum Kind {
    Udp(Schedule<Bitrate>),
    Long(Growth),
    Short { parallel: usize, idle: Duration },
}

pub(crate) struct CrossFlow {
    kind: Kind,
    stop: Duration,
    /// When the next datagram or batch of connections is due.
    next_start: Option<Duration>,
    streams: Vec<(u64, Tcp)>,
    opened: u64,
    /// Nothing can happen before this, unless an acknowledgement comes.
    next_event: Option<Duration>,
    random: Random,
}

impl CrossFlow {
    pub(crate) fn new(cross: &Cross, index: usize, mut random: Random) -> Self {
        let (kind, wait) = match cross.kind {
            CrossKind::Udp(ref rate) => (Kind::Udp(rate.clone()), Duration::ZERO),
            CrossKind::Reno => (Kind::Long(Growth::Reno), Duration::ZERO),
            CrossKind::Cubic => (Kind::Long(Growth::Cubic), Duration::ZERO),
            CrossKind::Bbr => (Kind::Long(Growth::Bbr), Duration::ZERO),
            CrossKind::ShortTcp { parallel, start_on, idle } => (
                Kind::Short { parallel, idle },
                if index < start_on {
                    Duration::ZERO
                } else {
                    idle.mul_f64(exponential(&mut random))
                },
            ),
        };
        let start = Some(cross.lifetime.start + wait);
        Self {
            kind,
            stop: cross.lifetime.end,
            next_start: start,
            streams: Vec::new(),
            opened: 0,
            next_event: start,
            random,
        }
    }

    pub(crate) fn wants_acks(&self) -> bool {
        !matches!(self.kind, Kind::Udp(_))
    }

    pub(crate) fn next_event(&self) -> Option<Duration> {
        self.next_event.filter(|&next| next < self.stop)
    }

    /// The next packet that is due.
    pub(crate) fn poll(&mut self, now: Duration) -> Option<Segment> {
        self.next_event().filter(|&next| next <= now)?;
        if let Some(due) = self.next_start.take_if(|due| *due <= now) {
            match &self.kind {
                Kind::Udp(rate) => {
                    let sending = rate.at(due) > Bitrate::ZERO;
                    let next_step = rate.after(due).first().map(|&(time, _)| time);
                    self.next_start = sending
                        .then(|| due + DATA_SIZE / rate.at(due))
                        .into_iter()
                        .chain(next_step)
                        .min();
                    self.next_event = self.next_start;
                    return sending.then(Segment::default);
                }
                &Kind::Long(growth) => self.open(growth, u64::MAX),
                &Kind::Short { parallel, .. } => (0..parallel).for_each(|_| {
                    let packets = self.random.random_range(SHORT_FILE_PACKETS);
                    self.open(Growth::Reno, packets);
                }),
            }
        }
        let segment = self
            .streams
            .iter_mut()
            .find_map(|(stream, tcp)| Some(Segment { stream: *stream, sequence: tcp.poll(now)? }));
        if segment.is_none() {
            self.next_event = self
                .streams
                .iter()
                .filter_map(|(_, tcp)| tcp.next_event())
                .chain(self.next_start)
                .min();
        }
        segment
    }

    fn open(&mut self, growth: Growth, packets: u64) {
        self.opened += 1;
        self.streams.push((self.opened, Tcp::new(growth, packets)));
    }

    pub(crate) fn on_ack(&mut self, now: Duration, segment: Segment) {
        let Some(position) = self.streams.iter().position(|&(stream, _)| stream == segment.stream)
        else {
            return;
        };
        if self.streams[position].1.on_ack(now, segment.sequence) {
            self.streams.remove(position);
        }
        if let (Kind::Short { idle, .. }, []) = (&self.kind, &self.streams[..]) {
            self.next_start = Some(now + idle.mul_f64(exponential(&mut self.random)));
        }
        self.next_event = Some(now);
    }
}
