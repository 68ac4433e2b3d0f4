//! Whether the receiver still answers: silence, and the two timeouts of RFC 8083.

use std::time::{Duration, Instant};

use fse_core::Path;

/// How long to wait for transport feedback before making do with receiver reports.
const FEEDBACK_PATIENCE: Duration = Duration::from_millis(1500);
/// Feedback that is overdue by this much has stopped.
pub(crate) const SILENCE: Duration = Duration::from_millis(300);
/// Three reporting intervals of five seconds (section 4.1).
const RTCP_TIMEOUT: Duration = Duration::from_secs(15);
/// Five reports without progress (section 4.2), at the usual one a second.
const MEDIA_TIMEOUT: Duration = Duration::from_secs(5);
const MEDIA_TIMEOUT_REPORTS: u32 = 5;
/// How long to wait for RTCP before restarting without it. A receiver may send none about a stream
/// that has stopped.
const RETRY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Condition {
    /// No transport feedback has come yet, and none is overdue.
    #[default]
    Waiting,
    /// Transport feedback arrives.
    Live,
    /// Transport feedback has stopped, so the flows go down to their minimums.
    Silent,
    /// There is no transport feedback, so receiver reports and REMB set the rate.
    Fallback,
    /// A circuit breaker has tripped. Media may restart from `until` on.
    Stopped { until: Instant },
}

impl Condition {
    /// A probe is of use only if transport feedback may report on it.
    pub(crate) fn allows_probes(self) -> bool {
        matches!(self, Self::Waiting | Self::Live | Self::Silent)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Liveness {
    pub(super) condition: Condition,
    /// When the present period of sending began, and when the last packet left.
    sending: Option<(Instant, Instant)>,
    last_rtcp: Option<Instant>,
    last_feedback: Option<Instant>,
    /// *Progress* is any sign that media arrives: feedback, or a higher sequence number in a
    /// receiver report. When it was last seen, and when first during the present silence.
    last_progress: Option<Instant>,
    progress_in_silence: Option<Instant>,
    reports_without_progress: u32,
    /// It was the media timeout that stopped the media.
    timed_out: bool,
    warned: bool,
}

impl Liveness {
    pub(crate) fn on_sent(&mut self, now: Instant) {
        let since = self
            .sending
            .filter(|&(_, last)| now - last < MEDIA_TIMEOUT)
            .map_or(now, |(since, _)| since);
        self.sending = Some((since, now));
    }

    pub(crate) fn on_rtcp(&mut self, now: Instant) {
        self.last_rtcp = Some(now);
        if matches!(self.condition, Condition::Stopped { until } if now >= until) {
            self.restart(now);
        }
    }

    /// The old route's time-outs say nothing of the new one.
    pub(crate) fn on_new_route(&mut self, now: Instant) {
        self.sending = None;
        if matches!(self.condition, Condition::Stopped { .. }) {
            self.restart(now);
        }
    }

    /// Restarts media after a circuit breaker has tripped. With transport feedback, the flows stay
    /// at their minimums until a report shows that the path works.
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

    pub(crate) fn on_feedback(&mut self, now: Instant) {
        (self.last_feedback, self.progress_in_silence) = (Some(now), None);
        self.on_progress(now);
        match self.condition {
            // Media has arrived after all, so the path was only stalled.
            Condition::Stopped { .. } if self.timed_out => self.restart(now),
            Condition::Stopped { .. } => {}
            _ => self.condition = Condition::Live,
        }
    }

    /// Takes a receiver report on a stream that has sent since the report before. `stalled` counts
    /// that stream's consecutive reports without progress.
    pub(crate) fn on_reception_report(&mut self, now: Instant, stalled: u32) {
        if stalled > 0 {
            // Count once per reporting interval, not once per stream. Any stream's progress resets
            // the count.
            self.reports_without_progress += u32::from(stalled > self.reports_without_progress);
            return;
        }
        self.on_progress(now);
        // After an outage, a receiver report can overtake the first feedback, so wait before
        // falling back.
        if self.condition == Condition::Silent
            && now - *self.progress_in_silence.get_or_insert(now) > FEEDBACK_PATIENCE
        {
            self.fall_back();
        }
    }

    fn on_progress(&mut self, now: Instant) {
        (self.last_progress, self.reports_without_progress) = (Some(now), 0);
    }

    /// Updates the condition from the timeouts. `unanswered` is when the oldest unreported packet
    /// was sent, if several are unreported. `has_feedback` is whether TWCC or RFC 8888 feedback was
    /// negotiated.
    pub(crate) fn check(
        &mut self,
        now: Instant,
        unanswered: Option<Instant>,
        path: &Path,
        has_feedback: bool,
    ) {
        let Some((since, last_sent)) = self.sending else { return };
        // Idle time does not count, so this ends at the last packet sent.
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
            _ if no_progress => {
                self.stop(now + MEDIA_TIMEOUT, "media timeout");
                self.timed_out = true;
            }
            Condition::Waiting if !has_feedback || now - since > FEEDBACK_PATIENCE => {
                self.fall_back()
            }
            Condition::Live => {
                let overdue = path.report_timeout() + SILENCE;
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
                 there, register the codecs and then the default interceptors, and read every track; \
                 here, register all codecs before install"
            );
        }
    }

    fn stop(&mut self, until: Instant, breaker: &'static str) {
        tracing::warn!(
            breaker,
            "a circuit breaker has stopped all media; if the peer is still there, it must send \
             receiver reports: register its default interceptors, and read every track"
        );
        self.condition = Condition::Stopped { until };
    }
}
