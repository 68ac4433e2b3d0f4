//! A window model of a TCP sender with selective acknowledgements. Windows count packets.

use std::collections::VecDeque;
use std::time::Duration;

use super::bbr::{Bbr, Delivered};

const INITIAL_WINDOW: f64 = 10.0;
/// A receiver's window of 6 MB.
const MAX_WINDOW: f64 = 4096.0;
const MIN_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_BACKOFF: u32 = 6;
/// RFC 9438, sections 4.2 and 4.6.
const CUBIC_C: f64 = 0.4;
const CUBIC_BETA: f64 = 0.7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Growth {
    Reno,
    Cubic,
    /// The window follows [`Bbr`], and ignores loss.
    Bbr,
}

#[derive(Debug)]
pub(super) struct Tcp {
    growth: Growth,
    /// Packets not yet acknowledged, whether sent or not.
    remaining: u64,
    next: u64,
    outstanding: VecDeque<(u64, Duration, Delivered)>,
    cwnd: f64,
    ssthresh: f64,
    /// Losses before this number belong to the last reduction.
    recovery: u64,
    rtt: Duration,
    backoff: u32,
    /// CUBIC's start of epoch, W_max and W_est.
    epoch: (Duration, f64, f64),
    bbr: Bbr,
}

impl Tcp {
    pub(super) fn new(growth: Growth, packets: u64) -> Self {
        let (next, outstanding, recovery, rtt, backoff, epoch) = Default::default();
        Self {
            growth,
            remaining: packets,
            next,
            outstanding,
            cwnd: INITIAL_WINDOW,
            ssthresh: MAX_WINDOW,
            recovery,
            rtt,
            backoff,
            epoch,
            bbr: Bbr::default(),
        }
    }

    /// When to poll again, unless an acknowledgement comes first.
    pub(super) fn next_event(&self) -> Option<Duration> {
        self.deadline().into_iter().chain(self.has_room().then_some(self.bbr.next_send)).min()
    }

    fn has_room(&self) -> bool {
        (self.outstanding.len() as u64) < self.remaining.min(self.cwnd as u64)
    }

    /// When the oldest packet times out.
    fn deadline(&self) -> Option<Duration> {
        self.outstanding
            .front()
            .map(|&(_, sent, _)| sent + MIN_TIMEOUT.max(self.rtt * 3) * (1 << self.backoff))
    }

    /// The number of a packet to send now. A retransmission gets a new one.
    pub(super) fn poll(&mut self, now: Duration) -> Option<u64> {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.reduce(now);
            (self.cwnd, self.backoff) = (1.0, (self.backoff + 1).min(MAX_BACKOFF));
            self.outstanding.clear();
        }
        (self.has_room() && now >= self.bbr.next_send).then(|| {
            let delivered = self.bbr.on_sent(now, self.outstanding.len());
            self.outstanding.push_back((self.next, now, delivered));
            self.next += 1;
            self.next - 1
        })
    }

    /// Returns whether the transfer is complete.
    pub(super) fn on_ack(&mut self, now: Duration, sequence: u64) -> bool {
        let Ok(position) = self.outstanding.binary_search_by_key(&sequence, |&(number, ..)| number)
        else {
            return false;
        };
        let (_, sent, delivered) = self.outstanding.remove(position).unwrap_or_default();
        (self.rtt, self.backoff, self.remaining) = (now - sent, 0, self.remaining - 1);
        // A packet is lost once one sent three after it has arrived.
        while let Some(&(lost, ..)) =
            self.outstanding.front().filter(|&&(number, ..)| number + 3 <= sequence)
        {
            self.outstanding.pop_front();
            if lost >= self.recovery && self.growth != Growth::Bbr {
                self.reduce(now);
            }
        }
        if self.growth == Growth::Bbr {
            self.bbr.on_ack(now, self.rtt, delivered, self.outstanding.len() as f64);
        }
        if sequence >= self.recovery {
            self.cwnd = (self.cwnd + self.increase(now)).min(MAX_WINDOW);
        }
        self.remaining == 0
    }

    fn reduce(&mut self, now: Duration) {
        let beta = if self.growth == Growth::Cubic { CUBIC_BETA } else { 0.5 };
        self.ssthresh = (self.cwnd * beta).max(2.0);
        self.epoch = (now, self.cwnd, self.ssthresh);
        (self.cwnd, self.recovery) = (self.ssthresh, self.next);
    }

    fn increase(&mut self, now: Duration) -> f64 {
        match self.growth {
            Growth::Bbr => (self.bbr.window() - self.cwnd).min(1.0),
            _ if self.cwnd < self.ssthresh => 1.0,
            Growth::Reno => 1.0 / self.cwnd,
            Growth::Cubic => {
                let (start, w_max, w_est) = &mut self.epoch;
                let k = (*w_max * (1.0 - CUBIC_BETA) / CUBIC_C).cbrt();
                let w_cubic =
                    CUBIC_C * ((now + self.rtt - *start).as_secs_f64() - k).powi(3) + *w_max;
                *w_est += if *w_est < *w_max {
                    3.0 * (1.0 - CUBIC_BETA) / (1.0 + CUBIC_BETA)
                } else {
                    1.0
                } / self.cwnd;
                ((w_cubic.clamp(self.cwnd, 1.5 * self.cwnd) - self.cwnd) / self.cwnd)
                    .max(*w_est - self.cwnd)
            }
        }
    }
}
