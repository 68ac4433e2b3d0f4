//! Scenario files. Each must be read as its twin, which states every default of format 1 and has
//! only the smallest units. What the keys then do is checked by the stored [results](super::results).

use std::collections::BTreeMap;
use std::process::Command;

use fse_lab::Scenario;
use toml::{Table, Value, toml};

use super::{FOLDER, releases, samples, stdout};

fn git(args: &[&str]) -> String {
    stdout(Command::new("git").current_dir(format!("{FOLDER}/../..")).args(args))
}

/// The scenarios in a release's manual.
fn documented(release: &str) -> Vec<String> {
    let page = git(&["show", &format!("{release}:docs/lab.md")]);
    let blocks = page.split("```toml\n").skip(1);
    blocks.map(|rest| rest.split_once("```").unwrap().0.to_owned()).collect()
}

fn built_in(release: &str) -> Vec<String> {
    let paths = git(&["ls-tree", "--name-only", release, "fse-lab/scenarios/"]);
    paths.lines().map(|path| git(&["show", &format!("{release}:{path}")])).collect()
}

/// Restates times in microseconds, rates in bit/s, sizes in bytes, and priorities as weights.
fn restate(key: &str, value: &mut Value) {
    match value {
        Value::Table(table) => table.iter_mut().for_each(|(key, value)| restate(key, value)),
        Value::Array(values) => values.iter_mut().for_each(|value| restate(key, value)),
        Value::String(text) if key != "name" => {
            let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(0));
            let scaled = |number: f64, by: f64, unit| format!("{}{unit}", (number * by).round());
            *text = match (number.trim().parse(), unit) {
                (Ok(number), "s") => scaled(number, 1e6, "us"),
                (Ok(number), "ms") => scaled(number, 1e3, "us"),
                (Ok(number), "Mbit") => scaled(number, 1e6, "bit"),
                (Ok(number), "kbit") => scaled(number, 1e3, "bit"),
                (Ok(number), "kB") => scaled(number, 1e3, "B"),
                (_, "very-low") if key == "priority" => "1".to_owned(),
                (_, "low") if key == "priority" => "2".to_owned(),
                (_, "medium") if key == "priority" => "4".to_owned(),
                (_, "high") if key == "priority" => "8".to_owned(),
                _ => return,
            };
        }
        _ => {}
    }
}

/// The defaults of one link, connection, track or entry of cross traffic, from `docs/lab.md`.
/// `links` is the text of all the links.
fn defaults(part: &str, given: &Table, links: &str) -> Table {
    let is = |key, text| given.get(key).and_then(Value::as_str) == Some(text);
    let has = |key| given.contains_key(key);
    let (link, connection, track, cross) =
        (part == "link", part == "connection", part == "track", part == "cross");
    let video = track && !is("kind", "audio") && !is("kind", "data");
    let plain = !has("layers") && !has("rate") && !has("motion");
    let (dual, ecn) = (links.contains("dualpi2"), links.contains("ecn = true"));
    let rules = [
        (link, toml! { delay = "0s" queue = "300ms" aqm = "drop-tail" jitter = "0s" }),
        (link, toml! { loss = "0%" loss_burst = "1 packet" duplicate = "0%" batch = "0s" }),
        (link, toml! { reorder = "0%" reorder_delay = "10ms" ecn = false }),
        (is("aqm", "dualpi2"), toml! { ecn = true mark_after = "0.8ms" }),
        (has("policer"), toml! { policer_burst = "20kB" }),
        (connection || cross, toml! { direction = "forward" extra_delay = "0s" }),
        (connection, toml! { feedback = "twcc" feedback_interval = "100ms" l4s = false }),
        (connection, toml! { rtx = true fec = true clock_drift = "0ppm" start_rate = "300kbit" }),
        (connection && ecn, toml! { feedback = "rfc8888" }),
        (connection && dual, toml! { feedback = "rfc8888" feedback_interval = "25ms" l4s = true }),
        (track, toml! { kind = "video" priority = "low" start = "0s" }),
        (video, toml! { frame_rate = "30fps" }),
        (video && plain, toml! { source = "even" frame_budget = true }),
        (track && has("rate"), toml! { source = "fixed" }),
        (is("source", "statistical"), toml! { key_frame_interval = "10s" }),
        (is("source", "forwarded"), toml! { key_frame_interval = "2s" key_frame_size = "10x" }),
        (has("layers"), toml! { temporal_layers = 1 key_frame_size = "5x" }),
        (cross, toml! { count = 1 start = "0s" }),
        (is("kind", "short-tcp"), toml! { parallel = 30 idle = "10s" start_on = 0 }),
    ];
    // A later rule overrides an earlier one.
    rules.into_iter().filter(|(applies, _)| *applies).flat_map(|(_, keys)| keys).collect()
}

fn twin(text: &str) -> Table {
    let mut top = toml! {
        format = 1 seed = 1 controller = "nada" coupling = "active" grouping = "configured"
        connection = [{}]
    };
    top.extend(text.parse::<Table>().unwrap());
    let links = top["link"].to_string();
    for (part, value) in &mut top {
        let entries = match &mut *value {
            Value::Array(entries) => entries.as_mut_slice(),
            value => std::slice::from_mut(value),
        };
        for given in entries.iter_mut().filter_map(Value::as_table_mut) {
            *given = defaults(part, given, &links).into_iter().chain(given.clone()).collect();
        }
        restate(part, value);
    }
    let duration: u64 = top["duration"].as_str().unwrap().trim_end_matches("us").parse().unwrap();
    top.entry("measure_from").or_insert(format!("{}us", duration / 2).into());
    top
}

fn open(place: &str, text: &str) -> Scenario {
    text.parse().unwrap_or_else(|error| panic!("{place}: {error}\n{text}"))
}

#[test]
#[ignore = "needs git's history"]
fn every_released_scenario_has_the_defaults_and_units_of_format_1() {
    let mut files = BTreeMap::new();
    for release in releases() {
        let (documented, built_in) = (documented(release), built_in(release));
        assert!(!documented.is_empty() && !built_in.is_empty(), "{release}");
        files.extend(documented.into_iter().chain(built_in).map(|text| (text, release.into())));
    }
    for path in samples("toml") {
        files.insert(std::fs::read_to_string(&path).unwrap(), path.display().to_string());
    }
    for (text, place) in files {
        let [read, meant] =
            [&text, &twin(&text).to_string()].map(|text| format!("{:#?}", open(&place, text)));
        let difference = read.lines().zip(meant.lines()).find(|(read, meant)| read != meant);
        assert_eq!(difference, None, "{place}, as read and as meant:\n{text}");
    }
}

/// The lab leaves this default to the library, so only a run shows it.
#[test]
fn a_track_with_no_deadline_has_one_of_150_ms() {
    let [unsaid, said] = ["", r#"deadline = "150ms""#].map(|deadline| {
        let text = r#"duration = "10s"
            link = { capacity = [["0s", "2Mbit"], ["5s", "300kbit"]], delay = "20ms" }"#;
        open("", &format!("{text}\n[[track]]\n{deadline}")).run().unwrap()
    });
    assert_eq!(unsaid.tracks, said.tracks);
}
