//! Flows with their own round trips on one 10 Mbit/s bottleneck.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use fse_core::{
    Active, Bitrate, Conservative, Controller, Coupling, DataSize, Demand, FlowContext, FlowGroup,
    FlowId, Observer, PacketFeedback, Path, Weight,
};
use rand::RngExt;

use super::{Draft00, PACKET};
use crate::Error;
use crate::link::{Ecn, Fate, Link, LinkConfig, QueueLimit, Schedule};
use crate::net::{CrossFlow, DATA_SIZE, Segment};
use crate::scenario::{Cross, CrossKind, Route};

const CAPACITY: Bitrate = Bitrate::mbps(10);
const MIN_RATE: Bitrate = Bitrate::kbps(8);
const START_RATE: Bitrate = Bitrate::kbps(80);
/// Stands in for the report's campus trace: short TCP transfers that offer half the capacity.
const BACKGROUND: CrossKind =
    CrossKind::ShortTcp { parallel: 1, start_on: 0, idle: Duration::from_millis(3300) };
const BACKGROUND_FLOWS: usize = 60;
const BACKGROUND_RTT: Duration = Duration::from_millis(90);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sharing {
    Uncoupled,
    /// The report's algorithm 1.
    Simple,
    /// Its algorithm 2, in which N flows each increase by an Nth.
    Conservative,
    FirstDraft,
}

#[derive(Clone, Debug)]
pub(crate) struct FlowPlan {
    pub(crate) rtt: Duration,
    pub(crate) priority: Schedule<f64>,
    pub(crate) limit: Schedule<Bitrate>,
}

impl FlowPlan {
    pub(crate) fn greedy(rtt_ms: u64, priority: f64) -> Self {
        Self {
            rtt: Duration::from_millis(rtt_ms),
            priority: Schedule::constant(priority),
            limit: Schedule::constant(Bitrate::MAX),
        }
    }

    fn demand(&self, now: Duration) -> Result<Demand, fse_core::Error> {
        Demand::new(Weight::new(self.priority.at(now))?)
            .with_limits(Bitrate::ZERO, self.limit.at(now))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Dumbbell {
    pub(crate) flows: Vec<FlowPlan>,
    pub(crate) sharing: Sharing,
    pub(crate) queue: usize,
    pub(crate) seconds: usize,
    pub(crate) background: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Outcome {
    /// What each flow got through the bottleneck in each second.
    delivered: Vec<Vec<DataSize>>,
    background: DataSize,
    waited: Duration,
    served: u32,
}

impl Outcome {
    pub(crate) fn goodput(&self, flow: usize, seconds: Range<usize>) -> Bitrate {
        self.delivered[flow][seconds.clone()].iter().copied().sum::<DataSize>()
            / Duration::from_secs(seconds.len() as u64)
    }

    pub(crate) fn utilisation(&self, seconds: Range<usize>) -> f64 {
        (0..self.delivered.len()).map(|flow| self.goodput(flow, seconds.clone()) / CAPACITY).sum()
    }

    pub(crate) fn background_load(&self) -> f64 {
        self.background / (CAPACITY * Duration::from_secs(self.delivered[0].len() as u64))
    }

    /// The mean queue that a packet met, in packets.
    pub(crate) fn queue(&self) -> f64 {
        (self.waited / self.served.max(1)).div_duration_f64(PACKET / CAPACITY)
    }
}

#[derive(Clone, Copy)]
enum Packet {
    Flow { flow: usize, sent: Duration },
    Background { flow: usize, segment: Segment },
}

struct Sender<C: Controller> {
    controller: C,
    observer: C::Observer,
    path: Path,
    id: Option<FlowId>,
    last_sent: Duration,
    /// The packets' fates in order, each with when the sender can know.
    news: VecDeque<(Duration, PacketFeedback)>,
    /// Drops wait here for the next arrival, which reveals them.
    dropped: VecDeque<Duration>,
    heard: Vec<PacketFeedback>,
    last_report: Duration,
}

impl<C: Controller> Sender<C> {
    fn next_send(&self, plan: &FlowPlan, now: Duration) -> Duration {
        self.last_sent + PACKET / self.controller.rate().min(plan.limit.at(now)).max(MIN_RATE)
    }

    /// Whether a report is due: once per round trip, and at once after a loss.
    fn listen(&mut self, now: Duration, plan: &FlowPlan) -> bool {
        let mut lost = false;
        while let Some(&(_, packet)) = self.news.front().filter(|&&(at, _)| at <= now) {
            lost |= packet.arrival().is_none();
            self.heard.extend(self.news.pop_front().map(|_| packet));
            if self.news.front().is_none_or(|&(at, _)| at > now) {
                return lost || now - self.last_report >= plan.rtt;
            }
        }
        false
    }
}

impl Dumbbell {
    pub(crate) fn run<C: Controller + Default>(&self, seed: u64) -> Result<Outcome, Error> {
        let (epoch, end, mut random) =
            (Instant::now(), Duration::from_secs(self.seconds as u64), crate::random(seed, 440));
        let mut link = Link::new(
            LinkConfig::new().capacity(CAPACITY).queue(QueueLimit::Packets(self.queue)),
            seed,
        )?;
        let mut group = FlowGroup::with_coupling(match self.sharing {
            Sharing::Conservative => Box::new(Conservative::new()) as Box<dyn Coupling>,
            Sharing::FirstDraft => Box::new(Draft00::default()),
            Sharing::Simple | Sharing::Uncoupled => Box::new(Active::new()),
        });
        let sender = |_| {
            let mut controller = C::default();
            controller.set_rate(START_RATE);
            let (observer, start) =
                (controller.observer(), Duration::from_secs_f64(random.random()));
            let (path, news, dropped, heard) = Default::default();
            Sender {
                controller,
                observer,
                path,
                id: None,
                last_sent: start,
                news,
                dropped,
                heard,
                last_report: Duration::ZERO,
            }
        };
        let mut senders: Vec<_> = self.flows.iter().map(sender).collect();
        let route = Route { hops: Vec::new(), reversed: false, extra_delay: Duration::ZERO };
        let cross = Cross {
            name: "background",
            kind: BACKGROUND,
            count: BACKGROUND_FLOWS,
            route,
            lifetime: Duration::ZERO..end,
        };
        let flows = 0..if self.background { BACKGROUND_FLOWS } else { 0 };
        let mut background: Vec<_> = flows
            .map(|flow| CrossFlow::new(&cross, flow, crate::random(seed, flow as u64)))
            .collect();
        let mut acks = VecDeque::<(Duration, usize, Segment)>::new();
        let mut outcome = Outcome {
            delivered: vec![vec![DataSize::ZERO; self.seconds]; self.flows.len()],
            ..Outcome::default()
        };

        let (mut now, mut fates) = (Duration::ZERO, Vec::new());
        while now < end {
            let mut watch = |packet: &Packet, _, fate| fates.push((*packet, fate));
            while link.receive_watched(now, &mut watch).is_some() {}
            while let Some(&(_, flow, segment)) = acks.front().filter(|&&(at, ..)| at <= now) {
                background[flow].on_ack(now, segment);
                acks.pop_front();
            }
            for (flow, source) in background.iter_mut().enumerate() {
                while let Some(segment) = source.poll(now) {
                    link.send_watched(
                        now,
                        DATA_SIZE,
                        (0, Ecn::NotCapable),
                        Packet::Background { flow, segment },
                        &mut watch,
                    );
                }
            }
            for flow in 0..senders.len() {
                if senders[flow].listen(now, &self.flows[flow]) {
                    self.update(epoch, now, flow, &mut senders, &mut group)
                        .map_err(|error| Error::Invalid(error.to_string()))?;
                }
                if senders[flow].next_send(&self.flows[flow], now) <= now {
                    // Flows at exactly equal rates would lock in phase, and one would take all the drops.
                    let gap =
                        senders[flow].next_send(&self.flows[flow], now) - senders[flow].last_sent;
                    senders[flow].last_sent =
                        (now + gap.mul_f64(random.random_range(0.0..0.2))).saturating_sub(gap / 10);
                    link.send_watched(
                        now,
                        PACKET,
                        (0, Ecn::NotCapable),
                        Packet::Flow { flow, sent: now },
                        &mut watch,
                    );
                }
            }
            for (packet, fate) in fates.drain(..) {
                match (packet, fate) {
                    (Packet::Flow { flow, sent }, Fate::Dropped { .. }) => {
                        senders[flow].dropped.push_back(sent)
                    }
                    (Packet::Flow { flow, sent }, Fate::Left { at, waited, .. }) => {
                        let (sender, known) = (&mut senders[flow], at + self.flows[flow].rtt);
                        let earlier = sender
                            .dropped
                            .drain(..sender.dropped.partition_point(|&dropped| dropped < sent));
                        let fates = earlier
                            .map(|sent| (sent, fse_core::Outcome::Lost))
                            .chain([(sent, fse_core::Outcome::Received(at))]);
                        sender.news.extend(fates.map(|(sent, fate)| {
                            (known, PacketFeedback::new(epoch + sent, PACKET, fate))
                        }));
                        outcome.delivered[flow]
                            .get_mut(at.as_secs() as usize)
                            .into_iter()
                            .for_each(|second| *second += PACKET);
                        (outcome.waited, outcome.served) =
                            (outcome.waited + waited, outcome.served + 1);
                    }
                    (Packet::Background { flow, segment }, Fate::Left { at, .. }) => {
                        acks.push_back((at + BACKGROUND_RTT, flow, segment));
                        outcome.background += DATA_SIZE;
                    }
                    (Packet::Background { .. }, Fate::Dropped { .. }) => {}
                }
            }
            let sends =
                senders.iter().zip(&self.flows).map(|(sender, plan)| sender.next_send(plan, now));
            let news = senders.iter().filter_map(|sender| sender.news.front()).map(|&(at, _)| at);
            let others = background
                .iter()
                .filter_map(CrossFlow::next_event)
                .chain(acks.front().map(|&(at, ..)| at))
                .chain(link.next_event());
            now = sends.chain(news).chain(others).fold(end, Duration::min).max(now);
        }
        Ok(outcome)
    }

    fn update<C: Controller>(
        &self,
        epoch: Instant,
        now: Duration,
        flow: usize,
        senders: &mut [Sender<C>],
        group: &mut FlowGroup<Box<dyn Coupling>>,
    ) -> Result<(), fse_core::Error> {
        let share =
            if self.sharing == Sharing::Conservative { 1.0 / senders.len() as f64 } else { 1.0 };
        let (sender, demand) = (&mut senders[flow], self.flows[flow].demand(now)?);
        let (heard, before) = (std::mem::take(&mut sender.heard), sender.controller.rate());
        let report = sender.path.on_feedback(epoch + now, &heard);
        sender.observer.observe(&report);
        let cc_r = sender.controller.update(
            &sender.observer,
            &report,
            &FlowContext::new(share, MIN_RATE, Bitrate::MAX),
        );
        sender.last_report = now;
        if self.sharing == Sharing::Uncoupled {
            return Ok(());
        }
        let id = *sender.id.get_or_insert_with(|| group.register(demand, before));
        group.set_demands([(id, demand)])?;
        group.update(report.now, report.path.rtt(), [(id, cc_r)])?;
        for sender in senders {
            sender
                .id
                .and_then(|id| group.share(id))
                .into_iter()
                .for_each(|rate| sender.controller.set_rate(rate));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::oslo::{Rap, Tfrc};

    fn dumbbell(sharing: Sharing, flows: &[FlowPlan]) -> Dumbbell {
        Dumbbell { flows: flows.to_vec(), sharing, queue: 62, seconds: 100, background: false }
    }

    #[test]
    fn one_flow_of_either_kind_fills_most_of_the_link() {
        let alone = dumbbell(Sharing::Uncoupled, &[FlowPlan::greedy(100, 1.0)]);
        for outcome in [alone.run::<Rap>(1), alone.run::<Tfrc>(1)] {
            let used = outcome.unwrap().utilisation(30..100);
            assert!((0.7..=1.0).contains(&used), "{used}");
        }
    }

    #[test]
    fn coupling_evens_out_what_round_trips_would_not() {
        let flows = [FlowPlan::greedy(240, 1.0), FlowPlan::greedy(30, 1.0)];
        let [alone, coupled] = [Sharing::Uncoupled, Sharing::Conservative].map(|sharing| {
            let outcome = dumbbell(sharing, &flows).run::<Rap>(1).unwrap();
            outcome.goodput(0, 30..100) / outcome.goodput(1, 30..100)
        });
        assert!(alone < 0.6 && (coupled - 1.0).abs() < 0.01, "{alone} {coupled}");
    }
}
