use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fse_interceptor::{Bitrate, Flow, FlowConfig, FrameBudget, Step};

use crate::red::Redundancy;
use crate::role::{LayerSet, MAX_LAYERS};
use crate::selection::Selection;
use crate::source::Seat;
use crate::splice::Splice;
use crate::{Arrival, Cap, Error, Packet, Source, Status};

/// For how long a new subscriber puts its request for a key frame off, while its flow measures the
/// layers and the link. Each step up from the lowest would cost every viewer a key frame.
const JOINING: Duration = Duration::from_millis(800);
/// The empty packets that start its flow meanwhile. On webrtc 0.17 the first passes the engine by.
const STARTERS: u8 = 2;
/// A viewer may cause so many key frames in a row, and then one in each such time.
const KEY_FRAMES: (u32, Duration) = (4, Duration::from_secs(2));

/// One outgoing track. Its RTP stream runs on unbroken from layer to layer and source to source.
#[derive(Debug)]
pub struct Subscriber {
    flow: Flow,
    cap: Cap,
    splice: Splice,
    redundancy: Redundancy,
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
    /// The time by which the key frames that it has caused are paid for.
    owing_until: Option<Instant>,
    /// When the first arrival came, and how many empty packets have been sent since.
    joined: Option<Instant>,
    starters: u8,
    has_stopped: bool,
    /// The highest step that the application has set, and that and the cap together.
    own_highest: Option<Step>,
    highest: Step,
    /// The revision of the source's looks to which the cap was last applied.
    revision: u64,
}

impl Subscriber {
    /// Takes the outgoing track's flow, and pauses it until there is a source.
    pub fn new(flow: Flow) -> Result<Self, Error> {
        flow.set_paused(true)?;
        let (cap, splice, redundancy, subscription) = Default::default();
        Ok(Self { flow, cap, splice, redundancy, subscription })
    }

    /// Its flow, on which to [change a setting](Flow::update) or read the target.
    pub fn flow(&self) -> &Flow {
        &self.flow
    }

    /// Forwards `source` from its next key frame on. `config` replaces the flow's configuration,
    /// and is given the source's layers. Subscribing to the same source again only does that.
    /// The lower of its [highest step](FlowConfig::highest_step()) and the [`Cap`] holds.
    pub fn subscribe(&mut self, source: &Source, config: FlowConfig) -> Result<(), Error> {
        let (shared, revision) = (&source.0, source.0.revision.load(Relaxed));
        let own_highest = config.highest_step;
        let highest = lower(self.cap.highest_step(&shared.looks()), own_highest);
        let config = shared.layers.iter().cloned().fold(config, FlowConfig::layers);
        self.flow.configure(config.highest_step(highest))?;
        if let Some(old) = self.subscription.as_mut().filter(|it| it.seat.source == *source) {
            (old.own_highest, old.highest, old.revision) = (own_highest, highest, revision);
            return Ok(());
        }
        shared.joined.fetch_max(shared.serial.load(Relaxed) + 1, Relaxed);
        let (selection, serial, broken, owing_until, joined, starters, has_stopped) =
            Default::default();
        let seat = Seat::new(source.clone());
        self.subscription = Some(Subscription {
            seat,
            selection,
            serial,
            broken,
            owing_until,
            joined,
            starters,
            has_stopped,
            own_highest,
            highest,
            revision,
        });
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

    /// Whether it plays, and if not, why.
    pub fn status(&self, now: Instant) -> Status {
        let source = self.subscription.as_ref().map(|it| &it.seat.source);
        match (source, self.flow.suspension(), self.step()) {
            _ if self.flow.has_ended() => Status::Ended,
            _ if source.is_none() || self.flow.config().paused => Status::Paused,
            (Some(source), ..) if source.is_silent(now) => Status::Silent,
            (_, Some(reason), _) => Status::Suspended(reason),
            (.., Some(step)) => Status::Playing(step),
            _ if self.flow.target() == Bitrate::ZERO => Status::OverMaximum,
            _ => Status::Starting,
        }
    }

    /// The packet to write to the outgoing track for this arrival, if any.
    ///
    /// Arrivals of other sources are ignored. If some are skipped, as by a channel that overflows,
    /// it starts again at a key frame.
    pub fn forward(&mut self, now: Instant, arrival: &Arrival) -> Option<Packet> {
        let Self { flow, cap, splice, redundancy, subscription } = self;
        let subscription =
            subscription.as_mut().filter(|it| it.seat.source.0.id == arrival.source)?;
        if subscription.serial >= Some(arrival.serial) {
            return None;
        }
        let shared = &subscription.seat.source.0;
        let (codec, is_svc) = (shared.codec, shared.is_svc());
        if *cap != Cap::new() && subscription.revision != shared.revision.load(Relaxed) {
            subscription.apply(*cap, flow).ok()?;
        }
        let clock = splice.clock;
        if subscription.select(now, flow, arrival) {
            splice.switch(now, codec, is_svc, arrival);
        }
        let mut packet = match &subscription.selection {
            Some(it) if it.stream == arrival.stream => splice.pass(now, codec, arrival, it.step),
            None if subscription.starters < STARTERS
                && subscription.is_joining(now, flow, arrival) =>
            {
                subscription.starters += 1;
                Some(splice.pad(now, arrival))
            }
            _ => None,
        };
        if splice.clock != clock {
            flow.set_capture_clock(splice.clock);
        }
        if let Some(packet) = packet.as_mut().filter(|_| codec.is_audio()) {
            redundancy.add_to(packet, flow, codec.clock_rate());
        }
        packet
    }
}

impl Subscription {
    fn apply(&mut self, cap: Cap, flow: &Flow) -> Result<(), Error> {
        let (shared, present) = (&self.seat.source.0, flow.config().highest_step);
        // The application may have set another on the flow itself.
        if present != Some(self.highest) {
            self.own_highest = present;
        }
        self.revision = shared.revision.load(Relaxed);
        self.highest = lower(cap.highest_step(&shared.looks()), self.own_highest);
        if present != Some(self.highest) {
            flow.set_highest_step(self.highest)?;
        }
        Ok(())
    }

    /// Whether it is new, and its flow may yet find room for a higher layer.
    fn is_joining(&self, now: Instant, flow: &Flow, arrival: &Arrival) -> bool {
        let best = nearest(arrival.sent & arrival.active, self.highest.layer.min(MAX_LAYERS - 1));
        self.joined.is_some_and(|at| now < at + JOINING) && flow.layer().is_some_and(|it| it < best)
    }

    /// Brings the selection up to date. Returns whether this packet starts another stream.
    fn select(&mut self, now: Instant, flow: &Flow, arrival: &Arrival) -> bool {
        self.joined.get_or_insert(now);
        let skipped =
            self.serial.replace(arrival.serial).is_some_and(|last| last + 1 != arrival.serial);
        let restarted = |it: &Selection| {
            it.stream.encoding == arrival.stream.encoding && it.stream != arrival.stream
        };
        self.selection.take_if(|it| skipped || restarted(it));
        let wanted =
            if self.seat.source.codec().is_audio() { Some(Step::whole(0)) } else { flow.step() };
        self.seat.watch_up_to(
            wanted.map_or(0, |it| (it.layer + 1).min(self.highest.layer).max(it.layer)),
        );
        let Some(mut wanted) = wanted else {
            self.has_stopped |= self.selection.take().is_some();
            self.restore_layers(flow);
            return false;
        };
        wanted.layer = nearest(arrival.active, wanted.layer.min(self.seat.source.0.count - 1));
        self.broken |= flow.take_key_frame_request();

        if arrival.role.key && arrival.role.needed_by >> wanted.layer & 1 == 1 {
            if std::mem::take(&mut self.broken) {
                self.owing_until =
                    Some(self.owing_until.map_or(now, |it| it.max(now)) + KEY_FRAMES.1);
            }
            let old = self.selection.replace(Selection::new(arrival, wanted));
            return old.is_none_or(|old| old.stream != arrival.stream);
        }
        if !arrival.late && !arrival.packet.payload.is_empty() {
            self.follow(flow, arrival, wanted);
        }
        let may_ask =
            self.owing_until.is_none_or(|it| it <= now + KEY_FRAMES.1 * (KEY_FRAMES.0 - 1));
        let needs_one = (self.broken && may_ask)
            || self.selection.as_ref().is_none_or(|it| it.needs_key_frame_for(wanted.layer));
        // A picture that has begun and stopped must come back as soon as it can.
        if needs_one && (self.has_stopped || !self.is_joining(now, flow, arrival)) {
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
            let _ = flow.update(|config| config.layers(layers.clone()).highest_step(self.highest));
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
        if is_leaving {
            wanted.temporal = 0;
        } else if !selection.can_move_to(wanted.layer) {
            wanted.temporal = self.highest.temporal;
        }
        selection.advance(arrival, wanted);
    }
}

fn lower(cap: Step, own: Option<Step>) -> Step {
    own.map_or(cap, |own| Step {
        layer: cap.layer.min(own.layer),
        temporal: cap.temporal.min(own.temporal),
    })
}

/// The highest active layer that is not above `layer`, or else the lowest active one.
fn nearest(active: LayerSet, layer: usize) -> usize {
    match active & ((2 << layer) - 1) {
        0 if active == 0 => layer,
        0 => active.trailing_zeros() as usize,
        below => below.ilog2() as usize,
    }
}
