//! The application says that the route has changed.

use std::time::Duration;

use fse_interceptor::{Bitrate, Error, FlowConfig, State};
use fse_net::link::{Link, LinkConfig, QueueLimit};
use integration_tests::rig::{Reports, Rig, VIDEO, link, secs};

/// A settled call that has just moved, and lost what was on its way.
fn moved(from: LinkConfig, to: LinkConfig, tells: bool) -> Rig {
    let mut rig = Rig::settled(from, Reports::Twcc);
    rig.run(10.0);
    rig.forward = Link::new(to, 1).unwrap();
    if tells {
        rig.control.route_changed().unwrap();
    }
    rig
}

#[test]
fn a_slower_route_is_not_overfilled() {
    let [told, untold] = [true, false].map(|tells| {
        let narrow = link(800).delay(Duration::from_millis(80)).queue(QueueLimit::Time(secs(2.0)));
        let (mut rig, mut longest) = (moved(link(8000), narrow, tells), Duration::ZERO);
        rig.run_until(6.0, |rig| {
            longest = longest.max(rig.control.stats().rtt.unwrap_or_default());
            false
        });
        (longest, rig.kbps(VIDEO, 2.0))
    });
    assert!(told.0 < secs(0.5) && told.0 * 2 < untold.0 && told.1 > 680, "{told:?} {untold:?}");
}

#[test]
fn a_faster_route_is_found_at_once() {
    let policed =
        link(50_000).policer(Bitrate::kbps(400), fse_interceptor::DataSize::bytes(20_000));
    let mut rig = moved(policed, link(2500), true);
    assert!(rig.run_until(2.0, |rig| rig.kbps(VIDEO, 0.5) > 1900), "{:?}", rig.control.stats());
    rig.run(3.0);
    rig.assert_holds(2500, 2.0);
}

#[test]
fn media_that_a_dead_route_has_stopped_starts_again() {
    let mut rig = Rig::settled(link(2000).outage(secs(10.0)..secs(999.0)), Reports::Twcc);
    assert!(rig.run_until(30.0, |rig| rig.control.stats().state == State::Stopped));
    rig.forward = Link::new(link(2000), 1).unwrap();
    rig.control.route_changed().unwrap();
    assert!(rig.run_until(3.0, |rig| rig.kbps(VIDEO, 0.5) > 1500), "{:?}", rig.control.stats());
}

#[test]
fn it_may_be_said_before_any_track_but_not_after_the_end() {
    let mut rig = Rig::new(link(2000));
    rig.control.route_changed().unwrap();
    rig.add(VIDEO, FlowConfig::new());
    assert!(rig.run_until(3.0, |rig| rig.kbps(VIDEO, 0.5) > 1500));
    let control = rig.control.clone();
    drop(rig);
    assert!(matches!(control.route_changed(), Err(Error::Closed)));
}
