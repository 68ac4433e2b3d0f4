//! JSON results. A sample named `run-links.json` is from `fse-lab run inputs/links.toml --json`.

use std::env::consts::EXE_SUFFIX;
use std::fs::read_to_string;
use std::path::Path;
use std::process::Command;

use fse_lab::Results;
use serde_json::Value;

use super::{FOLDER, samples, stdout};

/// How closely figures must agree.
#[derive(Clone, Copy, PartialEq)]
enum Figures {
    Same,
    /// Within what another seed or a small change to the lab may do.
    Near,
    /// They depend on the engine, so only their types are compared.
    Any,
}

/// `new` has every field of `old`, with its type. It may have more fields.
fn assert_keeps(place: &str, old: &Value, new: Option<&Value>, figures: Figures) {
    let new = new.unwrap_or_else(|| panic!("{place} is gone"));
    let kept = match (old, new) {
        // Its keys are whichever reasons the engine gave.
        (_, Value::Object(_)) if figures == Figures::Any && place.ends_with("limited_by_pct") => {
            true
        }
        (Value::Object(old), Value::Object(new)) => {
            for (key, old) in old {
                assert_keeps(&format!("{place}/{key}"), old, new.get(key), figures);
            }
            true
        }
        (Value::Array(old), Value::Array(new)) => {
            for (index, old) in old.iter().enumerate() {
                assert_keeps(&format!("{place}/{index}"), old, new.get(index), figures);
            }
            figures == Figures::Any || old.len() == new.len()
        }
        (Value::Number(a), Value::Number(b))
            if figures != Figures::Same && !place.ends_with("/format") =>
        {
            let near = is_near(place, a.as_f64().unwrap(), b.as_f64().unwrap());
            a.is_f64() == b.is_f64() && (near || figures == Figures::Any)
        }
        // A figure that the run did not reach is null.
        (Value::Null, Value::Number(_)) | (Value::Number(_), Value::Null) => {
            figures == Figures::Any
        }
        // The names of the engine's mechanisms may change.
        (Value::String(_), Value::String(_)) if place.ends_with("/without") => true,
        _ => old == new,
    };
    assert!(kept, "{place} was {old}, and is {new}");
}

fn is_near(place: &str, old: f64, new: f64) -> bool {
    let slack = match place {
        _ if place.contains("_ms") || place.ends_with("_pct") => 3.0,
        _ if place.ends_with("_s") => 0.5,
        _ => 0.002,
    };
    (new - old).abs() <= 0.1 * old + slack
}

fn read(sample: &Path) -> (&str, &str, Value) {
    let (command, input) = sample.file_stem().unwrap().to_str().unwrap().split_once('-').unwrap();
    (command, input, serde_json::from_str(&read_to_string(sample).unwrap()).unwrap())
}

#[test]
fn stored_results_are_read_whole() {
    for sample in samples("json") {
        let ("run", _, stored) = read(&sample) else { continue };
        let place = sample.display().to_string();
        let results: Results = serde_json::from_value(stored.clone()).expect(&place);
        let again = serde_json::to_value(results).unwrap();
        assert_keeps(&place, &stored, Some(&again), Figures::Same);
    }
}

#[test]
#[ignore = "needs fse-lab to be built"]
fn the_same_command_gives_the_same_fields_and_without_our_sender_the_same_figures() {
    let tests = std::env::current_exe().unwrap();
    let lab = tests.parent().unwrap().with_file_name(format!("fse-lab{EXE_SUFFIX}"));
    for sample in samples("json") {
        let (command, input, stored) = read(&sample);
        let input = format!("inputs/{input}.toml");
        let mut lab = Command::new(&lab);
        lab.current_dir(FOLDER).args([command, &input, "--json"]);
        if command != "run" {
            lab.args(["--seeds", "1"]);
        }
        if command == "compare" {
            lab.args(["--only", stored["rows"][0]["contender"].as_str().unwrap()]);
        }
        let today = serde_json::from_str(&stdout(&mut lab)).unwrap();
        let scenario = read_to_string(format!("{FOLDER}/{input}")).unwrap();
        let figures =
            if scenario.contains(r#"sender = "none""#) { Figures::Near } else { Figures::Any };
        assert_keeps(&sample.display().to_string(), &stored, Some(&today), figures);
    }
}
