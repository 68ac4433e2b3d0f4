//! The per-packet statistics of RFC 8698, sections 4.2 and 5.1, to the letter. Bare times are seconds.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fse_core::{DataSize, Outcome, PacketFeedback, Report};

use crate::Config;
use crate::loss_intervals::LossIntervals;
use crate::measurement::Measurement;

const MIN_FILTER_SAMPLES: usize = 15;
/// The base delay is the least of the last one or two such periods (section 5.1.1).
const BASE_PERIOD: Duration = Duration::from_secs(600);
const MAX_WINDOW_PACKETS: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
struct Logged {
    /// A lost packet is logged at the arrival before it.
    at: Duration,
    size: DataSize,
    lost: bool,
    marked: bool,
    queued: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Receiver {
    epoch: Option<Instant>,
    period: u64,
    /// The least d_fwd of this period and of the one before.
    least: [Option<f64>; 2],
    d_fwd: VecDeque<f64>,
    t_curr: Duration,
    window: VecDeque<Logged>,
    intervals: LossIntervals,
}

impl Receiver {
    pub(crate) fn measure(&mut self, report: &Report<'_>, config: &Config) -> Measurement {
        // A packet out of order stays lost (section 5.1.2).
        for packet in report.packets.iter().filter(|packet| packet.outcome != Outcome::Late) {
            self.on_packet(packet, report.path.rtt(), config);
        }
        while self.window.front().is_some_and(|old| self.t_curr - old.at >= config.logwin) {
            self.window.pop_front();
        }
        let ratio = |is: fn(&Logged) -> bool| {
            self.window.iter().filter(|packet| is(packet)).count() as f64
                / self.window.len().max(1) as f64
        };
        let received = self.window.iter().filter(|packet| !packet.lost);
        let d_queue =
            self.d_fwd.iter().copied().reduce(f64::min).map_or(0.0, |d_fwd| d_fwd - self.d_base());
        Measurement {
            d_tilde: self.warp(d_queue, config),
            loss: ratio(|packet| packet.lost),
            marked: ratio(|packet| packet.marked),
            r_recv: received.map(|packet| packet.size).sum::<DataSize>() / config.logwin,
            ramp_up: !self.window.iter().any(|packet| packet.lost || packet.queued),
        }
    }

    fn on_packet(&mut self, packet: &PacketFeedback, rtt: Duration, config: &Config) {
        let lost = packet.outcome == Outcome::Lost;
        self.intervals.on_packet(packet.sent, lost, rtt);
        let mut queued = false;
        if let Some(arrival) = packet.arrival() {
            let t_sent =
                packet.sent.saturating_duration_since(*self.epoch.get_or_insert(packet.sent));
            let period = t_sent.as_secs() / BASE_PERIOD.as_secs();
            if period > self.period {
                (self.period, self.least) = (period, [None, self.least[0]]);
            }
            let d_fwd = arrival.as_secs_f64() - t_sent.as_secs_f64();
            self.least[0] = Some(self.least[0].map_or(d_fwd, |least| least.min(d_fwd)));
            if self.d_fwd.len() == MIN_FILTER_SAMPLES {
                self.d_fwd.pop_front();
            }
            self.d_fwd.push_back(d_fwd);
            self.t_curr = self.t_curr.max(arrival);
            queued = d_fwd - self.d_base() >= config.qeps.as_secs_f64();
        }
        if self.window.len() == MAX_WINDOW_PACKETS {
            self.window.pop_front();
        }
        let marked = matches!(packet.outcome, Outcome::Marked(_));
        self.window.push_back(Logged { at: self.t_curr, size: packet.size, lost, marked, queued });
    }

    fn d_base(&self) -> f64 {
        self.least.into_iter().flatten().fold(f64::INFINITY, f64::min)
    }

    /// Equation 1, faded out over one loss interval once the last loss has expired.
    fn warp(&self, d_queue: f64, config: &Config) -> f64 {
        let qth = config.qth.as_secs_f64();
        match self.intervals.since_loss_and_mean() {
            Some((since_loss, loss_int)) if d_queue >= qth => {
                let warped = qth * (-config.lambda * (d_queue - qth) / qth).exp();
                let faded = ((since_loss - config.multiloss * loss_int) / loss_int).clamp(0.0, 1.0);
                warped + faded * (d_queue - warped)
            }
            _ => d_queue.max(0.0),
        }
    }
}
