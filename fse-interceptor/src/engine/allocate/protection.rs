//! How much of a video flow's share to spend against loss.
//!
//! One model decides it. A packet that comes after its deadline freezes the picture. Each
//! choice costs bitrate and leaves some frozen time, and the one with the least sum wins.

use std::time::Duration;

use fse_core::unstable::LossPattern;

/// How much a packet's delay varies with the queues on its way.
const MARGIN: Duration = Duration::from_millis(35);
/// Being frozen for 1% of the time is as bad as losing this many percent of the bitrate.
const FREEZE_WEIGHT: f64 = 12.0;

/// The present choice stays unless another saves this much, so that the target does not flap.
const STICKINESS: f64 = 0.02;
/// The choices of how many media packets go between two parity packets.
const GROUPS: [u8; 7] = [1, 2, 3, 4, 6, 9, 14];
/// The most packets from the first to the last that one parity packet covers. Older receivers keep
/// no more than 48.
const MAX_SPAN: f64 = 45.0;
/// In packets: the least that SRTP allows, and webrtc-rs's. Without RTX, a repair that comes further
/// behind the newest packet is discarded.
const REPLAY_WINDOW: f64 = 64.0;
/// Of one repair, the first included.
const MAX_COPIES: u8 = 3;

/// What to send beside the media, before any loss is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Scheme {
    #[default]
    None,
    /// One parity packet after each `group` of media packets. Each media packet is in the next
    /// one, and in another up to `reach` parity packets later.
    Parity { group: u8, reach: u8 },
    /// Each packet once more, after `reach` others.
    Repeats { reach: u8 },
}

impl Scheme {
    /// Its packets for each media packet.
    pub(crate) fn overhead(self) -> f64 {
        match self {
            Self::None => 0.0,
            Self::Parity { group, .. } => 1.0 / f64::from(group),
            Self::Repeats { .. } => 1.0,
        }
    }

    /// The fraction of the bursts of loss that it does not recover from.
    fn failure(self, loss: LossPattern) -> f64 {
        match self {
            Self::None => 1.0,
            Self::Repeats { reach } => loss.rate + loss.lasts(2.0 * f64::from(reach)),
            Self::Parity { group, reach } => {
                let (group, reach) = (f64::from(group), f64::from(reach));
                // A parity packet is of no use if it is lost, or covers another packet that stays
                // lost. Both must fail, or a few losses must share their parity packets.
                let useless = loss.rate * (1.0 + 3.0 * group * loss.rate);
                let sharing = loss.rate * (group / reach - 1.0).max(0.0)
                    + loss.rate * loss.rate * group / 2.0;
                useless * useless + sharing + loss.lasts(reach * (group + 1.0) / group)
            }
        }
    }
}

/// What a flow's streams can carry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Carrier {
    #[default]
    None,
    Rtx,
    Fec,
}

/// What the send stage is to do against loss, for one flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Protection {
    /// The path loses packets, so they are kept to be repaired without a NACK.
    pub(crate) lossy: bool,
    pub(crate) scheme: Scheme,
    /// How many more copies of a repair to send, if there is no time for another try.
    pub(crate) spare_copies: u8,
    /// The flow leaves no room for the scheme, whose packets must not hold the media up.
    pub(crate) yields: bool,
}

/// A flow on a lossy path.
#[derive(Clone, Copy, Debug)]
pub(super) struct Exposure {
    pub(super) loss: LossPattern,
    pub(super) rtt: Duration,
    pub(super) deadline: Duration,
    /// Media packets per second.
    pub(super) packet_rate: f64,
    pub(super) frame_interval: Duration,
    pub(super) carrier: Carrier,
    pub(super) has_rtx: bool,
}

impl Exposure {
    pub(super) fn plan(&self, present: Scheme) -> Protection {
        let cost = |scheme: &Scheme| {
            let frozen = self.frozen() * self.too_late() * scheme.failure(self.loss).min(1.0);
            let kept = if scheme.overhead() == present.overhead() { STICKINESS } else { 0.0 };
            scheme.overhead().ln_1p() + FREEZE_WEIGHT * frozen - kept
        };
        let best = self.schemes().map(|it| (cost(&it), it)).min_by(|a, b| a.0.total_cmp(&b.0));
        let scheme = best.map_or(Scheme::None, |(_, scheme)| scheme);
        Protection { lossy: true, scheme, spare_copies: self.spare_copies(), yields: false }
    }

    fn schemes(&self) -> impl Iterator<Item = Scheme> {
        // So many packets leave before one that was lost is overdue.
        let span = (self.packet_rate
            * self.deadline.saturating_sub(MARGIN).max(self.frame_interval).as_secs_f64())
        .ceil()
        .clamp(2.0, MAX_SPAN) as u8;
        let (parity, repeats) = (self.carrier == Carrier::Fec, self.carrier == Carrier::Rtx);
        // Parity takes at most a third of the share, unless the packets are too few for that.
        let fits = move |&group: &u8| 2 * group <= span && (group > 1 || span < 4);
        let groups = GROUPS.into_iter().filter(move |group| parity && fits(group));
        let parities = groups.map(move |group| Scheme::Parity { group, reach: span / group - 1 });
        parities.chain(repeats.then_some(Scheme::Repeats { reach: span / 2 })).chain([Scheme::None])
    }

    /// The fraction of the time for which the picture would be frozen if each burst of loss froze
    /// it. Freezes that overlap count twice.
    fn frozen(&self) -> f64 {
        let bursts = self.packet_rate * self.loss.rate / self.loss.burst;
        bursts * (self.rtt.max(self.deadline) + MARGIN).as_secs_f64()
    }

    /// The chance that even the first repair comes too late. A loss shows only when a later packet
    /// arrives.
    fn too_late(&self) -> f64 {
        if !self.has_rtx && self.packet_rate * (self.rtt + MARGIN).as_secs_f64() > REPLAY_WINDOW {
            return 1.0;
        }
        let unnoticed = (self.loss.burst / self.packet_rate).min(self.deadline.as_secs_f64());
        let over = self.rtt.as_secs_f64() + unnoticed - self.deadline.as_secs_f64();
        (0.5 + over / MARGIN.as_secs_f64()).clamp(0.0, 1.0)
    }

    /// A copy costs the rate of loss, and helps if those before it are all lost. At least
    /// one other packet is taken to leave between two copies.
    fn spare_copies(&self) -> u8 {
        let (rate, next_lost) = (self.loss.rate, self.loss.rate.max(self.loss.lasts(2.0)));
        let pays = |&before: &u8| {
            let all_lost = rate * next_lost.powi(i32::from(before) - 1);
            FREEZE_WEIGHT * self.frozen() * all_lost * (1.0 - next_lost) > rate
        };
        (1..MAX_COPIES).take_while(pays).count() as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(percent: f64, burst: f64, rtt_ms: u64, carrier: Carrier) -> Protection {
        let exposure = Exposure {
            loss: LossPattern { rate: percent / 100.0, burst },
            rtt: Duration::from_millis(rtt_ms),
            deadline: Duration::from_millis(150),
            packet_rate: 160.0,
            frame_interval: Duration::from_millis(33),
            carrier,
            has_rtx: true,
        };
        exposure.plan(Scheme::None)
    }

    #[test]
    fn a_path_with_time_for_a_repair_gets_copies_and_no_protection() {
        let plans = [0.05, 3.0, 10.0].map(|percent| plan(percent, 1.0, 90, Carrier::Fec));
        assert_eq!(plans.map(|plan| plan.scheme), [Scheme::None; 3]);
        assert_eq!(plans.map(|plan| plan.spare_copies), [0, 1, 2]);
    }

    #[test]
    fn a_long_path_gets_more_parity_for_more_loss_and_longer_bursts() {
        let overhead = |percent, burst| plan(percent, burst, 220, Carrier::Fec).scheme.overhead();
        assert_eq!(overhead(0.005, 1.0), 0.0);
        assert!(0.0 < overhead(0.5, 1.0) && overhead(0.5, 1.0) < overhead(10.0, 1.0));
        assert!(overhead(2.0, 1.0) < overhead(2.0, 3.0));
    }

    #[test]
    fn repeats_halve_the_rate_and_so_need_more_loss_than_parity() {
        assert_eq!(plan(0.1, 1.0, 220, Carrier::Rtx).scheme, Scheme::None);
        assert_eq!(plan(3.0, 1.0, 220, Carrier::Rtx).scheme, Scheme::Repeats { reach: 9 });
        assert_eq!(plan(3.0, 1.0, 220, Carrier::None).scheme, Scheme::None);
    }
}
