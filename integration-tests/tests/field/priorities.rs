//! Limits that are a controller's own or audio's, and settings that change one at a time.

use std::ops::RangeInclusive;

use fse_interceptor::fse_core::{Active, Conservative, Controller, FlowContext, Passive, Report};
use fse_interceptor::nada_cc::{Config, Nada};
use fse_interceptor::{Algorithm, Bitrate, Builder, FlowConfig, Priority};

use integration_tests::rig::{AUDIO, OTHER, Reports, Rig, Source, VIDEO, link, secs};

/// NADA under a maximum that it does not state, as a controller from before `rate_limits` might be.
#[derive(Clone)]
struct Capped(Nada);

impl Controller for Capped {
    type Observer = <Nada as Controller>::Observer;

    fn observer(&self) -> Self::Observer {
        self.0.observer()
    }

    fn update(
        &mut self,
        observer: &Self::Observer,
        report: &Report<'_>,
        flow: &FlowContext,
    ) -> Bitrate {
        self.0.update(observer, report, flow).min(Bitrate::kbps(600))
    }

    fn rate(&self) -> Bitrate {
        self.0.rate()
    }

    fn set_rate(&mut self, rate: Bitrate) {
        self.0.set_rate(rate);
    }

    fn accepts_assistance(&self) -> bool {
        true
    }
}

/// Under each coupling, checks the rate of a flow with this controller, beside one at `medium`.
fn expect(algorithm: &Algorithm, priority: Priority, kbps: RangeInclusive<u64>) {
    let new = Builder::new;
    for builder in [
        new().coupling(Active::new()),
        new().coupling(Conservative::new()),
        new().coupling(Passive::new()),
    ] {
        let mut rig = Rig::with(builder, link(4000), Reports::Twcc);
        rig.add(VIDEO, FlowConfig::new().priority(priority).controller(algorithm.clone()));
        rig.add(OTHER, FlowConfig::new().priority(Priority::Medium));
        rig.run(20.0);
        let [own, other] = [VIDEO, OTHER].map(|ssrc| rig.kbps(ssrc, 10.0));
        assert!(kbps.contains(&own) && own + other > 3700, "{own} and {other} of {algorithm:?}");
    }
}

fn nada(edit: impl FnOnce(&mut Config)) -> Algorithm {
    let mut config = Config::tuned();
    edit(&mut config);
    Algorithm::new(Nada::new(config).unwrap())
}

#[test]
fn what_a_controller_cannot_take_goes_to_the_others_whether_it_says_so_or_not() {
    expect(&nada(|it| it.rmax = Some(Bitrate::kbps(600))), Priority::High, 570..=610);
    expect(&Algorithm::new(Capped(Nada::default())), Priority::High, 570..=610);
}

#[test]
fn a_controllers_minimum_comes_out_of_the_others_shares() {
    expect(&nada(|it| it.rmin = Some(Bitrate::kbps(1500))), Priority::VeryLow, 1450..=1550);
}

#[test]
fn a_voice_takes_what_it_writes_and_is_never_told_more_than_opus_can_use() {
    let mut rig = Rig::settled(link(8000), Reports::Twcc);
    let voice = rig.add(AUDIO, FlowConfig::new().priority(Priority::High));
    for paused in [false, true, false] {
        voice.set_paused(paused).unwrap();
        let takes_more = rig.run_until(2.0, |rig| {
            let share = rig.control.stats().flow(AUDIO).unwrap().share;
            voice.target() > Bitrate::kbps(510) || share > Bitrate::kbps(80)
        });
        assert!(!takes_more, "{:?}", rig.control.stats());
    }
    rig.track(AUDIO).source = Source::Times(1.0);
    rig.run(5.0);
    assert_eq!(voice.target(), Bitrate::kbps(510));
}

#[test]
fn uncompressed_audio_has_the_share_that_it_needs() {
    let mut rig = Rig::settled(link(4000), Reports::Twcc);
    rig.add(AUDIO, FlowConfig::new().priority(Priority::High));
    rig.track(AUDIO).source = Source::Fixed(1536);
    rig.run(10.0);
    let stats = rig.control.stats();
    assert!(rig.kbps(AUDIO, 5.0) > 1536 && rig.kbps(VIDEO, 5.0) > 2100, "{stats:?}");
    assert!(
        stats.flow(AUDIO).unwrap().share > Bitrate::kbps(1450) && stats.queuing_delay < secs(0.03)
    );
}

#[test]
fn one_setting_changes_and_the_others_can_be_read() {
    let mut rig = Rig::new(link(4000));
    let config = FlowConfig::new().priority(Priority::High).max(Bitrate::mbps(1));
    let flow = rig.add(VIDEO, config.clone());
    flow.update(|it| it.deadline(secs(1.0))).unwrap();
    assert_eq!(flow.config(), config.deadline(secs(1.0)));
    flow.update(|it| it.desired(flow.config().max.unwrap())).unwrap();
    assert_eq!(flow.config().desired, Some(Bitrate::mbps(1)));
    assert!(flow.update(|it| it.min(Bitrate::mbps(2))).is_err());
    assert_eq!((flow.config().min, flow.config().max), (None, Some(Bitrate::mbps(1))));
}
