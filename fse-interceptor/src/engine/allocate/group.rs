//! A connection's membership of a [`Group`], whose connections share one FSE.

use std::time::{Duration, Instant};

use fse_core::PacketFeedback;

use crate::Group;
use crate::api::bounds::DORMANT_AFTER;
use crate::api::lock;
use crate::group::{Demands, Portion, Seat, Standing};

/// A connection has a place in its group only while it sends, and for a while after. So one that
/// was never closed holds none. It leaves when this is dropped.
#[derive(Debug)]
pub(super) struct Membership {
    pub(super) group: Group,
    /// Its id there, and when it last had something to send.
    place: Option<(u64, Instant)>,
    pub(super) seat: Option<Seat>,
    pub(super) portion: Option<Portion>,
    warned: bool,
}

impl Membership {
    pub(super) fn new(group: Group) -> Self {
        Self { group, place: None, seat: None, portion: None, warned: false }
    }

    /// Gives up its place. The others inherit its share, unless it `goes_on` sending.
    pub(super) fn leave(&mut self, goes_on: bool) {
        self.place.take().inspect(|&(id, _)| lock(&self.group.exchange).leave(id, goes_on));
        (self.seat, self.portion) = (None, None);
    }

    pub(super) fn on_feedback(&self, now: Instant, packets: &[PacketFeedback]) {
        self.place.inspect(|&(id, _)| lock(&self.group.exchange).on_feedback(id, now, packets));
    }

    /// Tells the group what the flows ask for, and gets the connection's portion.
    pub(super) fn exchange(
        &mut self,
        now: Instant,
        standing: Standing,
        dormant: bool,
        demands: impl ExactSizeIterator<Item = Demands>,
    ) {
        let sends = standing.wants.sends();
        let idle = self.place.map_or(Duration::MAX, |(_, sent)| now - sent);
        if dormant || (!sends && idle > DORMANT_AFTER) {
            return self.leave(false);
        }
        let mut exchange = lock(&self.group.exchange);
        let Some((id, sent)) = self.place.or_else(|| Some((exchange.join(false)?, now))) else {
            if !std::mem::replace(&mut self.warned, true) {
                tracing::warn!(
                    "the group is full, so this connection runs by itself until there is room"
                );
            }
            return;
        };
        self.place = Some((id, if sends { now } else { sent }));
        self.portion = exchange.exchange(id, now, standing, demands);
        self.seat = exchange.seat(id).cloned();
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.leave(false);
    }
}
