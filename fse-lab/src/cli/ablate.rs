//! What each of the engine's mechanisms is worth: the same runs with one at a time turned off.

use anyhow::{Context, Result};
use fse_interceptor::unstable::Mechanism;
use indicatif::ProgressBar;
use rayon::prelude::*;
use serde::Serialize;
use strum::IntoEnumIterator;

use super::files;
use super::row::{HEADER, Row, put_bottleneck_first};
use super::table::Table;
use crate::scenario::values;
use crate::{ControllerName, Scenario};

/// In place of a mechanism's name, for the runs with all of them on.
const NOTHING: &str = "nothing";
/// Quick runs that show what most of the mechanisms do.
const DEFAULT: [&str; 13] = [
    "steady",
    "wide",
    "lossy",
    "outage",
    "steps",
    "shallow",
    "policer",
    "longer-route",
    "latecomer",
    "beside-tcp",
    "key-frames",
    "narrow",
    "heavy-loss",
];

#[derive(clap::Args)]
pub(super) struct Ablate {
    /// Scenario files, or names and sets from `fse-lab list`
    #[arg(value_name = "FILE|NAME", default_values = DEFAULT)]
    scenarios: Vec<String>,
    /// Turn off only these mechanisms. Their names may change from release to release
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = mechanism)]
    only: Vec<Mechanism>,
    /// For tracks that name none [default: the scenario's]
    #[arg(long)]
    controller: Option<ControllerName>,
    /// Run each with seeds 1 to N, and report the medians
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=1000))]
    seeds: u64,
    /// Print one JSON object instead of a table
    #[arg(long)]
    json: bool,
}

fn mechanism(text: &str) -> Result<Mechanism, String> {
    values::one_of(text, &Mechanism::iter().map(|it| (it.into(), it)).collect::<Vec<_>>())
}

#[derive(Serialize)]
struct Ablation {
    without: &'static str,
    #[serde(flatten)]
    figures: Row,
}

impl Ablate {
    pub(super) fn execute(self) -> Result<String> {
        let sets = files::load_sets(&self.scenarios)?;
        let chosen = Mechanism::iter().filter(|it| self.only.is_empty() || self.only.contains(it));
        let switches: Vec<_> =
            [(NOTHING, None)].into_iter().chain(chosen.map(|it| (it.into(), Some(it)))).collect();
        let jobs: Vec<_> = (self.scenarios.iter().zip(&sets))
            .flat_map(|set| switches.iter().map(move |&switch| (set, switch)))
            .collect();

        let bar = ProgressBar::new(jobs.len() as u64);
        let rows = jobs.into_par_iter().map(|((name, set), (without, mechanism))| {
            let figures =
                self.row(name, set, mechanism).with_context(|| format!("{name} without {without}"));
            bar.inc(1);
            Ok(Ablation { without, figures: figures? })
        });
        let rows = rows.collect::<Result<Vec<_>>>();
        bar.finish_and_clear();
        let rows = rows?;
        if self.json {
            return Ok(serde_json::json!({ "format": 1, "seeds": self.seeds, "rows": rows })
                .to_string()
                + "\n");
        }
        let cells =
            rows.iter().map(|row| [vec![row.without.to_owned()], row.figures.cells()].concat());
        Ok(Table::new(4, &[&["without"], HEADER].concat(), cells).text())
    }

    fn row(&self, name: &str, set: &[Scenario], without: Option<Mechanism>) -> Result<Row> {
        let controller = |scenario: &Scenario| self.controller.unwrap_or(scenario.controller);
        let jobs: Vec<_> =
            set.iter().flat_map(|it| (1..=self.seeds).map(move |seed| (it, seed))).collect();
        let runs = jobs.into_par_iter().map(|(scenario, seed)| {
            Scenario { seed, without, controller: controller(scenario), ..scenario.clone() }.run()
        });
        let mut runs = runs.collect::<Result<Vec<_>, _>>()?;
        runs.chunks_mut(self.seeds as usize).for_each(put_bottleneck_first);
        let contender = set.first().map(controller).unwrap_or_default().to_string();
        Ok(Row::new(name, &contender, &runs.iter().collect::<Vec<_>>()))
    }
}
