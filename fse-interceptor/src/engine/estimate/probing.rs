//! When to probe for a higher rate, and how fast.

use std::ops::Range;
use std::time::{Duration, Instant};

use fse_core::unstable::{
    BURST_WINDOW, LinkModel, MEASURING_ERROR, NEAR, PATIENCE, RATE_WINDOW, Sign, Train, is_near,
};
use fse_core::{Bitrate, DataSize};

use super::envelope::Need;

/// Relative to the estimate: a probe that follows one which came through. The first is twice this.
const CLIMB: f64 = 3.0;
/// Relative to the estimate: a probe near the link's known rate.
const SMALL_GAIN: f64 = 1.35;
/// Relative to the most that a link has lately delivered: the fastest probe, if it keeps fading.
const OVER_PEAK: f64 = 1.5;
/// A probe's length in time, before jitter is allowed for, and after.
const LENGTH: Range<Duration> = Duration::from_millis(25)..Duration::from_millis(150);
/// Keeps a probe on a very fast link from overflowing its buffer.
const MAX_SIZE: DataSize = DataSize::bytes(500_000);
/// A probe for a suspended flow goes straight to its minimum up to here, and climbs from there.
const RESUME_STEP: Bitrate = Bitrate::kbps(600);
/// In [patiences](fse_core::Path::patience): the pause before a probe of a steady bound that it hurts
/// to pass, because packets would be lost, or another sender would have no time to grow back.
const LONG_PAUSE: u32 = 6;
/// The pause after a probe doubles with each one that gains nothing, up to so many times.
const DOUBLINGS: u32 = 4;

/// The probe to send now, if one is due.
pub(super) fn choose(link: &LinkModel, need: &Need, now: Instant) -> Option<Train> {
    let &Need { rate, waiting, to_resume, .. } = need;
    let busy = link.probes.train().is_some() || link.queue.long.is_some() || link.loss.is_suspect();
    // Marks say that the link is full. Only a flow that cannot grow gradually still probes.
    let marked = link.marks.as_ref().is_some_and(|it| it.began_at.is_some())
        && link.probes.started
        && !waiting;
    let queuing = (link.reports.outlook)
        .is_some_and(|it| it.queue(now, need.in_flight) > it.target * 2 + BURST_WINDOW);
    let wanted = wanted(link, need);
    let worthwhile = waiting || wanted > rate * (1.0 + 2.0 * MEASURING_ERROR);
    if busy || marked || !worthwhile || (queuing && to_resume.is_none()) {
        return None;
    }
    let (mut gain, length) =
        (gain(link, need, now)?, link.path.widen(LENGTH.start).min(LENGTH.end));
    if link.probes.started {
        // On a full link, a long probe would make a long queue.
        gain = gain.min(1.0 + BURST_WINDOW.div_duration_f64(length));
    }
    // A probe that fits in a bucket proves nothing beyond the bucket's rate.
    let tried = (rate * gain).min(link.bounds.bucket_rate().unwrap_or(Bitrate::MAX));
    // Fades may be those of a bucket that nobody has noticed, which each long climb empties again.
    let usual = (link.fades.peak * OVER_PEAK).max(rate * SMALL_GAIN);
    let tried = if link.fades.count > 1.0 { tried.min(usual) } else { tried };
    let to_resume = (to_resume.unwrap_or_default() * SMALL_GAIN).min(RESUME_STEP);
    let rate = tried.max(to_resume).min(wanted.max(rate));
    Some(Train {
        rate,
        size: (rate * length).min(MAX_SIZE),
        deadline: now + PATIENCE + RATE_WINDOW,
    })
}

/// How far the estimate is worth raising. For the sake of large frames alone, a probe goes past
/// the upper bound only if a waiting frame can fill it, since padding would be wasted.
fn wanted(link: &LinkModel, need: &Need) -> Bitrate {
    let most = match link.bounds.upper.filter(|_| need.backlog < need.rate * LENGTH.end) {
        Some(upper) if need.rate * NEAR < upper.rate => upper.rate,
        Some(_) => need.rate,
        None => Bitrate::MAX,
    };
    need.wanted.max(need.wanted_for_frames.min(most))
}

/// The probe's rate relative to the estimate, or `None` if it is too soon for one.
fn gain(link: &LinkModel, need: &Need, now: Instant) -> Option<f64> {
    let (bounds, path) = (&link.bounds, &link.path);
    let Some(last) = link.probes.last else { return Some(2.0 * CLIMB) };
    // At the start, a slow climb costs more than one probe too many.
    let enough = if link.probes.started { 1.0 - 2.0 * MEASURING_ERROR } else { 1.0 / NEAR };
    // What one probe shows may not last: it may have emptied a bucket, or pushed larger senders aside.
    let lasting = bounds.bucket.is_none() && !link.queue.is_mostly_others();
    if last.at == now && last.carried > last.tried * enough && need.rate > last.estimate && lasting
    {
        return Some(CLIMB);
    }
    // Only a probe can help a flow that is suspended or below its top layer, or a waiting frame.
    let doublings = match need.to_resume {
        Some(_) => 1,
        None if need.waiting || need.backlog > need.rate * LENGTH.end => 2,
        None if is_near(need.rate, last.estimate) => DOUBLINGS,
        None => 0,
    };
    if now - last.at < RATE_WINDOW * (1 << link.probes.failures.min(doublings)) {
        return None;
    }
    // If nothing is being sent, the last queue that was seen is long gone.
    if (need.to_resume.is_some() && need.idle > PATIENCE)
        || (link.is_stale(now) && bounds.bucket.is_none())
    {
        return Some(2.0);
    }
    let (calm, gain) = match bounds.upper.filter(|upper| is_near(upper.rate, need.rate)) {
        _ if bounds.bucket_rate().is_some_and(|rate| need.rate * NEAR > rate) => return None,
        Some(upper) if upper.sign == Sign::Loss => {
            let pause = path.patience() * if upper.steady { LONG_PAUSE } else { 1 };
            (if upper.age < pause { Duration::MAX } else { PATIENCE }, SMALL_GAIN)
        }
        Some(upper) if upper.steady && link.is_shared() => {
            (path.patience() * LONG_PAUSE, SMALL_GAIN)
        }
        Some(upper) if upper.steady => (PATIENCE, SMALL_GAIN),
        // Among many senders, one that probes boldly at each lull would take the others' shares.
        _ if bounds.bucket.is_some() || link.queue.is_mostly_others() => (PATIENCE, SMALL_GAIN),
        _ => (Duration::ZERO, 2.0),
    };
    (path.calm_for() > calm.max(path.response_time() * 2)).then_some(gain)
}
