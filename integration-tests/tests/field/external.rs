//! Traffic that the application sends past the pacer.

use fse_interceptor::{Bitrate, DataSize, Error, FlowConfig, FlowState, Layers, Priority};
use rtc::sansio::Protocol;

use integration_tests::rig::{Reports, Rig, VIDEO, link, secs};

#[test]
fn an_external_flow_gets_its_share_as_a_rate_and_a_window_until_it_is_dropped() {
    let mut rig = Rig::settled(link(3000), Reports::Twcc);
    let flow = rig.control.external_flow(FlowConfig::new().priority(Priority::Medium)).unwrap();
    let mut sent = Vec::new();
    for _ in 0..1000 {
        let payload = flow.target() * secs(0.01);
        flow.count(payload);
        sent.push(payload);
        // The receiver knows nothing of this SSRC, so it only takes up the link.
        let header = rtc::rtp::Header { ssrc: 999, ..Default::default() };
        rig.forward.send(
            rig.now,
            payload * 1.09,
            rtc::rtp::Packet { header, ..Default::default() },
        );
        rig.run(0.01);
    }
    let (stats, rate) =
        (rig.control.stats(), sent[500..].iter().copied().sum::<DataSize>() / secs(5.0));
    assert!(
        (1750..1900).contains(&(rate.as_bps() / 1000))
            && (950..1050).contains(&rig.kbps(VIDEO, 5.0)),
        "{rate} {stats:?}"
    );
    assert!((flow.window() / (flow.target() * stats.rtt.unwrap()) - 1.0).abs() < 0.01);
    assert!(stats.queuing_delay < secs(0.02) && stats.external_flows[0].state == FlowState::Active);

    let clone = flow.clone();
    drop(flow);
    rig.run(0.05);
    assert_eq!(rig.control.stats().external_flows.len(), 1);
    drop(clone);
    rig.run(0.3);
    assert!(rig.control.stats().external_flows.is_empty() && rig.kbps(VIDEO, 0.2) > 2700);
}

#[test]
fn one_that_sends_nothing_takes_nothing_and_one_that_claims_too_much_harms_no_limit() {
    let mut rig = Rig::settled(link(3000), Reports::Twcc);
    let flow = rig.control.external_flow(FlowConfig::new().max(Bitrate::mbps(1))).unwrap();
    rig.assert_holds(3000, 5.0);
    assert!(rig.kbps(VIDEO, 4.0) > 2900 && flow.target() == Bitrate::mbps(1));
    flow.count(DataSize::bytes(u64::MAX));
    rig.run(20.0);
    assert!(rig.kbps(VIDEO, 2.0) > 2800, "{:?}", rig.control.stats());

    rig.sender.close().unwrap();
    assert!(flow.has_ended() && flow.window() == DataSize::ZERO);
    assert!(matches!(rig.control.external_flow(FlowConfig::new()), Err(Error::Closed)));
}

#[test]
fn the_data_pacer_holds_large_messages_to_the_share() {
    let mut rig = Rig::settled(link(3000), Reports::Twcc);
    let flow = rig.control.external_flow(FlowConfig::new().max(Bitrate::kbps(100))).unwrap();
    let (mut pacer, mut messages) = (fse_interceptor::DataPacer::new(flow), 0);
    for _ in 0..30_000 {
        if pacer.wait_until(rig.instant(), DataSize::ZERO).is_none() {
            pacer.on_sent(DataSize::bytes(64_000));
            messages += 1;
        }
        rig.run(0.001);
    }
    // Each takes 5.12 s.
    assert_eq!(messages, 6);
}

#[test]
fn an_external_flow_cannot_have_layers() {
    let rig = Rig::settled(link(3000), Reports::Twcc);
    let layered = FlowConfig::new().layers(Layers::new([Bitrate::kbps(100)]).unwrap());
    assert!(matches!(rig.control.external_flow(layered.clone()), Err(Error::ExternalLayers)));
    let flow = rig.control.external_flow(FlowConfig::new()).unwrap();
    assert!(matches!(flow.configure(layered), Err(Error::ExternalLayers)));
}
