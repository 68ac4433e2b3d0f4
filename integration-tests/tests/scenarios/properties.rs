//! What holds on every link that these seeds draw, for both tuned controllers.

use std::ops::Range;

use fse_lab::Results;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{TUNED, longest_queue_ms, scenario};

/// Runs the scenario that each seed draws, and fails with all those that do not pass.
#[track_caller]
fn check(
    seeds: Range<u64>,
    draw: impl Fn(&mut StdRng, u64) -> String,
    judge: impl Fn(&Results) -> Result<(), String>,
) {
    let mut failures = String::new();
    for (seed, controller) in seeds.flat_map(|seed| TUNED.map(|controller| (seed, controller))) {
        let text = draw(&mut StdRng::seed_from_u64(seed), seed);
        let seeded = scenario(&format!("seed = {seed}\n{text}"));
        if let Err(why) = judge(&seeded.with_controller(controller).run().unwrap()) {
            failures += &format!("{controller:?}, seed {seed}: {why}\n{text}\n\n");
        }
    }
    assert!(failures.is_empty(), "{failures}");
}

#[test]
fn no_frame_is_dropped_unless_the_link_has_shown_congestion() {
    let draw = |random: &mut StdRng, seed| {
        let (kbps, room) = (random.random_range(500..6000), random.random_range(6..12));
        let (delay, jitter) = (random.random_range(5..120), random.random_range(0..35));
        let source = ["fixed", "forwarded", "film"][seed as usize % 3];
        format!(
            "duration = '25s'\nmeasure_from = '0s'\n\
             link = {{ capacity = '{}kbit', delay = '{delay}ms', jitter = '{jitter}ms', queue = '1s' }}\n\
             track = [{{ source = '{source}', rate = '{kbps}kbit' }}]",
            kbps * room
        )
    };
    check(0..12, draw, |results| {
        // The last few frames are still on their way.
        let played = results.tracks[0].frames_played_pct;
        if played >= Some(99.0) { Ok(()) } else { Err(format!("{played:?}% played")) }
    });
}

#[test]
fn a_stream_that_does_not_fit_is_held_to_the_link_and_audio_passes_it() {
    let draw = |random: &mut StdRng, seed| {
        let (kbps, excess) = (random.random_range(600..4000), random.random_range(1.5..4.0));
        let (delay, queue) = (random.random_range(5..80), random.random_range(100..600));
        let source = ["fixed", "forwarded"][seed as usize % 2];
        format!(
            "duration = '30s'\nmeasure_from = '10s'\n\
             link = {{ capacity = '{kbps}kbit', delay = '{delay}ms', queue = '{queue}ms' }}\n\
             track = [{{ source = '{source}', rate = '{:.0}kbit' }}, {{ kind = 'audio', max = '32kbit' }}]",
            f64::from(kbps) * excess
        )
    };
    check(0..6, draw, |results| {
        // The link is tried at the stream's rate once, at the start.
        let queue = longest_queue_ms(results, 10..30);
        let voice = results.tracks[1].measured_delay_ms.unwrap().p95;
        let passes = queue <= 100.0 && voice <= 100.0;
        if passes {
            Ok(())
        } else {
            Err(format!("a queue of {queue} ms, the voice waits {voice} ms"))
        }
    });
}

#[test]
fn any_abuse_is_forgotten_within_15_seconds() {
    let draw = |random: &mut StdRng, seed| {
        let (percent, millis) = (random.random_range(15..90), random.random_range(150..900));
        let abuse = match seed % 7 {
            0 => format!("loss = '{percent}%'"),
            1 => format!("reorder = '{}%', reorder_delay = '{}ms'", percent / 2, millis / 4),
            2 => format!("stall = '{millis}ms', stall_every = '2s'"),
            3 => format!("policer = '{millis}kbit'"),
            4 => format!("shaper = '{millis}kbit', shaper_burst = '{percent}kB'"),
            5 => format!("outage = ['{}s', '45s']", 45 - percent / 3),
            _ => format!(
                "reverse = {{ loss = '{percent}%', duplicate = '20%', reorder = '30%', reorder_delay = '{millis}ms' }}"
            ),
        };
        let (bad, good) = (random.random_range(10..100), random.random_range(10..100));
        format!(
            "duration = '62s'\nmeasure_from = '60s'\n\
             link = [{{ name = 'bad', capacity = '3Mbit', delay = '{bad}ms', {abuse} }}, \
                     {{ name = 'good', capacity = '3Mbit', delay = '{good}ms' }}]\n\
             connection = [{{ links = ['bad'], move_at = '45s', move_to = ['good'] }}]\n\
             track = [{{}}]"
        )
    };
    check(0..21, draw, |results| {
        let kbps = results.track_kbps[0];
        if kbps >= 2400 { Ok(()) } else { Err(format!("{kbps} of 3000 kbit/s")) }
    });
}

/// The median of the longest queue in each of the last 20 seconds.
fn usual_queue_ms(results: &Results) -> f64 {
    let mut queues = results.links[0].queue_max_ms_by_second[60..].to_vec();
    queues.sort_by(f64::total_cmp);
    queues[queues.len() / 2]
}

#[test]
fn calls_that_start_at_any_times_share_nearly_as_well_as_calls_that_start_together() {
    let draw = |random: &mut StdRng, seed: u64| {
        let calls = [2, 3, 5, 8, 12, 16][seed as usize % 6];
        let (kbps, delay) = (calls * random.random_range(400..900), random.random_range(10..60));
        let starts: Vec<u64> = (0..calls).map(|_| random.random_range(0..20_000)).collect();
        [1, 0].map(|apart| {
            let call = |(n, start)| {
                format!("[[connection]]\nname = 'c{n}'\n[[track]]\nconnection = 'c{n}'\nstart = '{}ms'\n", start * apart)
            };
            format!("duration = '80s'\nmeasure_from = '60s'\nlink = {{ capacity = '{kbps}kbit', delay = '{delay}ms' }}\n")
                + &starts.iter().enumerate().map(call).collect::<String>()
        })
    };
    // Single runs are chaotic, so these are the means of all six.
    for controller in TUNED {
        let mut means = [(0.0, 0.0); 2];
        for seed in 0..6 {
            for (text, mean) in draw(&mut StdRng::seed_from_u64(seed), seed).iter().zip(&mut means)
            {
                let results = scenario(text).with_controller(controller).run().unwrap();
                *mean =
                    (mean.0 + results.jain.unwrap() / 6.0, mean.1 + usual_queue_ms(&results) / 6.0);
            }
        }
        let [apart, together] = means;
        assert!(
            apart.0 >= together.0 - 0.05 && apart.1 <= together.1 * 1.35,
            "{controller}: {means:?}"
        );
    }
}
