//! Where the path could carry a stream, its viewer fares at least as well with congestion control
//! as without.

use std::time::Duration;

use rayon::prelude::*;

use crate::scenario::SenderName;
use crate::{Results, Scenario};

/// Frames captured later than this before the end may still be on their way.
const IN_FLIGHT: Duration = Duration::from_secs(6);

struct Comparison {
    member: u64,
    /// The steps of time in which fewer frames played than without us.
    steps_with_loss: usize,
    /// The delay p95 with us and without, in ms. `None` if the link's queue overflowed without us,
    /// since the packets that are dropped there are the late ones.
    delays: Option<(f64, f64)>,
}

impl Comparison {
    fn new(member: u64) -> Self {
        let mut scenario = Scenario::built_in(&format!("stream-{member}")).unwrap();
        let ours = scenario.run().unwrap();
        scenario.connections[0].sender = Some(SenderName::None);
        let none = scenario.run().unwrap();

        let step = |time: Duration| time.div_duration_f64(ours.series.step) as usize;
        let steps = step(scenario.measure_from)..step(scenario.duration - IN_FLIGHT);
        let played = |run: &Results, step: usize| run.series.tracks[0].played_fps[step];
        let delay = |run: &Results| run.tracks[0].measured_delay_ms.unwrap().p95;
        let has_played = |run: &Results| run.tracks[0].key_frames > Some(0);
        assert!(has_played(&ours) || !has_played(&none), "stream-{member} never played");
        Self {
            member,
            steps_with_loss: steps.filter(|&at| played(&ours, at) < played(&none, at)).count(),
            delays: (none.tracks[0].loss_pct == 0.0).then(|| (delay(&ours), delay(&none))),
        }
    }

    /// The extra delay, as a part of what is allowed.
    fn excess(&self) -> f64 {
        self.delays.map_or(0.0, |(ours, none)| (ours - none) / f64::max(100.0, none / 2.0))
    }
}

fn check(members: impl IntoParallelIterator<Item = u64>) {
    let mut all: Vec<_> = members.into_par_iter().map(Comparison::new).collect();
    all.sort_by(|a, b| {
        b.steps_with_loss.cmp(&a.steps_with_loss).then(b.excess().total_cmp(&a.excess()))
    });
    let harmed = all.iter().filter(|one| one.steps_with_loss > 0 || one.excess() > 1.0).count();
    for Comparison { member, steps_with_loss, delays } in all.iter().take(harmed + 5) {
        println!("stream-{member}: frames lost in {steps_with_loss} steps, delays {delays:?}");
    }
    println!("{} compared by delay", all.iter().filter(|one| one.delays.is_some()).count());
    assert_eq!(harmed, 0, "of {}", all.len());
}

#[test]
fn a_few_dozen_streams_come_to_no_harm() {
    check(0..36);
}

#[test]
fn neither_a_large_key_frame_nor_the_first_probe_makes_an_encoder_skip() {
    check([41, 140, 505, 815, 870]);
}

#[test]
fn rare_large_frames_come_to_no_harm_without_rtx_or_feedback() {
    check([1030, 1050, 1121, 1478]);
}

#[test]
#[ignore = "takes minutes"]
fn a_thousand_streams_come_to_no_harm() {
    check(1000..2000);
}
