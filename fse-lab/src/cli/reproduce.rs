//! The Oslo report's claims beside our figures.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use fse_core::{Bitrate, Controller};
use rand::RngExt;
use rayon::prelude::*;

use super::table::Table;
use crate::link::Schedule;
use crate::measure::jain;
use crate::oslo::{Dumbbell, FlowPlan, Outcome, Rap, Sharing, Tfrc};

const SEEDS: Range<u64> = 0..3;
const SECONDS: usize = 300;
const SETTLED: Range<usize> = 20..SECONDS;
const COUNTS: [usize; 4] = [2, 5, 10, 15];

/// What was run, what the report says, what we found, and whether they agree.
type Row = (String, String, String, bool);

fn dumbbell(sharing: Sharing, flows: Vec<FlowPlan>) -> Dumbbell {
    Dumbbell { flows, sharing, queue: 62, seconds: SECONDS, background: false }
}

fn equal(sharing: Sharing, count: usize) -> Dumbbell {
    dumbbell(sharing, vec![FlowPlan::greedy(100, 1.0); count])
}

/// The means of some figures over the seeds.
fn measure<C: Controller + Default, const N: usize>(
    setup: &Dumbbell,
    figures: impl Fn(&Outcome) -> [f64; N] + Sync,
) -> Result<[f64; N]> {
    let runs = SEEDS
        .into_par_iter()
        .map(|seed| Ok(figures(&setup.run::<C>(seed)?)))
        .collect::<Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|figure| {
        runs.iter().map(|run| run[figure]).sum::<f64>() / runs.len() as f64
    }))
}

fn fairness<C: Controller + Default>(setup: Dumbbell, what: String) -> Result<Row> {
    let index = |outcome: &Outcome| {
        [jain(
            &(0..setup.flows.len())
                .map(|flow| outcome.goodput(flow, SETTLED).as_bps_f64())
                .collect::<Vec<_>>(),
        )]
    };
    let ([coupled], [alone]) = (
        measure::<C, 1>(&setup, index)?,
        measure::<C, 1>(&Dumbbell { sharing: Sharing::Uncoupled, ..setup.clone() }, index)?,
    );
    Ok((
        what,
        "fairness index 1".to_owned(),
        format!("{coupled:.3} (uncoupled {alone:.3})"),
        coupled >= 0.9995,
    ))
}

fn for_controller<C: Controller + Default>(name: &str) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for count in COUNTS {
        rows.push(fairness::<C>(
            equal(Sharing::Conservative, count),
            format!("{count} {name} flows"),
        )?);
    }
    for ratios in [&[12, 3][..], &[24, 12, 6, 3], &[48, 24, 12, 6, 3]] {
        let flows = ratios.iter().map(|ratio| FlowPlan::greedy(10 * ratio, 1.0)).collect();
        let ratios: Vec<_> = ratios.iter().map(u64::to_string).collect();
        rows.push(fairness::<C>(
            dumbbell(Sharing::Conservative, flows),
            format!("{name}, RTTs {}", ratios.join(":")),
        )?);
    }
    let figures = |outcome: &Outcome| [outcome.queue(), outcome.utilisation(SETTLED)];
    for count in &COUNTS[1..] {
        let short = |sharing| Dumbbell {
            queue: 13,
            ..dumbbell(sharing, vec![FlowPlan::greedy(10, 1.0); *count])
        };
        let ([simple, _], [alone, _]) = (
            measure::<C, 2>(&short(Sharing::Simple), figures)?,
            measure::<C, 2>(&short(Sharing::Uncoupled), figures)?,
        );
        rows.push((
            format!("{count} {name} flows, simple"),
            "a longer queue".to_owned(),
            format!("{simple:.1} packets (uncoupled {alone:.1})"),
            simple > alone,
        ));
    }
    let [_, single] = measure::<C, 2>(&equal(Sharing::Uncoupled, 1), figures)?;
    for &count in &COUNTS[1..] {
        let [queue, used] = measure::<C, 2>(&equal(Sharing::Conservative, count), figures)?;
        let [alone, used_alone] = measure::<C, 2>(&equal(Sharing::Uncoupled, count), figures)?;
        let what = format!("{count} {name} flows, conservative");
        rows.push((
            what.clone(),
            "a shorter queue".to_owned(),
            format!("{queue:.1} packets (uncoupled {alone:.1})"),
            queue < alone,
        ));
        let found = format!("{used:.3} (one flow {single:.3}, uncoupled {used_alone:.3})");
        rows.push((
            what,
            "use at most 3% under one flow's".to_owned(),
            found,
            used >= single - 0.03,
        ));
    }
    Ok(rows)
}

fn priority_steps() -> Result<Vec<Row>> {
    let steps = [(50, 1.0), (100, 0.66), (150, 0.42), (200, 0.25), (250, 0.11)];
    let mut changing = FlowPlan::greedy(100, 1.0);
    steps.iter().for_each(|&(second, priority)| {
        changing.priority.set_from(Duration::from_secs(second), priority)
    });
    let ratios = measure::<Rap, 5>(
        &dumbbell(Sharing::Conservative, vec![changing, FlowPlan::greedy(100, 1.0)]),
        |outcome| {
            steps
                .map(|(second, _)| second as usize + 1..second as usize + 50)
                .map(|seconds| outcome.goodput(0, seconds.clone()) / outcome.goodput(1, seconds))
        },
    )?;
    let row = |((_, priority), ratio): ((u64, f64), f64)| {
        (
            format!("RAP, priority step to {priority}"),
            format!("rate ratio {priority}"),
            format!("{ratio:.3}"),
            (ratio - priority).abs() < 0.005,
        )
    };
    Ok(steps.into_iter().zip(ratios).map(row).collect())
}

fn under_background_load() -> Result<Vec<Row>> {
    let row = |(priority, claim): (f64, f64)| {
        let setup = Dumbbell {
            background: true,
            ..dumbbell(
                Sharing::Conservative,
                vec![FlowPlan::greedy(100, 1.0), FlowPlan::greedy(100, priority)],
            )
        };
        let [ratio, load] = measure::<Tfrc, 2>(&setup, |outcome| {
            [outcome.goodput(1, SETTLED) / outcome.goodput(0, SETTLED), outcome.background_load()]
        })?;
        let what = format!("TFRC, priority {priority}, {:.0}% background", 100.0 * load);
        Ok((
            what,
            format!("goodput ratio {claim}"),
            format!("{ratio:.3}"),
            (ratio - claim).abs() < 0.005,
        ))
    };
    [(0.2, 0.199), (0.5, 0.499), (0.8, 0.799)].into_iter().map(row).collect()
}

fn beside_a_limited_flow() -> Result<Vec<Row>> {
    let (mut random, mut limit, mut wanted) =
        (crate::random(1, 28), Schedule::constant(Bitrate::ZERO), Bitrate::ZERO);
    for second in 0..SECONDS {
        let rate = Bitrate::kbps(random.random_range(1000..3000));
        limit.set_from(Duration::from_secs(second as u64), rate);
        wanted += if SETTLED.contains(&second) {
            rate * (1.0 / SETTLED.len() as f64)
        } else {
            Bitrate::ZERO
        };
    }
    let flows = vec![FlowPlan { limit, ..FlowPlan::greedy(100, 1.0) }, FlowPlan::greedy(100, 0.2)];
    let row = |(sharing, name): (Sharing, &str)| {
        let figures = |outcome: &Outcome| {
            [
                outcome.goodput(0, SETTLED) / wanted,
                outcome.goodput(1, SETTLED) / (Bitrate::mbps(10) - wanted),
            ]
        };
        let [limited, greedy] = measure::<Rap, 2>(&dumbbell(sharing, flows.clone()), figures)?;
        // Held to its priority, it would get a fifth of what the other sends.
        let due = 0.2 * (wanted / (Bitrate::mbps(10) - wanted));
        let found =
            format!("{:.0}% of the rest, against {:.0}% by priority", 100.0 * greedy, 100.0 * due);
        Ok((
            format!("RAP, greedy beside limited, {name}"),
            "greedy takes up unused rate".to_owned(),
            found,
            greedy > 2.0 * due && limited > 0.95,
        ))
    };
    [(Sharing::Conservative, "conservative"), (Sharing::FirstDraft, "first draft")]
        .into_iter()
        .map(row)
        .collect()
}

pub(super) fn run() -> Result<String> {
    eprintln!("Running about 200 simulations, which takes up to a minute.");
    let rows = [
        for_controller::<Rap>("RAP")?,
        for_controller::<Tfrc>("TFRC")?,
        priority_steps()?,
        under_background_load()?,
        beside_a_limited_flow()?,
    ];
    let rows = rows.into_iter().flatten().map(|(what, claim, found, agrees)| {
        vec![what, claim, found, if agrees { "yes" } else { "no" }.to_owned()]
    });
    Ok(format!(
        "Islam, Welzl, Gjessing and Khademi, University of Oslo, technical report 440.\n10 Mbit/s, 1000-byte packets, {SECONDS} s, means of {} seeds.\n\n{}",
        SEEDS.count(),
        Table::new(4, &["experiment", "the report", "here", "agrees"], rows).text(),
    ))
}
