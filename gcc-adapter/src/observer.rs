//! The part of GCC that depends on the path alone: the signal, the state and the incoming rate.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, Observer, Outcome, PacketFeedback, Report};

use crate::Config;
use crate::detector::{Detector, Usage};
use crate::filter::ArrivalFilter;
use crate::groups::Groups;

/// Tuned: a standing queue of this many target delays is over-use, however slowly it grew.
const OVERUSE_TARGETS: f64 = 1.3;

/// The states of section 5.5.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Increase,
    Hold,
    Decrease,
}

impl State {
    fn next(self, usage: Usage) -> Self {
        match (usage, self) {
            (Usage::Over, _) => Self::Decrease,
            (Usage::Under, _) | (Usage::Normal, Self::Decrease) => Self::Hold,
            (Usage::Normal, _) => Self::Increase,
        }
    }
}

/// The mean and variance of the incoming rate at past decreases, in bit/s.
#[derive(Clone, Copy, Debug)]
struct Ceiling {
    mean: f64,
    variance: f64,
}

/// GCC's delay and loss signals, computed once per path.
#[derive(Clone, Debug)]
pub struct GccObserver {
    config: Config,
    groups: Groups,
    filter: ArrivalFilter,
    detector: Detector,
    usage: Usage,
    ceiling: Option<Ceiling>,
    first_report: Option<Instant>,
    last_report: Option<Instant>,
    pub(crate) state: State,
    pub(crate) elapsed: Duration,
    /// `None` until a whole window has been seen, with arrivals in it.
    pub(crate) r_hat: Option<Bitrate>,
    pub(crate) converging: bool,
    pub(crate) loss: f64,
}

impl GccObserver {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            config: config.clone(),
            groups: Groups::default(),
            filter: ArrivalFilter::new(config),
            detector: Detector::new(config),
            usage: Usage::Normal,
            ceiling: None,
            first_report: None,
            last_report: None,
            state: State::Increase,
            elapsed: Duration::ZERO,
            r_hat: None,
            converging: false,
            loss: 0.0,
        }
    }

    /// Over-use if any group in the report signalled it, or else the last signal.
    fn detect(&mut self, report: &Report<'_>) -> Usage {
        let (config, mut over) = (&self.config, false);
        for packet in report.packets {
            let step = packet
                .arrival()
                .and_then(|arrival| self.groups.push(packet.sent, arrival, config.burst_time));
            let Some(step) = step else { continue };
            let m = self.filter.update(step, config);
            self.usage = self.detector.update(m, step.arrival, config);
            over |= self.usage == Usage::Over;
        }
        let usage = if over { Usage::Over } else { self.usage };
        if config.literal {
            return usage;
        }
        let is_marked = |packet: &PacketFeedback| matches!(packet.outcome, Outcome::Marked(_));
        let queue = report.path.queuing_delay().div_duration_f64(report.path.target_delay());
        let congested = queue > OVERUSE_TARGETS || report.packets.iter().any(is_marked);
        if congested { Usage::Over } else { usage }
    }

    fn track_ceiling(&mut self, r_hat: f64) {
        // A single decrease gives no variance, and a steady link next to none.
        let band = |ceiling: &Ceiling| 3.0 * ceiling.variance.sqrt().max(0.02 * ceiling.mean);
        if self.state == State::Decrease {
            let Ceiling { mean, variance } =
                self.ceiling.unwrap_or(Ceiling { mean: r_hat, variance: 0.0 });
            let mean = 0.95 * mean + 0.05 * r_hat;
            self.ceiling =
                Some(Ceiling { mean, variance: 0.95 * variance + 0.05 * (r_hat - mean).powi(2) });
        }
        self.ceiling = self.ceiling.filter(|ceiling| r_hat <= ceiling.mean + band(ceiling));
        self.converging =
            self.ceiling.is_some_and(|ceiling| r_hat >= ceiling.mean - band(&ceiling));
    }
}

impl Observer for GccObserver {
    fn observe(&mut self, report: &Report<'_>) {
        self.state = self.state.next(self.detect(report));
        let since = |then: Instant| report.now.saturating_duration_since(then);
        self.elapsed = self.last_report.replace(report.now).map_or(Duration::ZERO, since);

        let window = report.path.window(self.config.rate_window);
        let whole = since(*self.first_report.get_or_insert(report.now)) >= self.config.rate_window;
        self.r_hat = Some(window.delivery_rate).filter(|&rate| whole && rate > Bitrate::ZERO);

        if let Some(r_hat) = self.r_hat {
            self.track_ceiling(r_hat.as_bps_f64());
        }

        let count =
            |outcome| report.packets.iter().filter(|packet| packet.outcome == outcome).count();
        self.loss = if self.config.literal {
            count(Outcome::Lost) as f64
                / (report.packets.len() - count(Outcome::Late)).max(1) as f64
        } else {
            // A report holds so few packets that one loss would often pass for 10%.
            self.loss + 0.1 * (window.loss - self.loss)
        };
    }
}

#[cfg(test)]
mod tests {
    use fse_core::{DataSize, Path};

    use super::State::*;
    use super::*;

    /// Packets 100 ms apart, with these one-way delays in ms.
    fn packets(start: Instant, delays: impl IntoIterator<Item = u64>) -> Vec<PacketFeedback> {
        let packet = |(delay, n): (u64, u64)| {
            let arrival = Outcome::Received(Duration::from_millis(100 * n + delay));
            PacketFeedback::new(
                start + Duration::from_millis(100 * n),
                DataSize::bytes(1200),
                arrival,
            )
        };
        delays.into_iter().zip(0..).map(packet).collect()
    }

    #[test]
    fn over_use_anywhere_in_a_report_counts() {
        let (mut observer, start) = (GccObserver::new(&Config::draft02()), Instant::now());
        let packets = packets(start, (0..60).map(|n| 500 * n.min(8)));
        let usage = observer.detect(&Path::new().on_feedback(start, &packets));
        assert!(usage == Usage::Over && observer.usage != Usage::Over);
    }

    #[test]
    fn late_arrivals_do_not_dilute_a_reports_loss() {
        let (mut observer, start) = (GccObserver::new(&Config::draft02()), Instant::now());
        let mut packets = packets(start, [0; 5]);
        (packets[0].outcome, packets[2].outcome) = (Outcome::Late, Outcome::Lost);
        observer.observe(&Path::new().on_feedback(start, &packets));
        assert_eq!(observer.loss, 0.25);
    }

    #[test]
    fn states_follow_the_table_of_section_5_5() {
        let row = |usage| [Hold, Increase, Decrease].map(|state| state.next(usage));
        assert_eq!(row(Usage::Over), [Decrease; 3]);
        assert_eq!(row(Usage::Normal), [Increase, Increase, Hold]);
        assert_eq!(row(Usage::Under), [Hold; 3]);
    }
}
