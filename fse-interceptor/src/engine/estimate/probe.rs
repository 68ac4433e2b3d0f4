//! Probes: short trains above the present rate, whose spacing on arrival shows what the link carries.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, Outcome, PacketFeedback, Path};

use super::decision::{Need, Progress, Train};

/// Over the present rate: for the first probe, for one after a success, and for any other.
const FIRST_GAIN: f64 = 6.0;
const FURTHER_GAIN: f64 = 3.0;
const GAIN: f64 = 2.0;
/// Where the link is probably full, and perhaps shared. It counts only if it passes in full.
const SMALL_GAIN: f64 = 1.35;
/// A probe that could not raise the rate by this much is not worth its queue.
const MIN_RAISE: f64 = 1.1;
const HEAVY_LOSS: f64 = 0.3;
/// After the rate has fallen to this part, earlier failures say nothing.
const FALLEN: f64 = 0.7;
const LENGTH: Duration = Duration::from_millis(25);
const LENGTH_PER_JITTER: u32 = 6;
const MAX_LENGTH: Duration = Duration::from_millis(150);
const MAX_SIZE: DataSize = DataSize::bytes(500_000);
const MIN_PACKETS: u32 = 6;
const PADDING_LEN: std::ops::RangeInclusive<u64> = 160..=1100;
/// For sending a probe, and again for hearing of it.
const TIMEOUT: Duration = Duration::from_millis(1500);
const MIN_PAUSE: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(8);
const MAX_PAUSE_WAITING: Duration = Duration::from_secs(2);
/// The longest time between probes while a flow is suspended.
pub(super) const RESUME_PAUSE: Duration = Duration::from_secs(1);
/// A probe for a suspended flow goes straight to its minimum if that is below this.
const RESUME_STEP: Bitrate = Bitrate::kbps(600);
/// A frame that takes longer to send is worth a probe past the link's known limit.
const LONG_FRAME: Duration = Duration::from_millis(100);
/// A probe that arrives at under this part of the rate before it is called off.
const COLLAPSED: f64 = 0.5;
const FRESH: Duration = Duration::from_secs(3);

/// How much room the link seems to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    None,
    Little,
    Much,
}

#[derive(Debug)]
struct Probe {
    train: Train,
    /// Only probes can raise the rate, so every gain counts.
    waiting: bool,
    sent: Progress,
    lost: u32,
    fit: Fit,
}

#[derive(Debug, Default)]
pub(crate) struct Prober {
    probe: Option<Probe>,
    /// The last probe came through at about its rate, so the next follows at once.
    climbing: bool,
    /// The first run of probes has ended.
    started: bool,
    /// The present probe follows one that raised the rate.
    just_raised: bool,
    /// The rate before the last probe.
    tried_at: Bitrate,
    carried: Bitrate,
    /// What the link carried of the last probe that it could not carry in full.
    limit: Option<Bitrate>,
    pause: Duration,
    last_end: Option<Instant>,
}

impl Prober {
    pub(crate) fn is_active(&self) -> bool {
        self.probe.is_some()
    }

    pub(crate) fn is_starting(&self) -> bool {
        !self.started
    }

    /// Whether the probe under way is the first, or follows one that came through in full.
    pub(crate) fn is_climbing(&self) -> bool {
        self.is_active() && (self.just_raised || !self.started)
    }

    pub(super) fn forget_failures(&mut self) {
        self.pause = MIN_PAUSE;
    }

    /// What the last probe carried, while that is still news.
    pub(super) fn shown(&self, now: Instant) -> Bitrate {
        if self.last_end.is_some_and(|end| now - end < FRESH) {
            self.carried
        } else {
            Bitrate::ZERO
        }
    }

    pub(super) fn consider(&mut self, now: Instant, path: &Path, need: Need, room: Room) {
        let Need { rate, to_resume, waiting, unproven, .. } = need;
        let round_trip = if to_resume.is_some() { Duration::ZERO } else { path.rtt() };
        let expired = self.probe.as_ref().is_some_and(|probe| {
            now > probe.sent.last.map_or(probe.train.deadline, |last| last + TIMEOUT) + round_trip
        });
        if expired {
            tracing::debug!("a probe expired");
            self.carried = Bitrate::ZERO;
            self.end(now, false);
        }
        if self.probe.is_some() {
            return;
        }
        let climbing = std::mem::take(&mut self.climbing);
        // Looking past a known limit for the sake of frames is worth no padding.
        let most = match self.limit.filter(|_| need.backlog < rate * LONG_FRAME) {
            Some(limit) if rate < limit * FALLEN => limit,
            Some(_) => rate,
            None => Bitrate::MAX,
        };
        let wanted = need.wanted.max(need.wanted_for_frames.min(most));
        if !unproven && wanted <= rate * if waiting { 1.0 } else { MIN_RAISE } {
            self.started |= self.last_end.is_some();
            return;
        }
        if rate < self.tried_at * FALLEN {
            self.forget_failures();
        }
        let pause = match to_resume {
            Some(_) if expired => Duration::ZERO,
            Some(_) => self.pause.min(RESUME_PAUSE),
            None if waiting => self.pause.min(MAX_PAUSE_WAITING),
            None => self.pause,
        };
        let gain = match self.last_end {
            None => FIRST_GAIN,
            _ if climbing => FURTHER_GAIN,
            Some(last) if now - last < pause => return,
            _ if room == Room::Much => GAIN,
            _ if room == Room::Little => SMALL_GAIN,
            _ => return,
        };
        let to_resume = (to_resume.unwrap_or_default() * 1.3).min(RESUME_STEP);
        let rate = (rate * gain).max(to_resume).min(wanted.max(rate));
        let size =
            (rate * (LENGTH + path.jitter() * LENGTH_PER_JITTER).min(MAX_LENGTH)).min(MAX_SIZE);
        let padding_len = (size.as_bytes() / u64::from(MIN_PACKETS))
            .clamp(*PADDING_LEN.start(), *PADDING_LEN.end());
        self.just_raised = climbing;
        tracing::debug!(%rate, bytes = size.as_bytes(), "probing");
        self.probe = Some(Probe {
            train: Train {
                rate,
                size,
                packets: MIN_PACKETS,
                padding_len: padding_len as usize,
                deadline: now + TIMEOUT,
            },
            waiting,
            sent: Progress::default(),
            lost: 0,
            fit: Fit::default(),
        });
    }

    pub(super) fn train(&self) -> Option<Train> {
        self.probe.as_ref().map(|probe| probe.train)
    }

    pub(super) fn on_progress(&mut self, progress: Progress) {
        self.probe.iter_mut().for_each(|probe| probe.sent = progress);
    }

    /// Ends a probe if the queue is longer than it could have made: the link has slowed down.
    pub(super) fn check_queue(&mut self, now: Instant, rate: Bitrate, path: &Path) {
        let own = |probe: &Probe| {
            (probe.train.size / rate).saturating_add(path.target_delay()).saturating_mul(2)
        };
        if self
            .probe
            .as_ref()
            .filter(|it| self.started && !it.waiting)
            .is_some_and(|probe| path.queuing_delay() > own(probe))
        {
            self.carried = Bitrate::ZERO;
            self.end(now, false);
        }
    }

    /// The rate to use in place of `rate`, if a probe has just shown one.
    pub(super) fn on_feedback(
        &mut self,
        now: Instant,
        packets: &[PacketFeedback],
        rate: Bitrate,
        background_loss: f64,
    ) -> Option<Bitrate> {
        let probe = self.probe.as_mut()?;
        let first = probe.sent.first?;
        for packet in packets.iter().filter(|packet| {
            packet.sent >= first && probe.sent.last.is_none_or(|last| packet.sent <= last)
        }) {
            probe.lost += u32::from(packet.outcome == Outcome::Lost);
            if let Some(arrival) = packet.arrival() {
                probe.fit.add(packet.size, packet.sent - first, arrival);
            }
        }
        // The rest would take long to arrive, and no queue is drained while a probe is out.
        if let Some(carried) = probe.fit.rate().filter(|&carried| carried < rate * COLLAPSED)
            && probe.lost == 0
        {
            tracing::debug!(%carried, "a probe is called off");
            let first = self.last_end.is_none();
            (self.carried, self.limit) = (carried, Some(carried));
            self.end(now, false);
            return first.then_some(carried);
        }
        if packets.last()?.sent < probe.sent.last? {
            return None;
        }
        let (tried, loss) =
            (probe.train.rate, f64::from(probe.lost) / f64::from(probe.sent.packets));
        let waiting = probe.waiting;
        let carried =
            (probe.fit.rate().unwrap_or_default() * (1.0 / (1.0 - background_loss))).min(tried);
        self.carried = carried;
        self.limit = match carried / tried {
            0.95.. => self.limit.filter(|&limit| limit * MIN_RAISE > carried),
            _ => Some(carried),
        };
        let found = match carried / tried {
            0.95.. => carried,
            _ if !self.started || waiting => carried * 0.95,
            _ if tried < rate * (SMALL_GAIN + 0.1) => rate,
            // Part of what a probe gets on a shared link, it has only pushed aside.
            _ => rate + (carried - rate) * 0.6,
        };
        tracing::debug!(%tried, %carried, "probe result");
        // The probes before this one may have passed a policer on its saved-up tokens.
        let policed = std::mem::take(&mut self.just_raised)
            && loss > HEAVY_LOSS
            && (Bitrate::bps(1)..rate).contains(&carried);
        if policed {
            self.end(now, false);
            return Some(carried);
        }
        self.tried_at = rate;
        let raised =
            found > rate * MIN_RAISE || (found > rate && (waiting || carried / tried >= 0.95));
        self.end(now, raised);
        self.climbing = raised && carried / tried > if self.started { 0.9 } else { 0.75 };
        self.started |= !self.climbing;
        raised.then_some(found)
    }

    fn end(&mut self, now: Instant, raised: bool) {
        self.pause = if raised { MIN_PAUSE } else { (self.pause * 2).clamp(MIN_PAUSE, MAX_PAUSE) };
        self.started |= !raised;
        (self.probe, self.last_end) = (None, Some(now));
    }
}

/// Least-squares lines of departure and arrival time, in seconds, over the bits that arrived.
/// Using every packet makes the slope far less sensitive to jitter than first and last alone.
#[derive(Debug, Default)]
struct Fit {
    origin: Option<Duration>,
    bits: f64,
    departures: Line,
    arrivals: Line,
}

impl Fit {
    fn add(&mut self, size: DataSize, sent: Duration, arrival: Duration) {
        let arrival = arrival.as_secs_f64() - self.origin.get_or_insert(arrival).as_secs_f64();
        // A packet leaves when those before it have had their time, and arrives after its own too.
        self.departures.add(self.bits, sent.as_secs_f64());
        self.bits += size.as_bits_f64();
        self.arrivals.add(self.bits, arrival);
    }

    /// The lesser of the rates of departure and of arrival.
    fn rate(&self) -> Option<Bitrate> {
        let slope = self.departures.slope().max(self.arrivals.slope());
        (self.arrivals.n >= 3.0 && slope > 0.0).then(|| Bitrate::saturating_from_bps(1.0 / slope))
    }
}

#[derive(Debug, Default)]
struct Line {
    n: f64,
    x: f64,
    xx: f64,
    y: f64,
    xy: f64,
}

impl Line {
    fn add(&mut self, x: f64, y: f64) {
        self.n += 1.0;
        self.x += x;
        self.xx += x * x;
        self.y += y;
        self.xy += x * y;
    }

    fn slope(&self) -> f64 {
        (self.n * self.xy - self.x * self.y) / (self.n * self.xx - self.x * self.x)
    }
}
