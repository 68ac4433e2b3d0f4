use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use fse_interceptor::{Flow, FlowConfig, FrameBudget, Step};

use crate::arrival::LayerSet;
use crate::selection::Selection;
use crate::source::Seat;
use crate::splice::Splice;
use crate::{Arrival, Cap, Error, Packet, Source};

/// One outgoing track. Its RTP stream runs on unbroken from layer to layer and source to source.
#[derive(Debug)]
pub struct Subscriber {
    flow: Flow,
    cap: Cap,
    splice: Splice,
    subscription: Option<Subscription>,
}

#[derive(Debug)]
struct Subscription {
    seat: Seat,
    /// `None` while it waits for a key frame to start with.
    selection: Option<Selection>,
    /// The serial of the last arrival.
    serial: Option<u64>,
    /// The viewer has asked for a key frame, or the pacer has dropped frames.
    broken: bool,
    /// What the cap allows, as of this revision of the source's looks.
    highest: (Step, u64),
}

impl Subscriber {
    /// Takes the outgoing track's flow, and pauses it until there is a source.
    pub fn new(flow: Flow) -> Result<Self, Error> {
        flow.set_paused(true)?;
        Ok(Self { flow, cap: Cap::new(), splice: Splice::default(), subscription: None })
    }

    /// Its flow, on which to [change a setting](Flow::update) or read the target.
    pub fn flow(&self) -> &Flow {
        &self.flow
    }

    /// Forwards `source` from its next key frame on. `config` replaces the flow's configuration,
    /// and is given the source's layers. Subscribing to the same source again only does that.
    pub fn subscribe(&mut self, source: &Source, config: FlowConfig) -> Result<(), Error> {
        let (shared, revision) = (&source.0, source.0.revision.load(Relaxed));
        let highest = self.cap.highest_step(&shared.looks());
        let config = shared.layers.iter().cloned().fold(config, FlowConfig::layers);
        self.flow.configure(config.highest_step(highest))?;
        if self.subscription.as_ref().is_none_or(|it| it.seat.source != *source) {
            shared.wish_key_frame(0, shared.serial.load(Relaxed));
            let (seat, highest) = (Seat::new(source.clone()), (highest, revision));
            self.subscription =
                Some(Subscription { seat, selection: None, serial: None, broken: false, highest });
        }
        Ok(())
    }

    /// Stops forwarding, and pauses the flow so that its share goes to the others.
    pub fn unsubscribe(&mut self) -> Result<(), Error> {
        self.subscription = None;
        Ok(self.flow.set_paused(true)?)
    }

    /// Limits the size or frame rate, of this source and later ones.
    pub fn set_cap(&mut self, cap: Cap) -> Result<(), Error> {
        self.cap = cap.validate()?;
        self.subscription.as_mut().map_or(Ok(()), |it| it.apply(cap, &self.flow))
    }

    /// What it forwards at present. It lags behind its flow's [step](Flow::step) until a frame comes
    /// at which it can switch.
    pub fn step(&self) -> Option<Step> {
        Some(self.subscription.as_ref()?.selection.as_ref()?.step)
    }

    /// The packet to write to the outgoing track for this arrival, if any.
    ///
    /// Arrivals of other sources are ignored. If some are skipped, as by a channel that overflows,
    /// it starts again at a key frame.
    pub fn forward(&mut self, now: Instant, arrival: &Arrival) -> Option<Packet> {
        let Self { flow, cap, splice, subscription } = self;
        let subscription =
            subscription.as_mut().filter(|it| it.seat.source.0.id == arrival.source)?;
        if subscription.serial >= Some(arrival.serial) {
            return None;
        }
        if *cap != Cap::new()
            && subscription.highest.1 != subscription.seat.source.0.revision.load(Relaxed)
        {
            subscription.apply(*cap, flow).ok()?;
        }
        let (codec, switches) =
            (subscription.seat.source.codec(), subscription.select(flow, arrival));
        if switches {
            splice.switch(now, codec, arrival);
        }
        let selection = subscription.selection.as_ref().filter(|it| it.stream == arrival.stream)?;
        splice.pass(now, codec, arrival, selection.step)
    }
}

impl Subscription {
    fn apply(&mut self, cap: Cap, flow: &Flow) -> Result<(), Error> {
        let shared = &self.seat.source.0;
        let (revision, highest) =
            (shared.revision.load(Relaxed), cap.highest_step(&shared.looks()));
        if std::mem::replace(&mut self.highest, (highest, revision)).0 != highest {
            flow.set_highest_step(highest)?;
        }
        Ok(())
    }

    /// Brings the selection up to date. Returns whether this packet starts another stream.
    fn select(&mut self, flow: &Flow, arrival: &Arrival) -> bool {
        let skipped =
            self.serial.replace(arrival.serial).is_some_and(|last| last + 1 != arrival.serial);
        let restarted = |it: &Selection| {
            it.stream.encoding == arrival.stream.encoding && it.stream != arrival.stream
        };
        self.selection.take_if(|it| skipped || restarted(it));
        let wanted =
            if self.seat.source.codec().is_audio() { Some(Step::whole(0)) } else { flow.step() };
        self.seat.watch_up_to(
            wanted.map_or(0, |it| (it.layer + 1).min(self.highest.0.layer).max(it.layer)),
        );
        let Some(mut wanted) = wanted else {
            self.selection = None;
            self.restore_layers(flow);
            return false;
        };
        wanted.layer = nearest(arrival.active, wanted.layer.min(self.seat.source.0.count - 1));
        self.broken |= flow.take_key_frame_request();

        if arrival.role.key && arrival.role.needed_by >> wanted.layer & 1 == 1 {
            self.broken = false;
            let old = self.selection.replace(Selection::new(arrival, wanted));
            return old.is_none_or(|old| old.stream != arrival.stream);
        }
        if !arrival.late && !arrival.packet.payload.is_empty() {
            self.follow(flow, arrival, wanted);
        }
        if self.broken
            || self.selection.as_ref().is_none_or(|it| it.needs_key_frame_for(wanted.layer))
        {
            self.seat.source.0.wish_key_frame(wanted.layer, arrival.serial);
        }
        false
    }

    /// `Flow::configure` replaces all settings, but the layers are the source's.
    fn restore_layers(&self, flow: &Flow) {
        if let Some(layers) =
            self.seat.source.0.layers.clone().filter(|_| flow.config().layers.is_none())
        {
            // It fails only once the flow has ended.
            let _ =
                flow.update(|config| config.layers(layers.clone()).highest_step(self.highest.0));
        }
    }

    /// Makes the moves that need no key frame.
    fn follow(&mut self, flow: &Flow, arrival: &Arrival, mut wanted: Step) {
        let Some(selection) = self.selection.as_mut().filter(|it| it.stream == arrival.stream)
        else {
            return;
        };
        let is_leaving =
            wanted.layer < selection.step.layer && !selection.can_move_to(wanted.layer);
        let is_queuing = flow.frame_budget() == FrameBudget::Skip;
        // Until a lower layer's key frame comes, the old layer's base frames keep the picture moving.
        // They stop if they could not play, or would hold that key frame up.
        if is_leaving && selection.is_new_picture(arrival) && (self.broken || is_queuing) {
            self.selection = None;
            return;
        }
        if is_leaving || is_queuing {
            wanted.temporal = 0;
        } else if !selection.can_move_to(wanted.layer) {
            wanted.temporal = self.highest.0.temporal;
        }
        selection.advance(arrival, wanted);
    }
}

/// The highest active layer that is not above `layer`, or else the lowest active one.
fn nearest(active: LayerSet, layer: usize) -> usize {
    match active & ((2 << layer) - 1) {
        0 if active == 0 => layer,
        0 => active.trailing_zeros() as usize,
        below => below.ilog2() as usize,
    }
}
