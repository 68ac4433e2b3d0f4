//! ECN marks, and whether they come from an L4S queue or a classic one (RFC 9331, section 4.3 and
//! appendix A.1.5).
//!
//! An L4S queue marks every packet that has waited long, and may mark some that have not waited. A
//! classic one marks only packets that have waited, and few of those, hardly ever two in a row.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::sample::PATIENCE;
use crate::{Bitrate, Outcome, PacketFeedback, Path};

/// For how long a mark shows what kind of queue the bottleneck has.
const MEMORY: Duration = Duration::from_secs(30);
/// No classic queue marks a packet that has waited less: CoDel's target is 5 ms.
const CLASSIC_QUEUE: Duration = Duration::from_millis(4);
/// The weight of each packet that tells the two kinds of queue apart.
const GAIN: f64 = 1.0 / 32.0;
/// Relative to the evidence for a classic queue: what is left of it after two marks in a row.
const AFTER_TWO_MARKS: f64 = 0.8;
/// The queue counts as classic once the evidence passes the end, and until it is under the start.
const CLASSIC_EVIDENCE: Range<f64> = 0.4..0.75;

/// What the marks on packets that were sent for L4S have shown.
#[derive(Debug, Default)]
pub struct Marks {
    /// They come from a classic queue, and are left to the controllers.
    pub classic: bool,
    /// The fraction of the last report's packets that an L4S queue marked.
    pub fraction: f64,
    /// Its mean over about a second.
    pub mean: f64,
    /// The estimate when the marks began, while they go on.
    pub began_at: Option<Bitrate>,
    /// The newest packet that the path has measured: when it left, and when it arrived.
    newest: Option<(Instant, Duration)>,
    /// When a mark last came, and the usual queuing delay of marked packets in seconds.
    last: Option<(Instant, f64)>,
    /// From 0 for an L4S queue to 1 for a classic one.
    evidence: f64,
    last_marked: bool,
}

impl Marks {
    /// Whether the bottleneck is known to be an L4S queue, which marks any burst.
    pub fn has_l4s_queue(&self) -> bool {
        !self.classic && self.last.is_some()
    }

    /// Counts a report's L4S marks, and takes them out of it: the controllers would take each for a
    /// loss. The `path` has yet to see the report.
    pub(super) fn take(
        &mut self,
        now: Instant,
        packets: &mut [PacketFeedback],
        path: &Path,
        estimate: Bitrate,
    ) {
        self.classify(now, packets, path);
        let (mut arrived, mut marked) = (0.0, 0.0);
        for packet in packets.iter_mut().filter(|_| !self.classic) {
            arrived += f64::from(packet.arrival().is_some());
            if let Outcome::Marked(at) = packet.outcome {
                (packet.outcome, marked) = (Outcome::Received(at), marked + 1.0);
            }
        }
        self.fraction = marked / arrived.max(1.0);
        self.mean +=
            (self.fraction - self.mean) * path.feedback_interval().div_duration_f64(PATIENCE);
        // After a longer time without a mark, the link has room.
        let going_on = !self.classic && self.last.is_some_and(|(at, _)| now - at < PATIENCE * 2);
        self.began_at = going_on.then(|| self.began_at.unwrap_or(estimate));
    }

    fn classify(&mut self, now: Instant, packets: &[PacketFeedback], path: &Path) {
        let mut arrivals = packets.iter().filter_map(|packet| Some((packet, packet.arrival()?)));
        let Some((sent, arrived)) = self.newest else {
            self.newest = arrivals.next_back().map(|(packet, at)| (packet.sent, at));
            return;
        };
        // The path knows that packet's queuing delay, and the others' follow from their spacing.
        let offset = path.delay.latest().as_secs_f64() - arrived.as_secs_f64();
        self.last.take_if(|&mut (at, _)| now - at > MEMORY);
        for (packet, at) in arrivals.filter(|(packet, _)| packet.sent >= sent) {
            let delay = offset + at.as_secs_f64() - (packet.sent - sent).as_secs_f64();
            self.on_packet(now, delay, matches!(packet.outcome, Outcome::Marked(_)), path.jitter());
            self.newest = Some((packet.sent, at));
        }
        self.classic = self.evidence
            > if self.classic { CLASSIC_EVIDENCE.start } else { CLASSIC_EVIDENCE.end };
    }

    fn on_packet(&mut self, now: Instant, delay: f64, marked: bool, jitter: Duration) {
        if std::mem::replace(&mut self.last_marked, marked) && marked {
            self.evidence *= AFTER_TWO_MARKS;
        }
        if marked {
            self.last = Some((now, self.last.map_or(delay, |(_, usual)| usual.midpoint(delay))));
        }
        let Some((_, usual)) = self.last else { return };
        // Two kinds of packet are evidence. One that waited longer than marked ones do speaks for
        // L4S if it is marked, and against if not. One that is marked without waiting speaks for it.
        let waited = delay > (CLASSIC_QUEUE + jitter).as_secs_f64();
        let long = waited && delay > usual + jitter.as_secs_f64();
        if long || (marked && !waited) {
            self.evidence += (f64::from(!marked) - self.evidence) * GAIN;
        }
    }
}
