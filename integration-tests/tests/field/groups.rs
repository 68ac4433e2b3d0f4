//! Connections that leave a group while they run.

use fse_interceptor::{Builder, FlowConfig, Group, Priority};

use integration_tests::rig::{Reports, Rig, VIDEO, link};

fn run(rigs: &mut [Rig], seconds: u32) {
    for _ in 0..seconds * 100 {
        rigs.iter_mut().for_each(|rig| rig.run(0.01));
    }
}

#[test]
fn a_member_that_leaves_takes_nothing_from_those_who_stay() {
    for goes_silent in [false, true] {
        let group = Group::new();
        let mut rigs = [Priority::High, Priority::Low, Priority::Low].map(|priority| {
            let mut rig = Rig::with(Builder::new().group(&group), link(2000), Reports::Twcc);
            rig.add(VIDEO, FlowConfig::new().priority(priority));
            rig
        });
        run(&mut rigs, 10);
        if goes_silent {
            rigs[0].tamper = Box::new(|_, _| Vec::new());
        }
        run(&mut rigs, 10);
        let staying =
            |rigs: &[Rig]| rigs[1].control.stats().estimate + rigs[2].control.stats().estimate;
        let before = staying(&rigs);

        rigs[0].control.set_group(None).unwrap();
        rigs.iter_mut().for_each(|rig| rig.run(0.1));
        let connections = rigs[1].control.stats().group.unwrap().connections;
        assert_eq!((connections, rigs[0].control.stats().group), (2, None));
        assert!((staying(&rigs) / before - 1.0).abs() < 0.1, "{before} {}", staying(&rigs));
    }
}
