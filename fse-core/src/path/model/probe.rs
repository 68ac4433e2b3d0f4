//! What a probe shows: a short train of packets above the estimate, whose spacing on arrival is the
//! rate that the link carried.

use std::time::{Duration, Instant};

use super::fit::Fit;
use super::sample::{MEASURING_ERROR, PATIENCE, Sample, is_near};
use crate::{Bitrate, DataSize, Outcome};

/// A train of packets to send at a rate above the estimate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Train {
    /// How fast it leaves.
    pub rate: Bitrate,
    /// It is complete once it has this size, and [`PACKETS`](Self::PACKETS) packets.
    pub size: DataSize,
    /// What has not left by then is not sent.
    pub deadline: Instant,
}

impl Train {
    /// Fewer packets give no reliable rate.
    pub const PACKETS: u32 = 6;
}

/// How much of a [`Train`] has left.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// Its bytes so far.
    pub size: DataSize,
    /// When it was complete.
    pub last: Option<Instant>,
    packets: u32,
    first: Option<Instant>,
}

impl Progress {
    /// Counts one of its packets.
    pub fn on_sent(&mut self, now: Instant, size: DataSize, train: &Train) {
        self.first.get_or_insert(now);
        self.size += size;
        self.packets += 1;
        if self.size >= train.size && self.packets >= Train::PACKETS {
            self.last = Some(now);
        }
    }
}

/// How a probe has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    /// When.
    pub at: Instant,
    /// The estimate until then.
    pub estimate: Bitrate,
    /// The rate at which it was sent.
    pub tried: Bitrate,
    /// The rate that the link carried, or zero if that is not known.
    pub carried: Bitrate,
}

impl Reading {
    /// Whether it has come through in full.
    pub fn has_passed(&self) -> bool {
        self.carried >= self.tried * (1.0 - MEASURING_ERROR)
    }
}

#[derive(Debug)]
struct Probe {
    train: Train,
    sent: Progress,
    lost: u32,
    fit: Fit,
}

/// The probe that is under way, and those before.
#[derive(Debug, Default)]
pub struct Probes {
    /// The last one's result.
    pub last: Option<Reading>,
    /// How many in a row have failed from about the same estimate.
    pub failures: u32,
    /// The first run of probes has ended.
    pub started: bool,
    present: Option<Box<Probe>>,
}

impl Probes {
    /// The probe that is under way.
    pub fn train(&self) -> Option<Train> {
        self.present.as_ref().map(|probe| probe.train)
    }

    /// A probe is about to leave.
    pub fn start(&mut self, train: Train) {
        let (sent, lost, fit) = Default::default();
        self.present = Some(Box::new(Probe { train, sent, lost, fit }));
    }

    /// So much of the present probe has left.
    pub fn on_progress(&mut self, progress: Progress) {
        self.present.iter_mut().for_each(|probe| probe.sent = progress);
    }

    /// The longest queue that the present probe could have made.
    pub(super) fn queue(&self, sample: &Sample<'_>) -> Duration {
        let own = |train: Train| {
            (train.size / sample.sending.estimate).saturating_add(sample.path.target_delay())
        };
        self.train().map_or(Duration::ZERO, own).saturating_mul(2)
    }

    /// Takes in the results of the present probe's packets. `None` while it is still under way.
    pub(super) fn read(&mut self, sample: &Sample<'_>) -> Option<Reading> {
        self.started |= self.last.is_some() && self.present.is_none();
        let probe = self.present.as_mut()?;
        let (first, last, tried) = (probe.sent.first?, probe.sent.last, probe.train.rate);
        let is_own = |sent: Instant| sent >= first && last.is_none_or(|last| sent <= last);
        for packet in sample.packets.iter().filter(|packet| is_own(packet.sent)) {
            probe.lost += u32::from(packet.outcome == Outcome::Lost);
            if let Some(arrival) = packet.arrival() {
                probe.fit.add(packet.size, packet.sent - first, arrival);
            }
        }
        let (rate, estimate) = (probe.fit.rate(), sample.sending.estimate);
        // On a link that is far slower than the estimate, the rest would take long.
        let collapsed = probe.lost == 0 && rate.is_some_and(|rate| rate * 2.0 < estimate);
        if !collapsed && sample.newest_sent() < last? {
            return None;
        }
        let arrived = 1.0 - f64::from(probe.lost) / f64::from(probe.sent.packets);
        let carried = sample.before_loss(rate.unwrap_or_default().min(tried * arrived)).min(tried);
        self.end(Reading { at: sample.now, estimate, tried, carried });
        self.last
    }

    /// Gives up on a probe that has taken too long to leave, or to be reported.
    pub(super) fn expire(&mut self, now: Instant, estimate: Bitrate, rtt: Duration) {
        let due =
            |probe: &Probe| probe.sent.last.map_or(probe.train.deadline, |last| last + PATIENCE);
        if self.present.as_ref().is_some_and(|probe| now > due(probe) + rtt) {
            self.abandon(now, estimate);
            self.started = true;
        }
    }

    pub(super) fn abandon(&mut self, at: Instant, estimate: Bitrate) {
        if let Some(train) = self.train() {
            self.end(Reading { at, estimate, tried: train.rate, carried: Bitrate::ZERO });
        }
    }

    fn end(&mut self, reading: Reading) {
        let gained = reading.has_passed() || reading.carried > reading.estimate * super::NEAR;
        let again = self.last.is_some_and(|last| is_near(last.estimate, reading.estimate));
        self.failures =
            if gained { 0 } else { (self.failures * u32::from(again)).saturating_add(1) };
        (self.present, self.last) = (None, Some(reading));
    }
}
