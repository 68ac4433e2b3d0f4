//! The packets that are missing from one incoming stream, and when to ask for them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::engine::RtpPacket;

/// The size for SRTP's replay window on a connection that receives media.
///
/// Without RTX a repair has its original's sequence number. The stacks' window of 64 packets
/// refuses it once that many have overtaken it, as in any large key frame. An interceptor cannot
/// change the window, so give this to `SettingEngineBuilder::with_srtp_replay_protection_window`,
/// or on webrtc 0.17 to `SettingEngine::set_srtp_replay_protection_window`.
pub const REPLAY_WINDOW: usize = 1024;
/// The round trip until a repair has shown it.
const FIRST_GUESS: Duration = Duration::from_millis(100);
/// A request is repeated after this many round trips, and this time for the sender's pacer. From the
/// fifth on, each wait is twice as long.
const RETRY: (f64, Duration) = (1.1, Duration::from_millis(15));
/// A packet is beyond repair after this time and this many requests. A key frame is then quicker.
const TOO_LATE: (Duration, u32) = (Duration::from_millis(700), 4);
/// For how long a repair is still passed on.
const MEMORY: Duration = Duration::from_secs(10);
/// Senders do not repeat padding. A short gap between frames is taken for some after this many
/// requests, and this time, if the stream has lately had padding.
const PADDING_TRIES: (Duration, u32) = (Duration::from_millis(120), 3);
const MAX_PADDING_GAP: i64 = 8;
/// No gap shows the loss of a frame's last packets until the next frame comes, which may take long.
/// So the next number is asked for, up to so many times, once it is this much overdue.
const TAIL: (Duration, u32) = (Duration::from_millis(20), 3);

/// When a packet was first asked for, and how often.
#[derive(Clone, Copy, Debug)]
pub(super) struct Asked(Instant, u32);

/// The time from a request to its repair.
#[derive(Debug, Default)]
pub(super) struct RoundTrip(Option<Duration>);

impl RoundTrip {
    pub(super) fn measure(&mut self, now: Instant, Asked(first, tries): Asked) {
        let (sample, old) = (now.saturating_duration_since(first), self.0.unwrap_or(FIRST_GUESS));
        // After several requests it may answer any of them, so it counts for less.
        self.0 = Some(match (self.0, tries) {
            (None, 1) => sample,
            (_, 1) => (old * 3 + sample) / 4,
            _ => (old * 3 + sample.min(self.retry() * 2)) / 4,
        });
    }

    pub(super) fn retry(&self) -> Duration {
        self.0.unwrap_or(FIRST_GUESS).mul_f64(RETRY.0).min(TOO_LATE.0) + RETRY.1
    }
}

pub(super) enum Seen {
    New,
    /// It fills a gap.
    Late(Option<Asked>),
    Before,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Media,
    MaybePadding,
    Padding,
    /// No longer asked for, but still passed on if it comes.
    GivenUp,
    /// The same, but an empty packet has taken its place.
    Filled,
}

#[derive(Debug)]
struct Missing {
    index: i64,
    kind: Kind,
    /// That of the packet before the gap.
    timestamp: u32,
    since: Instant,
    tries: u32,
    due: Instant,
}

#[derive(Clone, Copy, Debug)]
struct Newest {
    index: i64,
    timestamp: u32,
    ends_frame: bool,
    at: Instant,
}

/// What is due.
#[derive(Debug, Default)]
pub(super) struct Found {
    pub(super) lost: Vec<u16>,
    /// The numbers and timestamps of lost padding.
    pub(super) padding: Vec<(u16, u32)>,
    /// A key frame is needed.
    pub(super) broken: bool,
}

/// An index is a sequence number that does not wrap.
#[derive(Debug, Default)]
pub(super) struct Gaps {
    first: i64,
    newest: Option<Newest>,
    missing: VecDeque<Missing>,
    /// Whether it has had a frame of several packets, whose last was marked. Audio has none.
    has_frames: bool,
    /// The longest recent time between two packets of a frame.
    spacing: Duration,
    /// While a frame is unfinished: when to ask for its next packet, and how often that has been done.
    tail: Option<(Instant, u32)>,
    /// When the first of the missing packets is due.
    next: Option<Instant>,
    /// When padding last came.
    padded: Option<Instant>,
    /// When a loss was noticed that cannot be asked for, and when a key frame was last asked for.
    overrun: Option<Instant>,
    key_frame: Option<Instant>,
}

impl Gaps {
    /// When the newest packet came.
    pub(super) fn heard(&self) -> Option<Instant> {
        self.newest.map(|it| it.at)
    }

    /// When to [`look`](Self::look) next.
    pub(super) fn due(&self) -> Option<Instant> {
        [self.next, self.tail.map(|it| it.0), self.overrun].into_iter().flatten().min()
    }

    pub(super) fn note(&mut self, now: Instant, packet: &impl RtpPacket, is_rtx: bool) -> Seen {
        let (is_padding, timestamp) = (packet.payload().is_empty(), packet.timestamp());
        let last = self.newest.map_or(i64::from(packet.sequence()) - 1, |it| it.index);
        let ahead = i64::from(packet.sequence().wrapping_sub(last as u16) as i16);
        let (index, is_jump) = (last + ahead, ahead.unsigned_abs() > REPLAY_WINDOW as u64);
        // RTX may be read before the media that it repeats, so it opens no gap.
        if is_rtx && (is_jump || ahead > 1) {
            return Seen::Before;
        } else if ahead <= 0 && !is_jump {
            return self.fill(now, index, is_padding);
        }
        self.padded = is_padding.then_some(now).or(self.padded);
        let ends_frame = packet.marker() || is_padding;
        let before = self.newest.replace(Newest { index, timestamp, ends_frame, at: now });
        if let Some(before) =
            before.filter(|it| !it.ends_frame && it.timestamp == timestamp && !is_rtx)
        {
            self.spacing = self.spacing.mul_f64(0.95).max((now - before.at).min(TOO_LATE.0));
        }
        self.tail = (!ends_frame && self.has_frames).then(|| (now + self.spacing * 2 + TAIL.0, 0));
        self.has_frames |= packet.marker() && before.is_some_and(|it| it.timestamp == timestamp);
        let Some(before) = before.filter(|_| !is_jump) else {
            (self.first, self.overrun) = (index, is_jump.then_some(now));
            self.missing.clear();
            return Seen::New;
        };
        while let Some(old) =
            self.missing.front().filter(|it| index - it.index > REPLAY_WINDOW as i64)
        {
            self.overrun = (old.kind == Kind::Media).then_some(old.since).or(self.overrun);
            self.missing.pop_front();
        }
        let pads = self.padded.is_some_and(|at| now - at < MEMORY);
        let kind = match before.ends_frame && pads && ahead <= MAX_PADDING_GAP + 1 {
            // Padding has the timestamp of the frame before it, so no frame lies in this gap.
            true if is_padding && timestamp == before.timestamp => Kind::Padding,
            true => Kind::MaybePadding,
            false => Kind::Media,
        };
        let timestamp = before.timestamp;
        let missing = |index| Missing { index, kind, timestamp, since: now, tries: 0, due: now };
        self.missing.extend((last + 1..index).map(missing));
        self.next = (ahead > 1).then_some(now).or(self.next);
        Seen::New
    }

    fn fill(&mut self, now: Instant, index: i64, is_padding: bool) -> Seen {
        let at = self.missing.binary_search_by_key(&index, |it| it.index).ok();
        match at.and_then(|at| self.missing.remove(at)) {
            Some(Missing { kind: Kind::Filled, .. }) if is_padding => Seen::Before,
            // It was media after all, and the application may take it for a duplicate.
            Some(Missing { kind: Kind::Filled, .. }) => {
                self.overrun = Some(now);
                Seen::Late(None)
            }
            Some(Missing { since, tries: tries @ 1.., .. }) => {
                Seen::Late(Some(Asked(since, tries)))
            }
            // The stream's very first packets may have been lost.
            missing if missing.is_some() || index < self.first => Seen::Late(None),
            _ => Seen::Before,
        }
    }

    /// `retry` is the time between two requests for a packet.
    pub(super) fn look(&mut self, now: Instant, retry: Duration) -> Found {
        let (mut found, mut hopeless) = (Found::default(), self.overrun.take());
        self.missing.retain(|it| now - it.since < MEMORY || it.kind == Kind::Media);
        for missing in self.missing.iter_mut().filter(|it| it.due <= now) {
            let is_over = |(time, tries)| now - missing.since >= time && missing.tries >= tries;
            // One that is no longer asked for is next looked at when it is forgotten.
            let mut due = missing.since + MEMORY;
            match missing.kind {
                Kind::Media if is_over(TOO_LATE) => {
                    (missing.kind, hopeless) = (Kind::GivenUp, Some(missing.since))
                }
                Kind::Padding | Kind::MaybePadding
                    if missing.kind == Kind::Padding || is_over(PADDING_TRIES) =>
                {
                    found.padding.push((missing.index as u16, missing.timestamp));
                    missing.kind = Kind::Filled;
                }
                _ => {
                    let limit =
                        if missing.kind == Kind::Media { TOO_LATE.0 } else { PADDING_TRIES.0 };
                    let wait = retry * (1 << missing.tries.saturating_sub(3).min(8));
                    due = (now + wait).min(missing.since + limit);
                    missing.tries += 1;
                    found.lost.push(missing.index as u16);
                }
            }
            missing.due = due.max(now + retry);
        }
        self.next = self.missing.iter().map(|it| it.due).min();
        if let Some(((_, tries), newest)) = self.tail.filter(|it| it.0 <= now).zip(self.newest) {
            found.lost.push((newest.index + 1) as u16);
            self.tail = (tries + 1 < TAIL.1).then_some((now + retry, tries + 1));
        }
        // One key frame makes up for all that was sent before it.
        found.broken =
            hopeless.is_some_and(|since| self.key_frame.is_none_or(|at| since > at + retry));
        self.key_frame = found.broken.then_some(now).or(self.key_frame);
        found
    }
}
