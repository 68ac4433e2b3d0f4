//! A layered flow's side of the choice of layers, in rates on the wire.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize};

use super::FlowShare;
use crate::engine::allocate::chooser::{Offer, Track};
use crate::{FlowState, Step};

/// Packets that wait this long show that the layers do not fit.
const LAYER_BACKLOG: Duration = Duration::from_millis(300);
/// The usual headers of a packet, and its payload if it is full.
const HEADERS: DataSize = DataSize::bytes(68);
const FULL_PAYLOAD: DataSize = DataSize::bytes(1150);
/// The time between frames until it is known, and the least that counts.
const FRAME_INTERVAL: Duration = Duration::from_millis(33);

impl FlowShare {
    /// What a step would cost without protection. Its measured overhead is that of another step,
    /// and swells with repairs whenever the link is overfilled.
    pub(super) fn step_on_wire(&self, payload: Bitrate) -> Bitrate {
        // A frame's last packet is half empty on average.
        let last_packets = HEADERS / (self.load.frame_interval.max(FRAME_INTERVAL) * 2);
        payload * (1.0 + HEADERS / FULL_PAYLOAD) + last_packets.min(payload * 0.5)
    }

    /// The same with protection, and with two repairs for each loss.
    pub(super) fn protected_step(&self, payload: Bitrate) -> Bitrate {
        let loss = self.ladder.as_ref().map_or(0.0, |it| it.loss);
        self.step_on_wire(payload) * (1.0 + self.usage.protection + 2.0 * loss)
    }

    /// What the chooser needs to know of it. Protection gives way to its lowest step.
    pub(in crate::engine::allocate) fn track(&self) -> Track {
        let current = self.ladder.as_ref().and_then(|it| it.current);
        let offers = self.ladder.iter().flat_map(|it| &it.offers).enumerate();
        let on_wire = |(rank, offer): (usize, &Offer)| {
            let payload = offer.rate.max(self.config.min.unwrap_or_default());
            let rate =
                if rank > 0 { self.protected_step(payload) } else { self.step_on_wire(payload) };
            Offer { rate, ..*offer }
        };
        Track { weight: self.weight().get(), offers: offers.map(on_wire).collect(), current }
    }

    pub(crate) fn is_new(&self) -> bool {
        self.ladder.as_ref().is_some_and(|it| it.moved.is_none())
    }

    pub(crate) fn is_late(&self, now: Instant) -> bool {
        !self.grant.suspended && self.load.oldest.is_some_and(|it| now - it > LAYER_BACKLOG)
    }

    pub(crate) fn move_to(&mut self, now: Instant, step: Option<Step>, bridging: bool, deep: bool) {
        let Some(ladder) = &mut self.ladder else { return };
        let [from, to] = [ladder.current, step].map(|step| Some(step?.layer));
        if step != ladder.current || ladder.moved.is_none() {
            tracing::debug!(self.ssrc, from = ?ladder.current, to = ?step, "a flow's layer changes");
            ladder.moved = Some(now);
        }
        (ladder.current, ladder.bridging) = (step, bridging);
        if to < from && (deep || self.load.queued > ladder.rate() * LAYER_BACKLOG) {
            // The new layer's key frame must not wait behind the old layer.
            (self.grant.drops_backlog, self.load.standing) = (true, DataSize::ZERO);
        }
        self.follows_steps = !self.usage.overshoots() || !ladder.is_settled(now);
        self.part.off = step.is_none() && !ladder.offers.is_empty();
    }

    /// Whether a simulcast flow is running below its top layer, or has layers yet to measure.
    pub(crate) fn is_below_top_layer(&self) -> bool {
        let ladder = self.ladder.as_ref().filter(|_| self.state() == FlowState::Active);
        ladder.is_some_and(|it| {
            it.current < it.offers.last().map(|top| top.step) || it.is_unmeasured()
        })
    }
}
