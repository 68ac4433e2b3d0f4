//! Whether the receiver still answers, and the circuit breakers of RFC 8083.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, Path};

/// How long to wait for transport feedback before making do with receiver reports.
const FEEDBACK_PATIENCE: Duration = Duration::from_secs(2);
/// Three reporting intervals of five seconds (section 4.1).
const RTCP_TIMEOUT: Duration = Duration::from_secs(15);
/// Five reports without progress (section 4.2), at the usual one a second.
const MEDIA_TIMEOUT: Duration = Duration::from_secs(5);
const MEDIA_TIMEOUT_REPORTS: u32 = 5;
/// The longest CB_INTERVAL (section 4.3).
const CONGESTION_INTERVAL: Duration = Duration::from_secs(15);
/// Less loss may be random, and the TCP equation would then condemn a healthy long path.
const CONGESTION_LOSS: f64 = 0.1;
/// A receiver may send no RTCP about a stream that has stopped, so waiting for some could last for ever.
const RETRY: Duration = Duration::from_secs(30);
const PACKET_BITS: f64 = 1200.0 * 8.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Condition {
    /// Nothing is overdue yet.
    #[default]
    Waiting,
    /// Transport feedback arrives.
    Live,
    /// It has stopped: flows go down to their minimums.
    Silent,
    /// There is none, but media flows: receiver reports and REMB set the rate.
    Fallback,
    /// A circuit breaker has tripped. Media may restart from `until` on.
    Stopped { until: Instant },
}

/// A run of reports whose mean loss has shown congestion throughout.
#[derive(Clone, Copy, Debug)]
struct Congestion {
    since: Instant,
    last: Instant,
    mean_loss: f64,
    /// The last report shows it by itself too.
    acute: bool,
}

#[derive(Debug, Default)]
pub(super) struct Liveness {
    condition: Condition,
    /// Since when packets have been leaving without a long pause, and when the last one did.
    sending: Option<(Instant, Instant)>,
    last_rtcp: Option<Instant>,
    last_feedback: Option<Instant>,
    last_progress: Option<Instant>,
    progress_in_silence: Option<Instant>,
    reports_without_progress: u32,
    congestion: Option<Congestion>,
    warned: bool,
}

impl Liveness {
    pub(super) fn condition(&self) -> Condition {
        self.condition
    }

    pub(super) fn on_sent(&mut self, now: Instant) {
        let since = self
            .sending
            .filter(|&(_, last)| now - last < MEDIA_TIMEOUT)
            .map_or(now, |(since, _)| since);
        self.sending = Some((since, now));
    }

    pub(super) fn on_rtcp(&mut self, now: Instant) {
        self.last_rtcp = Some(now);
        if matches!(self.condition, Condition::Stopped { until } if now >= until) {
            self.restart(now);
        }
    }

    /// At the flows' minimums, until feedback shows that the path works.
    fn restart(&mut self, now: Instant) {
        tracing::info!("media restarts");
        let last_feedback = self.last_feedback.map(|_| now);
        let condition =
            if last_feedback.is_some() { Condition::Silent } else { Condition::Fallback };
        let last_progress = self.last_progress.map(|_| now);
        *self = Self {
            condition,
            last_feedback,
            last_progress,
            warned: self.warned,
            ..Self::default()
        };
    }

    pub(super) fn on_feedback(&mut self, now: Instant) {
        (self.last_feedback, self.progress_in_silence) = (Some(now), None);
        self.on_progress(now);
        if !matches!(self.condition, Condition::Stopped { .. }) {
            self.condition = Condition::Live;
        }
    }

    /// A receiver report on a stream that has sent since the report before. `stalled` counts that
    /// stream's reports without progress.
    pub(super) fn on_reception_report(&mut self, now: Instant, stalled: u32) {
        if stalled > 0 {
            // Not once per stream, and not from before another stream's progress.
            self.reports_without_progress += u32::from(stalled > self.reports_without_progress);
            return;
        }
        self.on_progress(now);
        // After an outage, a receiver report can overtake the first feedback.
        if self.condition == Condition::Silent
            && now - *self.progress_in_silence.get_or_insert(now) > FEEDBACK_PATIENCE
        {
            self.fall_back();
        }
    }

    fn on_progress(&mut self, now: Instant) {
        (self.last_progress, self.reports_without_progress) = (Some(now), 0);
    }

    /// Section 4.3: more than ten times what TCP would send at this loss and round trip.
    pub(super) fn on_loss(&mut self, now: Instant, loss: f64, rate: Bitrate, rtt: Duration) {
        let congested = |loss: f64| {
            let tcp = PACKET_BITS / (rtt.as_secs_f64() * (2.0 * loss / 3.0).sqrt());
            loss > CONGESTION_LOSS && rate.as_bps_f64() > 10.0 * tcp
        };
        let (since, mean_loss) = match self.congestion {
            Some(Congestion { since, last, mean_loss, .. })
                if now > since && now - last < RTCP_TIMEOUT =>
            {
                let weight = (now - last).div_duration_f64((now - since).min(CONGESTION_INTERVAL));
                (since, mean_loss + weight * (loss - mean_loss))
            }
            _ => (now, loss),
        };
        self.congestion = congested(mean_loss).then(|| Congestion {
            since,
            last: now,
            mean_loss,
            acute: congested(loss),
        });
    }

    /// `unanswered` is when the oldest of several packets that await feedback was sent.
    pub(super) fn check(&mut self, now: Instant, unanswered: Option<Instant>, path: &Path) {
        let Some((since, last_sent)) = self.sending else { return };
        let waited = |last: Option<Instant>| {
            last_sent.saturating_duration_since(last.map_or(since, |last| last.max(since)))
        };
        let patience = match self.reports_without_progress {
            MEDIA_TIMEOUT_REPORTS.. => MEDIA_TIMEOUT,
            // A receiver that gets nothing may leave our streams out of its reports.
            _ if self.last_progress.is_some() => RTCP_TIMEOUT + MEDIA_TIMEOUT,
            _ => Duration::MAX,
        };
        let no_progress =
            waited(self.last_progress) > patience.max(path.rtt() * MEDIA_TIMEOUT_REPORTS);
        match self.condition {
            Condition::Stopped { until } if now >= until + RETRY => self.restart(now),
            Condition::Stopped { .. } => {}
            _ if waited(self.last_rtcp) > RTCP_TIMEOUT => self.stop(now, "RTCP timeout"),
            _ if no_progress => self.stop(now + MEDIA_TIMEOUT, "media timeout"),
            _ if self
                .congestion
                .is_some_and(|run| run.acute && run.last - run.since > CONGESTION_INTERVAL) =>
            {
                self.stop(now + CONGESTION_INTERVAL, "congestion");
            }
            Condition::Waiting if waited(None) > FEEDBACK_PATIENCE => self.fall_back(),
            Condition::Live => {
                let overdue =
                    path.rtt() + path.feedback_interval() * 4 + Duration::from_millis(100);
                if unanswered
                    .max(self.last_feedback)
                    .is_some_and(|since| unanswered.is_some() && now - since > overdue)
                {
                    tracing::debug!("feedback has stopped");
                    self.condition = Condition::Silent;
                }
            }
            _ => {}
        }
    }

    fn fall_back(&mut self) {
        self.condition = Condition::Fallback;
        if !std::mem::replace(&mut self.warned, true) {
            tracing::warn!(
                "the peer sends no transport feedback, so the rate follows receiver reports and REMB; \
                 check that transport-cc was negotiated, and that codecs were registered before install"
            );
        }
    }

    fn stop(&mut self, until: Instant, breaker: &'static str) {
        tracing::warn!(breaker, "a circuit breaker has stopped all media");
        self.condition = Condition::Stopped { until };
    }
}
