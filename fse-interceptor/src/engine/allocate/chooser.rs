//! Decides which step each layered track plays. It remembers nothing. Rates are on the wire.
//!
//! All tracks' steps stand in one order: each track's lowest step by priority, and then the higher
//! ones by how far up they are for their track's weight. A budget is spent on them in that order.
//! If the steps that are playing all fit, that is done again for all steps, with the smaller budget
//! that the link has proven. The first step on which the two differ decides between them.

use fse_core::{Bitrate, Demand};

use crate::Step;

/// What a layer is taken to cost, relative to the one below, when steps are put in order. Measured
/// rates would change the order with every scene.
const LAYER_RATIO: f64 = 3.0;

/// A step, its rate, and how far up it is: its layer, plus the part of the frames that it has.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    pub(super) step: Step,
    pub(super) rate: Bitrate,
    pub(super) height: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Track {
    pub(super) weight: f64,
    /// From the lowest up, with rising rates.
    pub(super) offers: Vec<Offer>,
    pub(super) current: Option<Step>,
}

impl Track {
    /// The place of the step of this `rank` in the order of all tracks' steps.
    pub(super) fn turn(&self, rank: usize) -> (usize, u64, u64) {
        // A picture that barely moves gets half of its frames before any other gets more.
        let lifts = rank == 1 && (f64::EPSILON..0.5).contains(&self.offers[0].height.fract());
        let (tier, height) =
            if rank == 0 || lifts { (rank, 0.0) } else { (2, self.offers[rank].height) };
        // Positive numbers are in the order of their bits.
        (tier, (LAYER_RATIO.powf(height.ceil()) / self.weight).to_bits(), height.to_bits())
    }

    /// The rank of the best step that is not above this one.
    pub(super) fn rank(&self, step: Option<Step>) -> Option<usize> {
        self.offers.iter().rposition(|it| Some(it.step) <= step)
    }

    pub(super) fn rate(&self, step: Option<Step>) -> Bitrate {
        self.rank(step).map_or(Bitrate::ZERO, |rank| self.offers[rank].rate)
    }
}

/// The most that all flows may take together, for a track's lowest step and for a higher one.
pub(super) type Budget = [Bitrate; 2];

#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    /// For going on as before, and for any new choice, if one may be made now.
    pub(super) keep: Budget,
    pub(super) climb: Option<Budget>,
}

/// The step for each track, or `None` to leave it off, and whether those that were playing have
/// proved too much. `others` are the flows without layers. Of two equal tracks, the earlier one is
/// served first.
pub(super) fn choose(tracks: &[Track], others: &[Demand], room: Room) -> (Vec<Option<Step>>, bool) {
    let moves = |(at, track): (usize, &Track)| {
        let played = track.current.map(|_| track.rank(track.current).unwrap_or(0));
        (0..track.offers.len()).map(move |rank| Move { at, rank, is_new: Some(rank) > played })
    };
    let mut order: Vec<_> = tracks.iter().enumerate().flat_map(moves).collect();
    order.sort_by_cached_key(|it| (tracks[it.at].turn(it.rank), it.is_new));
    let steps = |counts: &[usize]| -> Vec<_> {
        let step =
            |(track, count): (&Track, &usize)| Some(track.offers[count.checked_sub(1)?].step);
        tracks.iter().zip(counts).map(step).collect()
    };
    let playing: Vec<_> = order.iter().copied().filter(|it| !it.is_new).collect();
    let kept = spend(tracks, others, &playing, room.keep, false);
    // The same, less what a heavier or an equal track's lack of a layer rules out.
    let fair = spend(tracks, others, &order, room.keep, false);
    if playing.iter().any(|it| it.rank >= kept[it.at]) {
        return (steps(&fair), true);
    }
    let Some(budget) = room.climb else { return (steps(&kept), false) };
    let best = spend(tracks, others, &order, budget, true);
    let first = order.iter().find(|it| (it.rank < fair[it.at]) != (it.rank < best[it.at]));
    (steps(if first.is_some_and(|it| it.rank < best[it.at]) { &best } else { &fair }), false)
}

/// The step of one `rank` of the track `at` one place. It `is_new` if the track is below it.
#[derive(Clone, Copy, Debug)]
struct Move {
    at: usize,
    rank: usize,
    is_new: bool,
}

/// How many of each track's steps the `budget` buys. It buys new ones only if it `may_rise`.
fn spend(
    tracks: &[Track],
    others: &[Demand],
    order: &[Move],
    budget: Budget,
    may_rise: bool,
) -> Vec<usize> {
    let (mut counts, mut caps) = (vec![0; tracks.len()], vec![usize::MAX; tracks.len()]);
    let mut spent = Bitrate::ZERO;
    for &Move { at, rank, is_new } in order {
        if counts[at] != rank {
            continue;
        }
        let Track { weight, offers, .. } = &tracks[at];
        let (Offer { step, rate, .. }, below) =
            (offers[rank], rank.checked_sub(1).map(|it| offers[it]));
        // Flows without layers keep what they would have if this step were the track's fair share.
        let theirs = others.iter().map(|other| match other.weight().get() / weight {
            part if rank > 0 => (rate * part).clamp(other.min(), other.desired()),
            part => other.min() * f64::from(part >= 1.0 || other.is_protected()),
        });
        let more = rate - below.map_or(Bitrate::ZERO, |below| below.rate);
        let is_capped =
            below.is_some_and(|below| step.layer > below.step.layer && step.layer >= caps[at]);
        if (may_rise || !is_new) && !is_capped && spent + more + theirs.sum() <= budget[rank.min(1)]
        {
            (spent, counts[at]) = (spent + more, rank + 1);
        } else if let Some(lacked) =
            below.and_then(|below| offers.iter().find(|it| it.step.layer > below.step.layer))
        {
            // No lighter track may have the layer that this one lacks, and no equal one the next.
            for (cap, other) in caps.iter_mut().zip(tracks).filter(|it| it.1.weight <= *weight) {
                *cap = (*cap).min(lacked.step.layer + usize::from(other.weight == *weight));
            }
        }
    }
    counts
}

#[cfg(test)]
mod tests;
