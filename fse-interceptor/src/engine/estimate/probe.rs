//! The probing phase: a short train of packets above the estimate is under way, and its spacing on
//! arrival will show what the link carries.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, Outcome};

use super::decision::{Progress, Train};
use super::fit::Fit;
use super::round::{Delays, Round, before_loss};
use super::tuning::{
    COLLAPSED, MAX_PROBE_SIZE, PADDING_LEN, PROBE_LENGTH, PROBE_PACKETS, PROBE_TIMEOUT,
};

/// Why a probe is sent, which decides what is made of its result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Purpose {
    /// It follows one that came through.
    pub(super) climbing: bool,
    /// A flow is suspended or below its top layer, so every gain counts.
    pub(super) waiting: bool,
    /// It is small, since the link is probably full. It counts only if it passes in full.
    pub(super) cautious: bool,
}

/// How a probe has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reading {
    /// All of it is reported. The link carried this rate, and lost this fraction of the packets.
    Complete { carried: Bitrate, loss: f64 },
    /// Its first packets arrive at this rate, far below the estimate. The rest would take long.
    Collapsed(Bitrate),
}

#[derive(Debug)]
pub(super) struct Probe {
    pub(super) train: Train,
    pub(super) purpose: Purpose,
    pub(super) sent: Progress,
    lost: u32,
    fit: Fit,
}

impl Probe {
    pub(super) fn new(now: Instant, rate: Bitrate, purpose: Purpose, delays: &Delays) -> Self {
        let size = (rate * Self::length(delays)).min(MAX_PROBE_SIZE);
        let padding_len = (size.as_bytes() / u64::from(PROBE_PACKETS))
            .clamp(*PADDING_LEN.start(), *PADDING_LEN.end()) as usize;
        let deadline = now + PROBE_TIMEOUT;
        let train = Train { rate, size, packets: PROBE_PACKETS, padding_len, deadline };
        Self { train, purpose, sent: Progress::default(), lost: 0, fit: Fit::default() }
    }

    pub(super) fn length(delays: &Delays) -> Duration {
        delays.widen(PROBE_LENGTH.start).min(PROBE_LENGTH.end)
    }

    /// Whether it has taken too long to leave, or to be reported.
    pub(super) fn has_expired(&self, now: Instant, rtt: Duration) -> bool {
        now > self.sent.last.map_or(self.train.deadline, |last| last + PROBE_TIMEOUT) + rtt
    }

    /// Whether the queue is far longer than this probe could have made it: the link has slowed down.
    pub(super) fn is_swamped(&self, round: &Round<'_>) -> bool {
        let own = (self.train.size / round.flows.rate).saturating_add(round.delays.target);
        !self.purpose.waiting && round.delays.queue > own.saturating_mul(2)
    }

    /// Takes in the results of its packets. `None` while it is still under way.
    pub(super) fn read(&mut self, round: &Round<'_>) -> Option<Reading> {
        let (first, last) = (self.sent.first?, self.sent.last);
        let is_own = |sent: Instant| sent >= first && last.is_none_or(|last| sent <= last);
        for packet in round.news.iter().filter(|packet| is_own(packet.sent)) {
            self.lost += u32::from(packet.outcome == Outcome::Lost);
            if let Some(arrival) = packet.arrival() {
                self.fit.add(packet.size, packet.sent - first, arrival);
            }
        }
        let rate = self.fit.rate();
        if let Some(rate) =
            rate.filter(|&rate| self.lost == 0 && rate < round.flows.rate * COLLAPSED)
        {
            return Some(Reading::Collapsed(rate));
        }
        (round.newest_sent() >= last?).then(|| Reading::Complete {
            carried: before_loss(rate.unwrap_or_default(), round.background_loss)
                .min(self.train.rate),
            loss: f64::from(self.lost) / f64::from(self.sent.packets),
        })
    }
}
