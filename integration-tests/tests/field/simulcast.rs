//! A client that encodes one track in three sizes.

use fse_interceptor::{Bitrate, Flow, FlowConfig, Priority};
use integration_tests::rig::{MID, OTHER, REPAIRED_RID, RID, Rig, Source, link, secs};

const SSRCS: [u32; 3] = [300, 200, 100];
const LIMITS: [(u64, u64); 3] = [(30, 150), (150, 500), (500, 1500)];

/// The largest is added first. With `named`, only the packets say that they belong together.
fn add(rig: &mut Rig, named: bool, config: impl Fn(usize) -> FlowConfig) -> Vec<Flow> {
    let add = |index: usize| {
        let config = if named { config(index) } else { config(index).encoding_of(7) };
        let flow = rig.add(SSRCS[index], config);
        for (id, name) in [(MID, b'0'), (RID, b"qhf"[index])].into_iter().filter(|_| named) {
            rig.track(SSRCS[index]).header.set_extension(id, vec![name].into()).unwrap();
        }
        flow
    };
    let mut flows: Vec<_> = (0..3).rev().map(add).collect();
    flows.reverse();
    flows
}

fn limited(index: usize) -> FlowConfig {
    FlowConfig::new().min(Bitrate::kbps(LIMITS[index].0)).max(Bitrate::kbps(LIMITS[index].1))
}

#[test]
fn the_lowest_encoding_is_filled_first_and_the_others_return_with_the_link() {
    for named in [false, true] {
        let shape = link(600).capacity_from(secs(15.0), Bitrate::kbps(3000));
        let mut rig = Rig::new(shape.capacity_from(secs(25.0), Bitrate::kbps(250)));
        let flows = add(&mut rig, named, limited);
        let targets = || flows.iter().map(|it| it.target().as_bps() / 1000).collect::<Vec<_>>();
        rig.run(14.0);
        assert!(matches!(targets()[..], [135..=150, 340..=420, 0]), "{:?}", targets());
        assert!(flows[2].is_suspended());
        assert!(rig.run_until(6.0, |_| targets() == [150, 500, 1500]), "{:?}", targets());
        rig.run(15.0);
        assert!(matches!(targets()[..], [135..=150, 0, 0]), "{:?}", targets());
    }
}

#[test]
fn three_encodings_have_one_weight_whether_or_not_they_have_maximums() {
    for (named, config) in
        [(false, limited as fn(usize) -> FlowConfig), (true, |_| FlowConfig::new())]
    {
        let mut rig = Rig::new(link(4500));
        add(&mut rig, named, config);
        rig.add(OTHER, FlowConfig::new().priority(Priority::Medium));
        rig.run(20.0);
        let ratio = rig.kbps(OTHER, 10.0) as f64
            / SSRCS.map(|it| rig.kbps(it, 10.0)).iter().sum::<u64>() as f64;
        assert!((ratio - 2.0).abs() < 0.04, "{ratio}");
    }
}

#[test]
fn encodings_that_nobody_configured_and_that_ignore_their_targets_are_carried_whole() {
    let mut rig = Rig::new(link(4000));
    add(&mut rig, true, |_| FlowConfig::new());
    SSRCS
        .into_iter()
        .zip(LIMITS)
        .for_each(|(ssrc, (_, max))| rig.track(ssrc).source = Source::Fixed(max));
    rig.run(20.0);
    for flow in rig.control.stats().flows {
        assert!(flow.dropped_packets == 0 && flow.pacer_delay < secs(0.05), "{flow:?}");
    }
}

#[test]
fn padding_and_repairs_name_their_encoding() {
    for rtx in [true, false] {
        let mut rig = Rig::new(link(3000).loss(0.03));
        (rig.rtx, rig.fec) = (rtx, true);
        add(&mut rig, true, limited);
        rig.run(10.0);
        for sent in &rig.sent {
            let index = SSRCS.iter().position(|&it| sent.header.ssrc / 2 == it / 2).unwrap();
            let names =
                [MID, RID, REPAIRED_RID].map(|id| sent.header.get_extension(id).map(|it| it[0]));
            let (mid, rid) = (Some(b'0'), Some(b"qhf"[index]));
            assert_eq!(
                names,
                if sent.header.ssrc % 2 == 0 { [mid, rid, None] } else { [mid, None, rid] }
            );
        }
        let stats = rig.control.stats();
        assert!(
            stats.padding.as_bytes() > 0 && stats.flows.iter().all(|it| it.sent_repairs > 0),
            "{stats:?}"
        );
    }
}
