//! Tells the chooser what room the link has, and spreads its choices out in time, since each
//! change of layer costs a key frame. Rates are on the wire.

use std::time::{Duration, Instant};

use fse_core::unstable::{MEASURING_ERROR, NEAR};
use fse_core::{Bitrate, Demand};

use super::chooser::{self, Room};
use super::flow::FlowShare;
use crate::Step;

/// For how long the steps must be too much before a track leaves its layer: longer than a stall of
/// Wi-Fi or a burst of other traffic.
const PATIENCE: Duration = Duration::from_millis(300);
/// The least time from a change of layer or a move down to any move up.
const HOLD: Duration = Duration::from_millis(500);
/// A move up has failed if tracks have to move down within this time. That rate is then avoided for
/// the second time, unless the link proves to carry far more.
const TRIAL: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(40)];

/// What is known of the link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Link {
    /// What it carries. That is `exact` if a queue or a backlog shows it, and `certain` if it is
    /// neither a stall's nor a burst's.
    pub(super) rate: Bitrate,
    pub(super) exact: bool,
    pub(super) certain: bool,
    /// What a probe or the media has lately got through it.
    pub(super) proven: Bitrate,
    /// The fraction to leave unused, since it keeps fading. That switches no track off.
    pub(super) margin: f64,
    /// Up to this rate, lowest steps go on playing, and start, whatever the link seems to carry.
    pub(super) assured: [Bitrate; 2],
}

#[derive(Debug, Default)]
pub(super) struct Layering {
    /// Since when a track should have left its layer.
    over: Option<Instant>,
    /// When a track last changed its layer or moved down, and when one last moved up.
    changed: Option<Instant>,
    climbed: Option<Instant>,
    /// When a move up last failed, and the rate of the steps and the audio then.
    failed: Option<(Instant, Bitrate)>,
}

fn layer(step: Option<Step>) -> Option<usize> {
    step.map(|step| step.layer)
}

impl Layering {
    /// `present` is the rate of the steps that play and of the `audio`.
    fn room(&self, now: Instant, link: Link, present: Bitrate, audio: Bitrate) -> Room {
        // Audio is steady, and needs no headroom.
        let budget = |rate: Bitrate, headroom: f64, assured| {
            let less =
                |rate: Bitrate| (audio + (rate - audio) * (1.0 / (1.0 + headroom))).min(rate);
            [less(rate).max(assured), less(rate * (1.0 - link.margin))]
        };
        let keep = match link.exact {
            true => budget(link.rate, MEASURING_ERROR, link.assured[0]),
            false => budget(link.rate * NEAR, 0.0, link.assured[0]),
        };
        let avoided = |&(at, rate): &(Instant, Bitrate)| {
            now - at < TRIAL[1] && link.proven < rate * NEAR * NEAR
        };
        let most = self.failed.filter(avoided).map_or(link.rate, |(_, rate)| rate.min(link.rate));
        let proven = budget(link.proven.min(most), 2.0 * MEASURING_ERROR, link.assured[1]);
        let may_climb = self.changed.is_none_or(|at| now - at >= HOLD);
        // Tracks may always trade what they have.
        Room {
            keep,
            climb: may_climb.then(|| [0, 1].map(|at| proven[at].max(present).min(keep[at]))),
        }
    }

    /// Moves each layered flow to its step. `others` are the demands of the rest.
    pub(super) fn update(
        &mut self,
        now: Instant,
        flows: &mut [&mut FlowShare],
        others: &[Demand],
        link: Link,
    ) {
        flows.sort_by_key(|flow| flow.is_new());
        let tracks: Vec<_> = flows.iter().map(|flow| flow.track()).collect();
        let audio: Bitrate = others.iter().filter(|it| it.is_protected()).map(Demand::min).sum();
        let present = audio + tracks.iter().map(|it| it.rate(it.current)).sum();
        let (steps, is_over) =
            chooser::choose(&tracks, others, self.room(now, link, present, audio));

        let mut moves: Vec<_> = tracks.iter().zip(steps).zip(flows).collect();
        moves.sort_by_cached_key(|&((track, to), _)| track.rank(to).map(|rank| track.turn(rank)));
        let leaves = moves.iter().any(|((track, to), _)| layer(*to) < layer(track.current));
        self.over = self.over.or(Some(now)).filter(|_| leaves && is_over && !link.certain);
        let waits = self.over.is_some_and(|since| now - since < PATIENCE);
        // After a deep fall, what has been sent of the old layers is lost or late, through no climb's fault.
        let has_fallen = link.rate * 2.0 < present;
        // Key frames that share the link each take longer, so only the first may fill it.
        let staying = moves.iter().map(|((track, to), _)| track.rate(track.current.min(*to))).sum();
        let (mut spare, mut first) = (link.proven - audio - staying, true);
        for ((track, to), flow) in moves {
            let from = track.current;
            // The publisher or the application may have taken its layer away.
            let may_stay =
                layer(track.rank(from).map(|rank| track.offers[rank].step)) == layer(from);
            let needs = track.rate(to) * (2.0 * f64::from(layer(to) > layer(from)));
            let sheds = to < from && is_over && may_stay && !flow.is_new();
            let bridges = sheds && waits && layer(to) < layer(from);
            let stays = bridges || (!first && needs > spare && may_stay);
            let to = if stays { from } else { to };
            flow.move_to(now, to, bridges, has_fallen);
            (spare, first) = (spare - needs, first && needs == Bitrate::ZERO);
            if to > from {
                self.climbed = Some(now);
            } else if sheds && !bridges && self.climbed.take().is_some_and(|at| now - at < TRIAL[0])
            {
                self.failed = (!has_fallen).then_some((now, present));
            }
            if to < from || layer(to) != layer(from) {
                self.changed = Some(now);
            }
        }
    }
}
