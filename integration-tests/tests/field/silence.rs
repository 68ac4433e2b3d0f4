//! Feedback that stops, and the circuit breakers of RFC 8083.

use fse_interceptor::{Bitrate, Builder, FlowConfig, State};
use fse_net::link::LinkConfig;
use rtc::rtcp::receiver_report::ReceiverReport;

use integration_tests::rig::{Reports, Rig, VIDEO, link, secs, tamper};

fn state(rig: &Rig) -> State {
    rig.control.stats().state
}

#[test]
fn silence_cuts_the_rate_and_feedback_restores_it_at_once() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    rig.reverse
        .reconfigure(LinkConfig::new().delay(secs(0.025)).outage(secs(10.0)..secs(15.0)))
        .unwrap();
    rig.run(1.0);
    assert_eq!(
        (state(&rig), rig.track(VIDEO).flow.target()),
        (State::NoFeedback, Bitrate::kbps(30))
    );
    rig.run(4.0);
    assert!(rig.kbps(VIDEO, 4.0) < 60);
    rig.run(1.0);
    assert!(rig.kbps(VIDEO, 0.5) > 1600, "{:?}", rig.control.stats());
}

#[test]
fn fifteen_seconds_without_rtcp_stop_the_media_until_some_comes() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    rig.reverse.reconfigure(LinkConfig::new().outage(secs(10.0)..secs(40.0))).unwrap();
    assert!(!rig.run_until(14.5, |rig| state(rig) == State::Stopped));
    rig.run(15.0);
    assert!(
        state(&rig) == State::Stopped
            && rig.recent(0..100, 13.0).count() == 0
            && rig.track(VIDEO).flow.is_suspended()
    );
    assert!(rig.run_until(4.0, |rig| rig.kbps(VIDEO, 0.5) > 1600), "{:?}", rig.control.stats());
}

#[test]
fn with_receiver_reports_alone_media_restarts_at_its_minimum() {
    let mut rig = Rig::with(Builder::new(), link(2000), Reports::ReceiverReportsOnly);
    let flow = rig.add(VIDEO, FlowConfig::new().min(Bitrate::kbps(100)));
    assert!(rig.run_until(60.0, |_| flow.target() > Bitrate::mbps(1)));
    rig.reverse.reconfigure(LinkConfig::new().outage(rig.now..rig.now + secs(20.0))).unwrap();
    assert!(rig.run_until(17.0, |_| flow.is_suspended()));
    assert!(rig.run_until(6.0, |_| !flow.is_suspended()));
    assert!(flow.target() < Bitrate::kbps(115), "{}", flow.target());
    assert!(rig.run_until(60.0, |_| flow.target() > Bitrate::mbps(1)));
}

#[test]
fn reports_without_progress_stop_the_media_for_a_while() {
    let mut rig = Rig::settled(link(2000).outage(secs(10.0)..secs(18.0)), Reports::Twcc);
    assert!(
        !rig.run_until(4.5, |rig| state(rig) == State::Stopped)
            && rig.run_until(3.0, |rig| state(rig) == State::Stopped)
    );
    assert!(!rig.run_until(4.5, |rig| state(rig) != State::Stopped));
    assert!(rig.run_until(4.0, |rig| rig.kbps(VIDEO, 0.5) > 1600), "{:?}", rig.control.stats());
}

#[test]
fn ten_times_tcps_rate_under_heavy_loss_stops_the_media() {
    // At 30% loss and a round trip of 225 ms, TCP would send under 100 kbit/s.
    let mut rig = Rig::with(Builder::new(), link(20_000).delay(secs(0.2)).loss(0.3), Reports::Twcc);
    rig.add(VIDEO, FlowConfig::new().min(Bitrate::mbps(3)));
    assert!(
        !rig.run_until(14.0, |rig| state(rig) == State::Stopped)
            && rig.run_until(4.0, |rig| state(rig) == State::Stopped)
    );
    assert!(!rig.run_until(14.0, |rig| state(rig) != State::Stopped));
}

#[test]
fn replacing_the_track_does_not_restart_media_after_the_congestion_breaker() {
    let mut rig = Rig::with(Builder::new(), link(20_000).delay(secs(0.2)).loss(0.3), Reports::Twcc);
    rig.add(VIDEO, FlowConfig::new().min(Bitrate::mbps(3)));
    assert!(rig.run_until(18.0, |rig| state(rig) == State::Stopped));
    rig.remove(VIDEO);
    let flow = rig.add(VIDEO, FlowConfig::new());
    assert!(!rig.run_until(13.0, |_| !flow.is_suspended()));
    assert!(rig.run_until(3.0, |_| !flow.is_suspended()));
}

#[test]
fn a_stopped_sender_tries_again_though_no_rtcp_comes() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    rig.tamper = Box::new(|_, _| Vec::new());
    assert!(
        rig.run_until(17.0, |rig| state(rig) == State::Stopped)
            && !rig.run_until(29.0, |rig| state(rig) != State::Stopped)
    );
    rig.run(4.0);
    assert!((30..60).contains(&rig.kbps(VIDEO, 2.0)));
}

#[test]
fn an_outage_during_suspension_does_not_make_it_permanent() {
    let narrow = link(2000)
        .capacity_from(secs(5.0), Bitrate::kbps(150))
        .capacity_from(secs(24.0), Bitrate::kbps(2000));
    let mut rig = Rig::new(narrow.outage(secs(18.0)..secs(24.0)));
    let video = rig.add(VIDEO, FlowConfig::new().min(Bitrate::kbps(300)));
    rig.run(23.0);
    assert!(video.is_suspended() && state(&rig) == State::NoFeedback);
    assert!(rig.run_until(10.0, |rig| rig.kbps(VIDEO, 0.5) > 1600), "{:?}", rig.control.stats());
}

#[test]
fn reports_that_leave_our_streams_out_stop_the_media() {
    let mut rig = Rig::settled(link(2000).outage(secs(10.0)..secs(60.0)), Reports::Twcc);
    rig.tamper = tamper(|_, report| vec![ReceiverReport { reports: Vec::new(), ..report }]);
    assert!(
        !rig.run_until(19.0, |rig| state(rig) == State::Stopped)
            && rig.run_until(3.0, |rig| state(rig) == State::Stopped)
    );
}

#[test]
fn a_lull_in_heavy_loss_does_not_restart_the_congestion_breaker() {
    let long = |loss| link(20_000).delay(secs(0.2)).loss(loss);
    let mut rig = Rig::with(Builder::new(), long(0.4), Reports::Twcc);
    rig.add(VIDEO, FlowConfig::new().min(Bitrate::mbps(3)));
    for (loss, seconds) in [(0.4, 8.0), (0.0, 2.0), (0.4, 4.0)] {
        rig.forward.reconfigure(long(loss)).unwrap();
        assert!(!rig.run_until(seconds, |rig| state(rig) == State::Stopped));
    }
    assert!(rig.run_until(4.0, |rig| state(rig) == State::Stopped));
}

#[test]
fn a_peer_that_has_never_reported_on_our_streams_trips_no_media_timeout() {
    let mut rig = Rig::with(Builder::new(), link(2000), Reports::ReceiverReportsOnly);
    rig.tamper = tamper(|_, report| vec![ReceiverReport { reports: Vec::new(), ..report }]);
    rig.add(VIDEO, FlowConfig::new());
    assert!(!rig.run_until(60.0, |rig| state(rig) == State::Stopped));
}
