//! Simulcast flows, as an SFU forwards them.

use fse_interceptor::{Algorithm, Bitrate, Builder, Flow, FlowConfig, Layers, Priority};

use integration_tests::rig::{AUDIO, OTHER, Reports, Rig, Source, VIDEO, link, secs};

const RATES: [u64; 3] = [100, 300, 1200];

fn layers() -> Layers {
    Layers::new(RATES.map(Bitrate::kbps)).unwrap()
}

/// The publisher sends `actual`, whatever was declared. A rate of zero is a stopped layer.
fn publish(rig: &mut Rig, ssrc: u32, priority: Priority, actual: [u64; 3], count: bool) -> Flow {
    let layers = layers();
    let flow = rig.add(ssrc, FlowConfig::new().priority(priority).layers(layers.clone()));
    rig.track(ssrc).source = Source::Layers(actual, count.then_some(layers));
    flow
}

fn switches(rig: &mut Rig, flow: &Flow, seconds: f64) -> usize {
    let (mut last, mut count) = (flow.layer(), 0);
    rig.run_until(seconds, |_| {
        count += usize::from(std::mem::replace(&mut last, flow.layer()) != last);
        false
    });
    count
}

#[test]
fn layers_follow_the_link_down_at_once_and_back_within_five_seconds() {
    for algorithm in [Algorithm::nada(), Algorithm::gcc()] {
        for back in [25.0, 31.3, 42.7] {
            let shape = link(4000)
                .capacity_from(secs(10.0), Bitrate::kbps(600))
                .capacity_from(secs(back), Bitrate::kbps(4000));
            let builder = Builder::new().controller(algorithm.clone());
            let mut rig = Rig::with(builder, shape, Reports::Twcc);
            let pinned = publish(&mut rig, VIDEO, Priority::High, RATES, true);
            let other = publish(&mut rig, OTHER, Priority::Low, RATES, true);
            let audio = rig.add(AUDIO, FlowConfig::new());
            let both = || (pinned.layer(), other.layer());
            rig.run(3.0);
            assert_eq!((both(), switches(&mut rig, &pinned, 7.0)), ((Some(2), Some(2)), 0));
            assert!(rig.run_until(0.6, |_| pinned.layer() < Some(2) && other.layer() < Some(2)));
            rig.run(5.0);
            assert_eq!(both(), (Some(1), Some(0)), "{algorithm:?} {:?}", rig.control.stats());
            let rest = back - rig.now.as_secs_f64();
            assert_eq!(switches(&mut rig, &pinned, rest), 0, "{algorithm:?}");
            assert!(rig.kbps(AUDIO, 10.0) > 50 && !audio.is_suspended());
            assert!(rig.run_until(4.0, |_| both() == (Some(2), Some(2))), "{algorithm:?} {back}");
        }
    }
}

#[test]
fn a_layer_at_the_edge_of_the_link_does_not_flap() {
    for kbps in (1150..1600).step_by(50) {
        let mut rig = Rig::new(link(kbps).jitter(secs(0.005)));
        let flow = publish(&mut rig, VIDEO, Priority::Low, RATES, true);
        rig.run(5.0);
        assert!(switches(&mut rig, &flow, 120.0) <= 2, "{kbps}");
        assert!(flow.layer() >= Some(if kbps > 1500 { 2 } else { 1 }), "{kbps}");
    }
}

#[test]
fn what_a_layer_leaves_goes_to_the_other_flows() {
    let mut rig = Rig::new(link(1500));
    let flow = publish(&mut rig, VIDEO, Priority::Medium, RATES, true);
    rig.add(OTHER, FlowConfig::new());
    rig.run(30.0);
    assert_eq!(flow.layer(), Some(1));
    assert!(rig.kbps(OTHER, 20.0) > 1130, "{:?}", rig.control.stats());
}

#[test]
fn pinning_another_speaker_swaps_the_layers() {
    let mut rig = Rig::new(link(2000));
    let first = publish(&mut rig, VIDEO, Priority::High, RATES, true);
    let second = publish(&mut rig, OTHER, Priority::Low, RATES, true);
    rig.run(20.0);
    for (high, low) in [(&second, &first), (&first, &second), (&second, &first)] {
        high.set_priority(Priority::High).and(low.set_priority(Priority::Low)).unwrap();
        let swapped = rig.run_until(2.0, |_| (high.layer(), low.layer()) == (Some(2), Some(1)));
        assert!(swapped, "{:?}", rig.control.stats());
        rig.run(1.0);
    }
}

#[test]
fn an_old_estimate_does_not_move_a_flow_up() {
    let mut rig = Rig::new(link(4000).capacity_from(secs(20.0), Bitrate::kbps(700)));
    let flow = publish(&mut rig, VIDEO, Priority::Low, RATES, true);
    rig.run(10.0);
    flow.set_desired(Bitrate::kbps(400)).unwrap();
    rig.run(20.0);
    assert!(flow.layer() == Some(1) && rig.estimate_kbps() > 1500, "{:?}", rig.control.stats());
    flow.set_desired(Bitrate::MAX).unwrap();
    assert_eq!(switches(&mut rig, &flow, 20.0), 0);
}

#[test]
fn measured_rates_replace_the_declared_ones() {
    // The top layer is declared too dear for this link, and is not.
    let mut rig = Rig::new(link(900));
    let flow = publish(&mut rig, VIDEO, Priority::Low, [100, 300, 600], true);
    assert!(rig.run_until(15.0, |_| flow.layer() == Some(2)));

    // It is dearer than declared, which the flow can learn only by forwarding it.
    let mut rig = Rig::new(link(3000));
    let flow = publish(&mut rig, VIDEO, Priority::High, [100, 300, 1800], false);
    rig.add(OTHER, FlowConfig::new());
    rig.run(30.0);
    let share = rig.control.stats().flow(VIDEO).unwrap().share;
    assert!(flow.layer() == Some(2) && share > Bitrate::kbps(1850), "{:?}", rig.control.stats());
}

#[test]
fn a_layer_that_the_publisher_stops_is_passed_over_until_it_returns() {
    let mut rig = Rig::new(link(4000));
    let flow = publish(&mut rig, VIDEO, Priority::Low, RATES, true);
    rig.run(10.0);
    for (top, layer, within) in [(0, 1, 2.0), (1200, 2, 4.0)] {
        let Source::Layers(rates, _) = &mut rig.track(VIDEO).source else { unreachable!() };
        rates[2] = top;
        assert!(rig.run_until(within, |_| flow.layer() == Some(layer)), "{top}");
        rig.run(5.0);
    }
}

#[test]
fn below_its_lowest_layer_a_flow_forwards_nothing_until_the_link_returns() {
    let shape = link(2000)
        .capacity_from(secs(10.0), Bitrate::kbps(70))
        .capacity_from(secs(30.0), Bitrate::kbps(2000));
    let mut rig = Rig::new(shape);
    let flow = publish(&mut rig, VIDEO, Priority::Low, RATES, true);
    rig.run(20.0);
    assert!(!rig.run_until(9.9, |_| flow.layer().is_some()));
    assert!(rig.run_until(5.0, |_| flow.layer().is_some()));
    assert!(rig.run_until(5.0, |_| flow.layer() == Some(2)));
    flow.set_paused(true).unwrap();
    assert_eq!(flow.layer(), None);
}

#[test]
fn bad_layers_are_refused_by_value() {
    let refusal = |kbps: &[u64]| {
        Layers::new(kbps.iter().map(|&kbps| Bitrate::kbps(kbps))).unwrap_err().to_string()
    };
    assert!(refusal(&[500, 150]).contains("[500 kbit/s, 150 kbit/s]"));
    assert!(refusal(&[0, 150]).contains("0 bit/s"));
    assert!(refusal(&[]).contains("[]"));
    assert!(refusal(&[1, 2, 3, 4, 5, 6, 7, 8, 9]).contains("1 to 8"));
    assert!(Layers::new((1..).map(Bitrate::kbps)).is_err());
}

#[test]
fn a_maximum_at_a_declared_rate_means_that_layer_though_it_measures_more() {
    for count in [true, false] {
        let mut rig = Rig::new(link(4000));
        let flow = publish(&mut rig, VIDEO, Priority::Low, [140, 320, 1200], count);
        for (kbps, layer) in [(100, Some(0)), (300, Some(1)), (99, None), (100, Some(0))] {
            flow.set_desired(Bitrate::kbps(kbps)).unwrap();
            rig.run(10.0);
            assert_eq!((flow.layer(), switches(&mut rig, &flow, 10.0)), (layer, 0), "{kbps}");
        }
    }
}
