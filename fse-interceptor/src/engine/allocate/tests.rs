//! The allocation stage alone, in virtual time.

use std::time::{Duration, Instant};

use fse_core::{Bitrate, DataSize, Outcome, PacketFeedback, Path, Priority};

use super::{Allocation, Allocator, FlowShare, Inputs, Load, Restraints};
use crate::engine::estimate::Envelope;
use crate::engine::feedback::Condition;
use crate::engine::packet::{Stream, Track};
use crate::{Builder, Control, Flow, FlowConfig, FlowState, Layers};

fn priority(priority: Priority) -> FlowConfig {
    FlowConfig::new().priority(priority)
}

fn simulcast() -> FlowConfig {
    FlowConfig::new().layers(Layers::new([140, 700, 1400].map(Bitrate::kbps)).unwrap())
}

fn nearest_kbps(rate: Bitrate) -> u64 {
    (rate.as_bps() + 500) / 1000
}

/// An allocator whose flows are all sending, and which has had feedback.
///
/// No packets are measured, so 700 bits of video payload are 764 on the wire, and 80 of audio 144.
struct Rig<const N: usize> {
    allocator: Allocator,
    handles: [Flow; N],
    envelope: Envelope,
    restraints: Restraints,
    path: Path,
    now: Instant,
}

impl<const N: usize> Rig<N> {
    fn video(configs: [FlowConfig; N]) -> Self {
        Self::with_audio(0, configs)
    }

    /// The first `audio` flows are audio.
    fn with_audio(audio: u32, configs: [FlowConfig; N]) -> Self {
        let settings = Builder::new();
        let (control, mut allocator) =
            (Control::new(&settings, Vec::new()), Allocator::new(&settings));
        let handles = configs.map(|config| {
            let ssrc = allocator.flows.len() as u32;
            let handle = control.flow(ssrc, config).unwrap();
            let media = Stream { ssrc, payload_type: 96 };
            let track = Track { media, audio: ssrc < audio, ..Track::default() };
            allocator.add(Some(track), control.start_flow(ssrc).unwrap());
            handle
        });
        for flow in &mut allocator.flows {
            flow.load = Load { active: true, can_pad: !flow.audio, ..Load::default() };
        }
        let (now, mut path) = (Instant::now(), Path::new());
        let arrival = Outcome::Received(Duration::ZERO);
        let packets = [PacketFeedback::new(now, DataSize::bytes(1000), arrival)];
        allocator.propose(&path.on_feedback(now, &packets));
        let restraints = Restraints {
            condition: Condition::Live,
            safe_rate: Bitrate::MAX,
            fallback_pace: Bitrate::MAX,
            video_stopped: false,
            dormant: false,
        };
        let envelope = Envelope { proven: Bitrate::mbps(100), ..Envelope::default() };
        Self { allocator, handles, envelope, restraints, path, now }
    }

    fn allocate(&mut self, estimate_kbps: u64) -> Allocation {
        self.allocator.set_estimate(Bitrate::kbps(estimate_kbps));
        let inputs = Inputs {
            loss: None,
            now: Some(self.now),
            envelope: &self.envelope,
            path: &self.path,
            restraints: self.restraints,
            view: None,
            sending: true,
        };
        self.allocator.allocate(inputs)
    }

    fn each<T>(&self, read: impl Fn(&FlowShare) -> T) -> [T; N] {
        std::array::from_fn(|at| read(&self.allocator.flows[at]))
    }

    /// The shares of this estimate, in kbit/s on the wire.
    fn shares(&mut self, estimate_kbps: u64) -> [u64; N] {
        self.allocate(estimate_kbps);
        self.each(|flow| nearest_kbps(flow.stats().share))
    }

    /// What the encoders are told, in kbit/s of payload.
    fn targets(&self) -> [u64; N] {
        self.handles.each_ref().map(|handle| nearest_kbps(handle.target()))
    }

    fn layers(&mut self, estimate_kbps: u64) -> [Option<usize>; N] {
        self.allocate(estimate_kbps);
        self.handles.each_ref().map(Flow::layer)
    }
}

#[test]
fn the_four_priorities_divide_the_estimate_1_2_4_8() {
    let mut rig = Rig::video(Priority::ALL.map(priority));
    assert_eq!(rig.shares(15 * 764), [764, 1528, 3056, 6112]);
    assert_eq!(rig.targets(), [700, 1400, 2800, 5600]);
}

#[test]
fn what_a_flow_cannot_use_above_its_maximum_goes_to_the_others_by_priority() {
    let capped = priority(Priority::High).max(Bitrate::kbps(700));
    let mut rig = Rig::video([capped, priority(Priority::Low), priority(Priority::Medium)]);
    assert_eq!(rig.shares(764 + 3000), [764, 1000, 2000]);
    assert_eq!(rig.targets()[0], 700);
}

#[test]
fn a_flow_gets_its_minimum_whatever_its_priority() {
    let needy = priority(Priority::VeryLow).min(Bitrate::kbps(700));
    let mut rig = Rig::video([needy, priority(Priority::High)]);
    assert_eq!(rig.shares(1800), [764, 1036]);
    assert_eq!(rig.targets()[0], 700);
    assert_eq!(rig.shares(9000), [1000, 8000]);
}

#[test]
fn the_lowest_priority_is_suspended_first_and_resumes_last() {
    let priorities = [Priority::Medium, Priority::VeryLow, Priority::High];
    let mut rig = Rig::video(priorities.map(|it| priority(it).min(Bitrate::kbps(700))));
    rig.envelope.starved = true;
    let (none, one, two) = ([false; 3], [false, true, false], [true, true, false]);
    for (estimate, suspended) in [(2400, none), (1600, one), (800, two), (1600, one), (2400, none)]
    {
        let allocation = rig.allocate(estimate);
        assert_eq!(rig.each(|flow| flow.grant.suspended), suspended, "at {estimate}");
        assert_eq!(rig.targets().map(|target| target == 0), suspended, "at {estimate}");
        assert_eq!(allocation.need.unwrap().to_resume.is_some(), suspended != none);
    }
}

#[test]
fn running_flows_keep_their_minimums_until_the_link_shows_that_it_cannot_carry_them() {
    let priorities = [Priority::Low, Priority::High];
    let mut rig = Rig::video(priorities.map(|it| priority(it).min(Bitrate::kbps(700))));
    rig.allocate(2000);
    assert_eq!(rig.shares(1000), [764, 764]);
    rig.envelope.starved = true;
    assert_eq!(rig.shares(1000), [0, 1000]);
}

#[test]
fn audio_outlasts_video_of_a_higher_priority() {
    let video = priority(Priority::High).min(Bitrate::kbps(700));
    let mut rig = Rig::with_audio(1, [priority(Priority::VeryLow), video]);
    // Either minimum would fit alone.
    rig.allocate(800);
    assert_eq!(rig.each(|flow| flow.stats().state), [FlowState::Active, FlowState::Suspended]);
}

#[test]
fn a_paused_flow_leaves_its_share_to_the_others_until_it_resumes() {
    let mut rig = Rig::video([FlowConfig::new(), FlowConfig::new()]);
    for (paused, targets) in [(true, [0, 1400]), (false, [700, 700])] {
        rig.handles[0].set_paused(paused).unwrap();
        rig.allocator.reload();
        rig.allocate(1528);
        assert_eq!(rig.targets(), targets);
    }
}

#[test]
fn an_application_limited_flow_gives_up_its_share_but_keeps_its_target() {
    let mut rig = Rig::video([FlowConfig::new(), FlowConfig::new()]);
    rig.allocate(1528);
    // 100 kbit/s and 1400 kbit/s.
    rig.allocator.flows[0].load.written = DataSize::bytes(1250);
    rig.allocator.flows[1].load.written = DataSize::bytes(17_500);
    for _ in 0..50 {
        rig.now += Duration::from_millis(100);
        rig.allocate(1528);
    }
    // It keeps a tenth more than it sends.
    assert_eq!(rig.shares(1528), [120, 1408]);
    assert_eq!(rig.targets()[0], 700);
    assert_eq!(rig.allocator.flows[0].stats().state, FlowState::ApplicationLimited);
}

#[test]
fn a_simulcast_share_is_rounded_down_to_a_layer_and_the_rest_goes_to_other_flows() {
    let mut rig = Rig::video([simulcast(), FlowConfig::new()]);
    assert_eq!(rig.layers(2400), [Some(1), None]);
    // The layer's 750 kbit/s on the wire, and a tenth more.
    assert_eq!(rig.shares(2400), [825, 1575]);
}

#[test]
fn a_higher_layer_needs_a_margin_proven_capacity_and_a_wait_after_a_move_down() {
    let mut rig = Rig::video([simulcast()]);
    assert_eq!(rig.layers(820), [Some(0)]);
    rig.envelope.proven = Bitrate::kbps(820);
    assert!(rig.allocate(850).need.unwrap().waiting);
    assert_eq!(rig.layers(850), [Some(0)]);
    rig.envelope.proven = Bitrate::mbps(100);
    assert_eq!(rig.layers(850), [Some(1)]);

    assert_eq!(rig.layers(700), [Some(1)]);
    assert_eq!(rig.layers(590), [Some(1)]);
    rig.now += Duration::from_millis(300);
    assert_eq!(rig.layers(590), [Some(0)]);
    rig.now += Duration::from_millis(499);
    assert_eq!(rig.layers(1000), [Some(0)]);
    // The move up did not last, so the link must prove to carry far more than then.
    rig.now += Duration::from_millis(1);
    rig.envelope.proven = Bitrate::kbps(1150);
    assert_eq!(rig.layers(1200), [Some(0)]);
    rig.envelope.proven = Bitrate::kbps(1200);
    assert_eq!(rig.layers(1200), [Some(1)]);
}

#[test]
fn silence_lowers_targets_to_the_minimums_and_circuit_breakers_to_zero() {
    let mut rig = Rig::with_audio(1, [FlowConfig::new(), FlowConfig::new()]);
    rig.restraints.condition = Condition::Silent;
    rig.allocate(288);
    assert_eq!(rig.targets(), [32, 30]);

    (rig.restraints.condition, rig.restraints.video_stopped) = (Condition::Live, true);
    rig.allocate(288);
    assert_eq!(rig.targets(), [80, 0]);

    rig.restraints.condition = Condition::Stopped { until: rig.now };
    assert!(rig.allocate(288).need.is_none());
    assert_eq!(rig.targets(), [0, 0]);
    assert_eq!(rig.each(|flow| flow.grant.pace), [Bitrate::ZERO; 2]);
}
