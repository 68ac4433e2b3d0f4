//! A lane's dealings with the group of connections that it is in.

use std::time::Instant;

use fse_core::{Bitrate, Demand};

use super::Lane;
use crate::Group;
use crate::GroupStats;
use crate::engine::RtpPacket;
use crate::engine::group::{Claim, Grant, Membership, Standing};
use crate::engine::liveness::Condition;

pub(super) struct Grouped {
    pub(super) membership: Membership,
    /// `None` while the lane has no feedback to go by.
    grant: Option<Grant>,
    /// The estimate after the last exchange.
    given: Bitrate,
    claims: Vec<Claim>,
}

impl<P: RtpPacket> Lane<P> {
    pub(in crate::engine) fn set_group(&mut self, group: Option<Group>) {
        if self.grouped.as_ref().map(|grouped| &grouped.membership.group) != group.as_ref() {
            if let Some(grouped) = self.grouped.take() {
                grouped.membership.withdraw();
            }
            let given = self.estimate();
            let grouped =
                |membership| Grouped { membership, grant: None, given, claims: Vec::new() };
            self.grouped =
                group.and_then(Membership::join).map(|membership| Box::new(grouped(membership)));
            self.path.set_fraction(1.0);
        }
    }

    /// The estimate, once the group has had its say. `least` is the lane's own lower limit.
    pub(super) fn ask_group(&mut self, now: Option<Instant>, least: Bitrate) -> Bitrate {
        let proposed = self.estimate();
        let Some(grouped) = &mut self.grouped else {
            return proposed.max(least).min(self.max_rate);
        };
        let headroom = self.max_rate - self.group.entries().iter().map(|entry| entry.share()).sum();
        let sending = self.last_sent.zip(now).is_some_and(|(sent, now)| now - sent < super::LINGER);
        grouped.grant =
            now.filter(|_| sending && self.condition == Condition::Live).and_then(|now| {
                grouped.claims.clear();
                grouped.claims.extend(self.flows.iter().zip(self.group.entries()).map(
                    |(flow, entry)| {
                        let admit = |demand: Demand| {
                            // A suspended flow's floor would be spent on the connection's other flows.
                            let floor = if entry.share() == Bitrate::ZERO {
                                Bitrate::ZERO
                            } else {
                                demand.min()
                            };
                            let desired = demand.desired().min(entry.share() + headroom).max(floor);
                            demand.with_limits(floor, desired).unwrap_or(demand)
                        };
                        Claim {
                            now: admit(flow.demand()),
                            most: admit(flow.most()),
                            rate: entry.share(),
                        }
                    },
                ));
                let standing = Standing {
                    given: grouped.given,
                    proposed,
                    queue: self.path.queuing_delay(),
                    target: self.path.target_delay(),
                    overloaded: self.governor.is_congested(),
                    losing: self.governor.is_losing(now),
                };
                grouped.membership.exchange(now, standing, &grouped.claims)
            });
        self.path.set_fraction(grouped.grant.map_or(1.0, |grant| grant.part));
        grouped.given =
            grouped.grant.map_or(proposed, |grant| grant.rate).max(least).min(self.max_rate);
        if grouped.grant.is_some() {
            self.governor.rescale(grouped.given / proposed);
        }
        grouped.given
    }

    pub(super) fn group_lets_probe(&self) -> bool {
        self.grouped.as_ref().and_then(|grouped| grouped.grant).is_none_or(|grant| grant.may_probe)
    }

    pub(in crate::engine) fn group_stats(&self) -> Option<GroupStats> {
        self.grouped.as_ref()?.grant?.stats
    }
}
