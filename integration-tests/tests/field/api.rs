//! Handles, limits and set-up.

use std::task::{Context, Poll, Waker};

use fse_interceptor::fse_core::{Controller, FlowContext, Report};
use fse_interceptor::{
    Algorithm, Bitrate, Builder, Error, Flow, FlowConfig, Priority, State, Weight,
};
use rtc::interceptor::{PacerBuilder, Registry, Slot};
use rtc::rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;

use integration_tests::rig::{OTHER, Reports, Rig, VIDEO, link, stream};

fn poll_changed(flow: &mut Flow) -> Poll<Option<Bitrate>> {
    std::pin::pin!(flow.changed()).poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn an_invalid_setting_is_named_and_the_earlier_one_stays() {
    let mut rig = Rig::new(link(2000));
    let flow = rig.add(VIDEO, FlowConfig::new().max(Bitrate::kbps(700)));
    let message = |result: Result<(), Error>| result.unwrap_err().to_string();
    assert_eq!(
        message(flow.set_limits(Bitrate::mbps(2), Bitrate::mbps(1))),
        "minimum 2 Mbit/s is above maximum 1 Mbit/s"
    );
    assert!(message(flow.set_limits(Bitrate::MAX, Bitrate::MAX)).contains("min is unlimited"));
    assert!(
        message(
            rig.control
                .flow(VIDEO, FlowConfig::new().min(Bitrate::kbps(9)).max(Bitrate::kbps(8)))
                .map(drop)
        )
        .contains("9 kbit/s")
    );
    assert!(
        message(
            Builder::new()
                .start_rate(Bitrate::ZERO)
                .install(Registry::new(), &mut Default::default())
                .map(drop)
        )
        .contains("start_rate is 0 bit/s")
    );
    assert!(
        Weight::new(0.0).is_err()
            && Weight::new(f64::NAN).is_err()
            && "1e999kbit".parse::<Bitrate>().is_err()
    );
    rig.run(5.0);
    assert_eq!(flow.target(), Bitrate::kbps(700));
}

#[test]
fn a_maximum_below_the_start_rate_holds_from_the_first_packet() {
    let mut rig = Rig::new(link(2000));
    let config = FlowConfig::new().max(Bitrate::kbps(100));
    assert_eq!(rig.control.flow(VIDEO, config.clone()).unwrap().target(), Bitrate::kbps(100));
    let flow = rig.add(VIDEO, config);
    assert!(!rig.run_until(3.0, |_| flow.target() != Bitrate::kbps(100)));
    assert_eq!(rig.control.stats().padding.as_bytes(), 0);
}

#[test]
fn configuring_before_or_after_binding_gives_the_same_result() {
    let [before, after] = [false, true].map(|bind_first| {
        let mut rig = Rig::new(link(2000));
        if bind_first {
            rig.sender.bind_local_stream(&stream(VIDEO, true, true));
        }
        rig.add(VIDEO, FlowConfig::new().priority(Priority::High).controller(Algorithm::gcc()));
        rig.add(OTHER, FlowConfig::new());
        rig.run(5.0);
        rig.control.stats()
    });
    assert_eq!(before, after);
}

#[test]
fn new_priorities_show_on_the_wire_within_200_ms_with_no_dip() {
    let mut rig = Rig::new(link(5000));
    let flows = [(VIDEO, Priority::High), (OTHER, Priority::Low)]
        .map(|(ssrc, priority)| rig.add(ssrc, FlowConfig::new().priority(priority)));
    rig.run(10.0);
    flows[0].set_priority(Priority::Low).and(flows[1].set_priority(Priority::High)).unwrap();
    rig.run(0.2);
    assert!(rig.kbps(VIDEO, 0.2) + rig.kbps(OTHER, 0.2) > 4800);
    rig.run(0.2);
    assert!(rig.kbps(VIDEO, 0.2).abs_diff(1000) < 100 && rig.kbps(OTHER, 0.2).abs_diff(4000) < 200);
}

#[test]
fn pause_and_desired_rate_hand_the_share_over_and_take_it_back() {
    let mut rig = Rig::new(link(2000));
    let [flow, _] = [VIDEO, OTHER].map(|ssrc| rig.add(ssrc, FlowConfig::new()));
    rig.run(5.0);
    let mut others_rate_after = |change: Result<(), Error>| {
        change.unwrap();
        rig.run(1.0);
        (rig.kbps(OTHER, 0.8) + 125) / 250 * 250
    };
    assert_eq!(others_rate_after(flow.set_paused(true)), 2000);
    assert_eq!(others_rate_after(flow.set_paused(false)), 1000);
    assert_eq!(others_rate_after(flow.set_desired(Bitrate::kbps(470))), 1500);
    assert_eq!(others_rate_after(flow.set_desired(Bitrate::MAX)), 1000);
}

#[test]
fn changed_reports_new_targets_and_then_the_end() {
    let mut rig = Rig::new(link(2000));
    let mut flow = rig.add(VIDEO, FlowConfig::new().max(Bitrate::mbps(1)));
    assert!(poll_changed(&mut flow).is_ready() && poll_changed(&mut flow).is_pending());
    rig.run(3.0);
    assert_eq!(poll_changed(&mut flow), Poll::Ready(Some(Bitrate::mbps(1))));
    let control = rig.control.clone();
    drop(rig);
    assert_eq!(
        (poll_changed(&mut flow), control.stats().state),
        (Poll::Ready(None), State::Closed)
    );
    assert!(matches!(control.flow(OTHER, FlowConfig::new()), Err(Error::Closed)));
}

#[test]
fn a_pli_reaches_the_handle_and_the_application() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    rig.inject(Box::new(PictureLossIndication { sender_ssrc: 1, media_ssrc: VIDEO }));
    rig.run(0.01);
    assert!(
        rig.track(VIDEO).flow.take_key_frame_request()
            && !rig.track(VIDEO).flow.take_key_frame_request()
    );
    assert_eq!(rig.delivered.iter().map(Vec::len).collect::<Vec<_>>(), [1]);
}

#[test]
fn a_connection_takes_1024_flows_and_no_more() {
    let rig = Rig::new(link(2000));
    assert!((0..1024).all(|ssrc| rig.control.flow(ssrc, FlowConfig::new()).is_ok()));
    assert!(matches!(
        rig.control.flow(1024, FlowConfig::new()),
        Err(Error::TooManyFlows { limit: 1024, .. })
    ));
}

#[test]
fn a_flow_that_never_began_can_be_removed_and_a_running_one_stays() {
    let mut rig = Rig::new(link(2000));
    let running = rig.add(VIDEO, FlowConfig::new());
    for ssrc in 100..2000 {
        let mut flow = rig.control.flow(ssrc, FlowConfig::new()).unwrap();
        rig.control.remove_flow(ssrc);
        assert_eq!(poll_changed(&mut flow), Poll::Ready(None));
    }
    rig.control.remove_flow(VIDEO);
    assert!(!running.has_ended());
    rig.remove(VIDEO);
    assert!(running.has_ended());
}

#[test]
fn flows_whose_tracks_are_never_negotiated_make_room_by_themselves() {
    let mut rig = Rig::new(link(2000));
    let running = rig.add(VIDEO, FlowConfig::new());
    let oldest = rig.control.flow(99, FlowConfig::new()).unwrap();
    for ssrc in 100..3000 {
        rig.control.flow(ssrc, FlowConfig::new()).unwrap();
        if ssrc % 500 == 0 {
            rig.add(OTHER, FlowConfig::new());
            rig.remove(OTHER);
        }
    }
    rig.sender.bind_local_stream(&stream(OTHER, true, true));
    assert!(oldest.has_ended() && !running.has_ended() && rig.control.stats().flows.len() == 2);
}

#[test]
fn installing_before_the_codecs_is_refused_on_both_lines() {
    let new = Builder::new().install(Registry::new(), &mut Default::default()).map(drop);
    let registry = webrtc_017::interceptor::registry::Registry::new();
    let old = Builder::new().install_017(registry, &mut Default::default()).map(drop);
    for result in [new, old] {
        assert!(result.unwrap_err().to_string().contains("register the codecs before"));
    }
}

#[test]
fn a_second_pacer_is_refused() {
    let registry = Registry::new().with(Slot::Pacer, PacerBuilder::new().build());
    assert!(matches!(
        Builder::new().install(registry, &mut Default::default()),
        Err(Error::Conflict(_))
    ));
}

/// Always asks for its part of 800 kbit/s.
#[derive(Clone, Default)]
struct Constant(Bitrate);

impl Controller for Constant {
    type Observer = ();

    fn observer(&self) {}

    fn update(&mut self, (): &(), _: &Report<'_>, flow: &FlowContext) -> Bitrate {
        Bitrate::kbps(800) * flow.fraction
    }

    fn rate(&self) -> Bitrate {
        self.0
    }

    fn set_rate(&mut self, rate: Bitrate) {
        self.0 = rate;
    }
}

#[test]
fn a_controller_of_the_users_own_is_coupled_like_ours() {
    let mut rig = Rig::with(
        Builder::new().controller(Algorithm::new(Constant::default())),
        link(2000),
        Reports::Twcc,
    );
    rig.add(VIDEO, FlowConfig::new().priority(Weight::new(6.0).unwrap()));
    rig.add(OTHER, FlowConfig::new());
    rig.run(10.0);
    assert!(rig.kbps(VIDEO, 5.0).abs_diff(600) < 6 && rig.kbps(OTHER, 5.0).abs_diff(200) < 6);
}
