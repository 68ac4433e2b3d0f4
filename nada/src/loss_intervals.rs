//! The average loss interval (RFC 5348, section 5.4), in packets.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const WEIGHTS: [f64; 8] = [1.0, 1.0, 1.0, 1.0, 0.8, 0.6, 0.4, 0.2];

#[derive(Clone, Debug, Default)]
pub(crate) struct LossIntervals {
    /// I_0: packets since the newest loss event began.
    open: f64,
    /// I_1 to I_k.
    closed: VecDeque<f64>,
    event_start: Option<Instant>,
    since_loss: f64,
}

impl LossIntervals {
    pub(crate) fn on_packet(&mut self, sent: Instant, lost: bool, rtt: Duration) {
        // Losses within one round trip are one event (section 5.2).
        if lost && self.event_start.is_none_or(|start| sent.saturating_duration_since(start) > rtt)
        {
            self.event_start = Some(sent);
            self.closed.truncate(WEIGHTS.len() - 1);
            self.closed.push_front(std::mem::take(&mut self.open).max(1.0));
        }
        self.open += 1.0;
        self.since_loss = if lost { 0.0 } else { self.since_loss + 1.0 };
    }

    /// Packets since the last loss, and loss_int. `None` before any loss.
    ///
    /// The open interval is left out. With it, the mean would grow along with the count that it
    /// is compared to, and at MULTILOSS = 7 a loss would never expire.
    pub(crate) fn since_loss_and_mean(&self) -> Option<(f64, f64)> {
        self.event_start?;
        let i_tot: f64 = self.closed.iter().zip(WEIGHTS).map(|(i, w)| i * w).sum();
        let w_tot: f64 = WEIGHTS[..self.closed.len()].iter().sum();
        Some((self.since_loss, i_tot / w_tot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_eight_intervals_count_with_falling_weights() {
        let (mut intervals, start) = (LossIntervals::default(), Instant::now());
        assert_eq!(intervals.since_loss_and_mean(), None);
        let losses = [500, 600, 700, 800, 900, 910, 920, 930, 940];
        for n in 0..945 {
            intervals.on_packet(
                start + Duration::from_millis(n),
                losses.contains(&n) || n == 941,
                Duration::from_millis(5),
            );
        }
        // (4 * 10 + 2.0 * 100) / 6, and the loss at 941 belongs to the event at 940.
        let (since, mean) = intervals.since_loss_and_mean().unwrap();
        assert_eq!((since, mean.round()), (3.0, 40.0));
    }
}
