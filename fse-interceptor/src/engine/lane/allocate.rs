//! From the FSE's shares to each flow's target and pacing rate.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, Entry};

use super::pacer::Load;
use super::{Lane, Restraints};
use crate::FlowState;
use crate::engine::RtpPacket;
use crate::engine::flow::{Flow, Grant};
use crate::engine::governor::{DIP, Need};
use crate::engine::liveness::Condition;

/// The rate and the weight of some flows.
#[derive(Clone, Copy, Default)]
struct Pool {
    rate: Bitrate,
    weight: f64,
}

impl Pool {
    fn add(&mut self, entry: &Entry) {
        self.rate += entry.share();
        self.weight += entry.demand().weight().get();
    }
}

impl<P: RtpPacket> Lane<P> {
    /// `now` is `None` until the stack has first told the time.
    pub(in crate::engine) fn allocate(&mut self, now: Option<Instant>, restraints: Restraints) {
        let condition = restraints.condition;
        (self.now, self.last_allocation, self.condition) = (now, now, condition);
        if let Some(now) = now {
            self.dipping = self.governor.base.is_dipping(now);
            self.flows.iter_mut().for_each(|flow| flow.sample(now));
        }
        let least = self.least_rate();
        let most = restraints.safe_rate.max(least).min(self.max_rate);
        let rate = self.ask_group(now, least).min(most);
        let unproven = now.is_some_and(|now| self.choose_layers(now, rate));
        let updated =
            self.group.set_demands(self.flows.iter().map(|flow| (flow.id, flow.demand())));
        debug_assert!(updated.is_ok());
        if std::mem::take(&mut self.reshuffled) || rate != self.estimate() {
            self.group.set_aggregate(rate);
        }
        if self.flows.iter().any(Flow::is_lending) {
            let updated =
                self.entitled.set_demands(self.flows.iter().map(|flow| (flow.id, flow.declared())));
            debug_assert!(updated.is_ok());
            self.entitled.set_aggregate(rate);
        }

        let (mut all, mut greedy, mut lending) = <(Pool, Pool, Pool)>::default();
        let (mut audio, mut voices, mut video_weight) = (Bitrate::ZERO, 0.0, 0.0);
        for (flow, entry) in self.flows.iter().zip(self.group.entries()) {
            all.add(entry);
            if flow.track.audio && entry.share() > Bitrate::ZERO {
                (audio, voices) = (audio + entry.share(), voices + 1.0);
            } else if entry.share() > Bitrate::ZERO {
                video_weight += entry.demand().weight().get();
            }
            match flow.state() {
                FlowState::ApplicationLimited => lending.add(entry),
                FlowState::Active if flow.is_layered() => {}
                FlowState::Active if entry.share() < entry.demand().desired() => greedy.add(entry),
                _ => {}
            }
        }
        let room = match condition {
            Condition::Fallback => {
                let wanted: Bitrate = self.flows.iter().map(Flow::want_for_frames).sum();
                let offered = self.offered() * 2.0;
                wanted.max(offered).min(restraints.fallback_pace).min(most).max(rate)
            }
            _ => rate,
        };
        let (mut used, mut frames) = (Bitrate::ZERO, DataSize::ZERO);
        let blind = !self.external.is_empty() && self.is_blind(now);
        for ((flow, entry), entitled) in
            self.flows.iter_mut().zip(self.group.entries()).zip(self.entitled.entries())
        {
            flow.fse_r = entry.share();
            let weight = entry.demand().weight().get();
            // A lending flow's target stays at what it would get if it asked, so it can ask.
            let allowance = match flow.state() {
                FlowState::ApplicationLimited if entry.share() > Bitrate::ZERO => {
                    let from_greedy =
                        (greedy.rate + entry.share()) * (weight / (greedy.weight + weight));
                    let from_spare = entry.share() + (rate - all.rate) * (weight / lending.weight);
                    entitled
                        .share()
                        .max(from_greedy)
                        .max(from_spare)
                        .min(entitled.demand().desired())
                }
                // Its key frames may use what it would have to leave if it moved up.
                FlowState::Active if flow.is_layered() && entry.share() > Bitrate::ZERO => {
                    flow.layer_budget.min(rate).max(entry.share())
                }
                FlowState::Idle => entitled.share(),
                FlowState::Suspended if flow.is_lending() => entitled.share(),
                _ => entry.share(),
            };
            let allowance = match self.dipping && !flow.track.audio && allowance > Bitrate::ZERO {
                true => (allowance * DIP).max(entry.demand().min()),
                false => allowance,
            };
            if flow.external {
                flow.slot.set_rtt(self.path.rtt());
            }
            let stopped = matches!(condition, Condition::Stopped { .. })
                || (restraints.video_stopped && !flow.track.audio);
            // A frame may use what no flow has claimed, and what its flow's weight would give it
            // without a maximum.
            let burst = if flow.track.audio {
                entry.share() + (self.max_rate - audio) * (1.0 / f64::max(voices, 1.0))
            } else if allowance >= flow.declared().desired() {
                let by_weight = (rate - audio) * (weight / f64::max(video_weight, weight));
                by_weight.max(entry.share() + (room - all.rate))
            } else {
                entry.share() + (room - all.rate)
            };
            used += allowance.max(flow.offered());
            frames += flow.largest_frame();
            let grant = Grant {
                fraction: entry.share() / all.rate,
                allowance: if stopped { Bitrate::ZERO } else { allowance },
                burst: if self.dipping && !flow.track.audio { burst * DIP } else { burst },
                silent: condition == Condition::Silent,
            };
            match flow.external && blind {
                true => flow.apply_no_limit(self.start_rate, self.max_rate),
                false => flow.apply(now, grant),
            }
        }

        let floors = self.admitted_floors();
        let backlog = self.flows.iter().map(Flow::queued).sum();
        let begun = self.last_sent.is_some() || self.flows.iter().any(Flow::has_packets);
        self.pacer.reset(now, &mut self.flows);
        if let Some(now) =
            now.filter(|_| self.assisted && begun && self.may_probe() && !restraints.video_stopped)
        {
            let suspended = self.flows.iter().filter(|flow| flow.state() == FlowState::Suspended);
            let to_resume = suspended.map(|flow| floors + flow.declared().min()).min();
            // In silence, only a probe can bring news of the link to a flow that is suspended.
            if condition != Condition::Silent || to_resume.is_some() {
                let waiting =
                    to_resume.is_some() || self.flows.iter().any(Flow::is_below_top_layer);
                let most = if waiting || self.group_lets_probe() { most } else { rate };
                let wanted = |want: fn(&Flow<P>) -> Bitrate| {
                    self.flows.iter().map(want).sum::<Bitrate>().min(most)
                };
                let (wanted, wanted_for_frames) =
                    (wanted(Flow::want), wanted(Flow::want_for_frames));
                // A backlog behind a full window is the link's doing, not a frame's.
                let backlog = if self.is_blocked() { DataSize::ZERO } else { backlog };
                let need =
                    Need { rate, wanted, wanted_for_frames, backlog, to_resume, waiting, unproven };
                let unheard = self.last_sent.map_or(Duration::MAX, |sent| now - sent);
                self.governor.consider_probe(now, &self.path, need, unheard);
            }
        }
        self.plan_pacing(Load {
            room: room.max(all.rate),
            shares: all.rate,
            floors,
            audio,
            used,
            frames,
            backlog,
        });
    }

    /// Sets the rate from outside the controllers, when they have no feedback to work on.
    pub(in crate::engine) fn scale(&mut self, factor: f64) {
        self.group.set_aggregate((self.estimate() * factor).max(self.admitted_floors()));
    }

    /// The rate below which the lane does not go, as things stand.
    fn least_rate(&self) -> Bitrate {
        let floors = |include: &dyn Fn(&Flow<P>) -> bool| -> Bitrate {
            self.flows.iter().filter(|flow| include(flow)).map(|flow| flow.declared().min()).sum()
        };
        if !self.assisted || self.condition == Condition::Fallback {
            // Nothing would probe on behalf of a suspended flow.
            return floors(&|_| true).max(if self.estimate() == Bitrate::ZERO {
                self.start_rate
            } else {
                Bitrate::ZERO
            });
        }
        if !self.has_feedback {
            let one = self.flows.first().map(|flow| flow.declared().min());
            return floors(&|flow| flow.track.audio || flow.has_declared_min())
                .max(self.start_rate)
                .max(one.unwrap_or_default());
        }
        if !self.flows.iter().any(Flow::can_ever_pad) {
            return floors(&|flow| flow.state() != FlowState::Idle);
        }
        // A floor on the wire moves with the overhead, and that alone must not suspend a flow.
        let running = |flow: &Flow<P>| flow.fse_r > Bitrate::ZERO;
        if self.estimate() >= self.admitted_floors()
            && !self.reshuffled
            && !self.governor.is_starved()
        {
            return floors(&running);
        }
        floors(&|flow| flow.track.audio && flow.state() != FlowState::Idle)
    }
}
