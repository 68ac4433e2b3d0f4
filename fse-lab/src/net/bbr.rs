//! BBR as Linux ships it: version 1 (draft-cardwell-iccrg-bbr-congestion-control-00). Rates count
//! packets per second.

use std::collections::VecDeque;
use std::time::Duration;

/// The values of the draft's section 4.
const HIGH_GAIN: f64 = 2.885;
const CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
const BANDWIDTH_ROUNDS: u64 = 10;
const RT_PROP_LIFETIME: Duration = Duration::from_secs(10);
const PROBE_RTT_LENGTH: Duration = Duration::from_millis(200);
const MIN_WINDOW: f64 = 4.0;
/// The pipe is full once the bandwidth has grown by less than this for so many rounds.
const PLATEAU: (f64, u32) = (1.25, 3);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum State {
    #[default]
    Startup,
    Drain,
    /// The place in the cycle of gains, and when it was reached.
    ProbeBw(usize, Duration),
    ProbeRtt {
        until: Option<Duration>,
    },
}

/// How many packets had been acknowledged, and when the last of them was.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Delivered(u64, Duration);

#[derive(Debug, Default)]
pub(super) struct Bbr {
    state: State,
    delivered: Delivered,
    round: u64,
    round_ends: u64,
    /// The highest delivery rate of each recent round.
    rates: VecDeque<(u64, f64)>,
    /// The least round trip, and when it was seen.
    rt_prop: Option<(Duration, Duration)>,
    /// The bandwidth when it last grew, and the rounds since.
    plateau: (f64, u32),
    pub(super) next_send: Duration,
}

impl Bbr {
    fn bandwidth(&self) -> f64 {
        self.rates.iter().map(|&(_, rate)| rate).fold(0.0, f64::max)
    }

    fn pipe(&self) -> f64 {
        self.bandwidth() * self.rt_prop.map_or(0.0, |(rtt, _)| rtt.as_secs_f64())
    }

    /// The gains of the pace and of the window.
    fn gains(&self) -> (f64, f64) {
        match self.state {
            State::Startup => (HIGH_GAIN, HIGH_GAIN),
            State::Drain => (1.0 / HIGH_GAIN, HIGH_GAIN),
            State::ProbeBw(phase, _) => (CYCLE[phase], 2.0),
            State::ProbeRtt { .. } => (1.0, 0.0),
        }
    }

    /// The most packets in flight.
    pub(super) fn window(&self) -> f64 {
        self.gains().1 * self.pipe() + MIN_WINDOW
    }

    /// Paces the next packet. The result goes to [`on_ack`](Self::on_ack) with this one.
    pub(super) fn on_sent(&mut self, now: Duration, in_flight: usize) -> Delivered {
        if in_flight == 0 {
            self.delivered.1 = now;
        }
        let gap = Duration::try_from_secs_f64(1.0 / (self.gains().0 * self.bandwidth()));
        self.next_send = now + gap.unwrap_or_default();
        self.delivered
    }

    pub(super) fn on_ack(&mut self, now: Duration, rtt: Duration, then: Delivered, in_flight: f64) {
        self.delivered = Delivered(self.delivered.0 + 1, now);
        let rate = (self.delivered.0 - then.0) as f64 / (now - then.1).as_secs_f64().max(1e-6);
        if then.0 >= self.round_ends {
            (self.round, self.round_ends) = (self.round + 1, self.delivered.0);
            self.rates.retain(|&(round, _)| round + BANDWIDTH_ROUNDS > self.round);
            self.rates.push_back((self.round, rate));
            let (full, rounds) = self.plateau;
            let grows = rounds < PLATEAU.1 && self.bandwidth() >= full * PLATEAU.0;
            self.plateau = if grows { (self.bandwidth(), 0) } else { (full, rounds + 1) };
        }
        self.rates.back_mut().into_iter().for_each(|(_, best)| *best = best.max(rate));

        let (least, seen) = self.rt_prop.unwrap_or((rtt, now));
        let expired = now - seen > RT_PROP_LIFETIME;
        self.rt_prop = Some(if expired || rtt <= least { (rtt, now) } else { (least, seen) });
        let filled = self.plateau.1 >= PLATEAU.1;
        // The draft draws the first phase at random, from all but the one that drains.
        let cruise = State::ProbeBw(2 + self.round as usize % 6, now);
        self.state = match self.state {
            State::ProbeRtt { until: None } if in_flight <= MIN_WINDOW => {
                State::ProbeRtt { until: Some(now + PROBE_RTT_LENGTH.max(rtt)) }
            }
            State::ProbeRtt { until: Some(until) } if now > until => {
                self.rt_prop = self.rt_prop.map(|(least, _)| (least, now));
                if filled { cruise } else { State::Startup }
            }
            state @ State::ProbeRtt { .. } => state,
            _ if expired => State::ProbeRtt { until: None },
            State::Startup if filled => State::Drain,
            State::Drain if in_flight <= self.pipe() => cruise,
            State::ProbeBw(phase, since)
                if now - since > least || (CYCLE[phase] < 1.0 && in_flight <= self.pipe()) =>
            {
                State::ProbeBw((phase + 1) % CYCLE.len(), now)
            }
            state => state,
        };
    }
}
