//! TCP-Friendly Rate Control (RFC 5348), with the receiver's part run at the sender.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fse_core::{Bitrate, Controller, FlowContext, Observer, Outcome, Report};

use super::PACKET;

/// Section 5.4.
const WEIGHTS: [f64; 8] = [1.0, 1.0, 1.0, 1.0, 0.8, 0.6, 0.4, 0.2];

/// The throughput equation of section 3.1, with b = 1 and t_RTO = 4R.
fn equation(rtt: Duration, p: f64) -> Bitrate {
    let divisor = (2.0 * p / 3.0).sqrt() + 12.0 * (3.0 * p / 8.0).sqrt() * p * (1.0 + 32.0 * p * p);
    PACKET / rtt * (1.0 / divisor)
}

#[derive(Debug, Default)]
pub(crate) struct LossHistory {
    /// I_0, the open interval, first.
    intervals: VecDeque<f64>,
    event_start: Option<Instant>,
    x_recv: Bitrate,
}

impl LossHistory {
    /// The loss event rate.
    fn p(&self) -> Option<f64> {
        let closed = self.intervals.len().checked_sub(1)?;
        let total = |skip: usize| {
            self.intervals
                .iter()
                .skip(skip)
                .take(closed)
                .zip(WEIGHTS)
                .map(|(i, w)| i * w)
                .sum::<f64>()
        };
        Some(WEIGHTS[..closed].iter().sum::<f64>() / total(0).max(total(1)))
    }
}

impl Observer for LossHistory {
    fn observe(&mut self, report: &Report<'_>) {
        let rtt = report.path.rtt();
        self.x_recv = report.path.window(rtt).delivery_rate;
        for packet in report.packets {
            if packet.outcome == Outcome::Lost
                && self.event_start.is_none_or(|start| packet.sent > start + rtt)
            {
                if self.event_start.replace(packet.sent).is_none() {
                    // Section 6.3.1: the interval that would give the present receive rate.
                    let mut candidates =
                        std::iter::successors(Some(1.0), |interval| Some(interval * 1.05));
                    self.intervals.extend(
                        candidates.find(|interval| equation(rtt, 1.0 / interval) >= self.x_recv),
                    );
                }
                self.intervals.truncate(WEIGHTS.len());
                self.intervals.push_front(0.0);
            }
            self.intervals.front_mut().into_iter().for_each(|open| *open += 1.0);
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tfrc {
    x: Bitrate,
}

impl Controller for Tfrc {
    type Observer = LossHistory;

    fn observer(&self) -> LossHistory {
        LossHistory::default()
    }

    /// Section 4.3. Reports come once per round trip, and at each new loss.
    fn update(
        &mut self,
        history: &LossHistory,
        report: &Report<'_>,
        flow: &FlowContext,
    ) -> Bitrate {
        let (rtt, recv_limit) = (report.path.rtt(), history.x_recv * 2.0);
        self.x = match history.p() {
            Some(p) => equation(rtt, p).min(recv_limit),
            None => (self.x * 2.0).min(recv_limit).max(PACKET / rtt),
        }
        .max(flow.min);
        self.x
    }

    fn rate(&self) -> Bitrate {
        self.x
    }

    fn set_rate(&mut self, rate: Bitrate) {
        self.x = rate;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_percent_loss_at_100_ms_gives_11_2_packets_per_round_trip() {
        // 1 / (0.081650 + 0.007372)
        assert_eq!(equation(Duration::from_millis(100), 0.01).as_bps() / 1000, 898);
    }

    #[test]
    fn the_open_interval_counts_only_once_it_raises_the_mean() {
        let p = |open: f64| {
            LossHistory { intervals: [open, 100.0, 100.0].into(), ..LossHistory::default() }.p()
        };
        assert_eq!([p(10.0), p(300.0)], [Some(0.01), Some(0.005)]);
    }
}
