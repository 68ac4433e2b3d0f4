//! Which frames of one stream a subscriber gets, and at which packets that may change.

use fse_interceptor::Step;

use crate::Arrival;
use crate::arrival::StreamId;
use crate::role::{LayerSet, Role};

/// Some encoders mark no frame at which a temporal layer can be joined. After so many of its
/// pictures, a key frame is the only way up.
const MAX_MISSED_PICTURES: u32 = 30;

/// Whether a subscriber at this step gets a packet of this role.
pub(crate) fn includes(step: Step, role: &Role) -> bool {
    role.needed_by >> step.layer & 1 == 1 && role.temporal <= step.temporal
}

#[derive(Debug)]
pub(crate) struct Selection {
    pub(crate) stream: StreamId,
    pub(crate) step: Step,
    /// The layers of which the subscriber has had every frame since the key frame. With SVC, it can
    /// move to one of them without another.
    decodable: LayerSet,
    /// The timestamp of the newest picture.
    picture: u32,
    /// The pictures that were wanted but left out, in wait for a frame at which to join them.
    missed: u32,
}

impl Selection {
    /// Starts at a key frame.
    pub(crate) fn new(key: &Arrival, step: Step) -> Self {
        let decodable = key.role.needed_by & key.active;
        Self { stream: key.stream, step, decodable, picture: key.packet.timestamp, missed: 0 }
    }

    pub(crate) fn needs_key_frame_for(&self, layer: usize) -> bool {
        !self.can_move_to(layer) || self.missed > MAX_MISSED_PICTURES
    }

    pub(crate) fn can_move_to(&self, layer: usize) -> bool {
        layer == self.step.layer || self.decodable >> layer & 1 == 1
    }

    pub(crate) fn is_new_picture(&self, arrival: &Arrival) -> bool {
        arrival.packet.timestamp != self.picture
    }

    /// Moves as far towards `wanted` as this packet allows. It is media of the selection's stream,
    /// and has come in order.
    pub(crate) fn advance(&mut self, arrival: &Arrival, wanted: Step) {
        let role = &arrival.role;
        let is_new_picture = self.is_new_picture(arrival);
        if is_new_picture {
            self.picture = arrival.packet.timestamp;
            self.step.temporal = self.step.temporal.min(wanted.temporal);
            if self.can_move_to(wanted.layer) {
                self.step.layer = wanted.layer;
            }
        }
        // In the middle of a frame that is being left out, it is too late to take that frame.
        let may_open =
            role.layer == self.step.layer && (is_new_picture || includes(self.step, role));
        if let Some(opening) = role.opening.filter(|it| may_open && it.from <= self.step.temporal) {
            self.step.temporal = self.step.temporal.max(opening.to.min(wanted.temporal));
        }
        if self.step.temporal >= wanted.temporal {
            self.missed = 0;
        } else if is_new_picture
            && (self.step.temporal + 1..=wanted.temporal).contains(&role.temporal)
        {
            self.missed = self.missed.saturating_add(1);
        }
        if role.needed_by >> self.step.layer & 1 == 0 {
            self.decodable &= !role.needed_by;
        }
    }
}
