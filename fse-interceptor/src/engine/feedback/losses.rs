//! How often a path loses packets while it has no long queue, and in what bursts.

use std::time::{Duration, Instant};

/// Long enough to hold several losses at 1%, and short enough to follow a radio link.
const MEMORY: Duration = Duration::from_secs(8);
/// So many bursts are not counted, since one or two say nothing of the packets to come.
const CHANCE_BURSTS: f64 = 1.5;
/// A report with more loss than this, in several bursts, shows a link that is far overloaded.
const MAX_RATE: f64 = 0.5;
/// A longer run of losses is an outage, and counts as this many packets.
const MAX_BURST: u32 = 16;

/// The loss to expect of the next packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LossPattern {
    /// The fraction of packets that are lost.
    pub(crate) rate: f64,
    /// The mean number lost in a row, at least one.
    pub(crate) burst: f64,
}

impl LossPattern {
    /// The chance that a burst goes on for this many more packets.
    pub(crate) fn lasts(self, packets: f64) -> f64 {
        (1.0 - 1.0 / self.burst).powf(packets)
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    packets: f64,
    lost: f64,
    bursts: f64,
}

#[derive(Debug, Default)]
pub(crate) struct Losses {
    /// Of the report being read, and decaying sums of earlier ones.
    report: Counts,
    total: Counts,
    /// How many of the latest packets were lost in a row.
    run: u32,
    updated: Option<Instant>,
}

impl Losses {
    #[inline]
    pub(super) fn on_packet(&mut self, lost: bool) {
        self.run = if lost { self.run.saturating_add(1) } else { 0 };
        self.report.packets += 1.0;
        self.report.lost += f64::from((1..=MAX_BURST).contains(&self.run));
        self.report.bursts += f64::from(self.run == 1);
    }

    /// A packet that was reported lost had only been overtaken.
    pub(super) fn on_late(&mut self) {
        self.report.lost -= 1.0;
        self.report.bursts -= 1.0;
    }

    /// Ends a report. The losses of a `congested` path are left out: a lower rate ends them.
    pub(super) fn end_report(&mut self, now: Instant, congested: bool) {
        let report = std::mem::take(&mut self.report);
        let flooded = report.bursts > CHANCE_BURSTS && report.lost > report.packets * MAX_RATE;
        if congested || flooded {
            return;
        }
        let elapsed = now - self.updated.replace(now).unwrap_or(now);
        let keep = (1.0 - elapsed.div_duration_f64(MEMORY)).max(0.5);
        let add = |total: f64, new: f64| (total * keep + new).max(0.0);
        self.total = Counts {
            packets: add(self.total.packets, report.packets),
            lost: add(self.total.lost, report.lost),
            bursts: add(self.total.bursts, report.bursts),
        };
    }

    /// `None` on a clean path.
    pub(super) fn pattern(&self) -> Option<LossPattern> {
        let Counts { packets, lost, bursts } = self.total;
        (bursts > CHANCE_BURSTS).then(|| {
            let burst = (lost / bursts).max(1.0);
            LossPattern { rate: ((bursts - CHANCE_BURSTS) * burst / packets).min(1.0), burst }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten seconds of reports on twenty packets each.
    fn pattern(lost: impl Fn(u32) -> bool, congested: bool) -> Option<LossPattern> {
        let (mut losses, start) = (Losses::default(), Instant::now());
        for report in 0..100 {
            (0..20).for_each(|packet| losses.on_packet(lost(report * 20 + packet)));
            losses.end_report(start + Duration::from_millis(100) * report, congested);
        }
        losses.pattern()
    }

    #[test]
    fn the_rate_and_the_length_of_bursts_are_measured() {
        for burst in [1, 4] {
            let found = pattern(|packet| packet % (10 * burst) < burst, false).unwrap();
            assert!((0.09..0.1).contains(&found.rate), "{found:?}");
            assert!((found.burst - f64::from(burst)).abs() < 1e-9, "{found:?}");
        }
    }

    #[test]
    fn one_outage_or_a_full_queue_is_no_pattern() {
        assert_eq!(pattern(|packet| (1500..1900).contains(&packet), false), None);
        assert_eq!(pattern(|packet| packet % 10 == 0, true), None);
    }

    #[test]
    fn reordering_is_no_loss() {
        let (mut losses, now) = (Losses::default(), Instant::now());
        for _ in 0..10 {
            [true, false].into_iter().for_each(|lost| losses.on_packet(lost));
            losses.end_report(now, false);
            losses.on_late();
        }
        assert_eq!(losses.pattern(), None);
    }
}
