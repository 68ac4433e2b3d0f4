//! The figures describe what happened, and notes say what did not.

use std::process::Command;

use fse_lab::{Results, Scenario};
use serde_json::Value;

/// Standard output and standard error of a command that succeeds on this scenario.
fn lab(scenario: &str, command: &str, flags: &[&str]) -> (String, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("s.toml"), scenario).unwrap();
    let mut lab = Command::new(env!("CARGO_BIN_EXE_fse-lab"));
    let done = lab.current_dir(&folder).args([command, "s.toml"]).args(flags).output().unwrap();
    assert!(done.status.success(), "{done:?}");
    [done.stdout, done.stderr].map(|bytes| String::from_utf8(bytes).unwrap()).into()
}

fn rows(json: &str) -> Vec<Value> {
    serde_json::from_str::<Value>(json).unwrap()["rows"].as_array().unwrap().clone()
}

fn run(scenario: &str) -> Results {
    scenario.parse::<Scenario>().unwrap().run().unwrap()
}

#[test]
fn rows_are_about_the_bottleneck_wherever_it_is() {
    let two = |first| {
        format!(
            "duration = '20s'\ntrack = [{{}}, {{}}]\nlink = [{{ name = 'a', capacity = '{first}' }}, \
             {{ name = 'b', capacity = '1Mbit', delay = '20ms' }}]\n"
        )
    };
    let crowded = two("3Mbit") + "cross = { kind = 'udp', rate = '2.5Mbit', links = ['a'] }";
    let reverse = "duration = '20s'\ntrack = [{}, {}]\nconnection.direction = 'reverse'\n\
        link = { name = 'a', capacity = '9Mbit', reverse.capacity = '1Mbit' }";
    for (scenario, link, least) in
        [(&*two("100Mbit"), "b", 0.9), (&crowded, "a", 0.1), (reverse, "a (reverse)", 0.9)]
    {
        for (command, only) in [("compare", "nada"), ("ablate", "protection")] {
            let (json, _) = lab(scenario, command, &["--only", only, "--seeds", "1", "--json"]);
            let row = &rows(&json)[0];
            assert!(row["link"] == link && row["media_use"].as_f64() > Some(least), "{row}");
            assert!(row["queue_p95_ms"].as_f64() > Some(5.0) && row["jain"].is_number(), "{row}");
        }
    }
    // Stored results are of the first link.
    assert!(run(&two("100Mbit")).media_use < 0.02);
}

#[test]
fn a_slow_track_is_stalled_only_while_its_frames_are_missing() {
    for track in ["rate = '200kbit'", "source = 'even'"] {
        let stalled = |link| {
            let track = format!("track = {{ frame_rate = '2fps', {track} }}");
            let link = format!("link = {{ capacity = '2Mbit', delay = '20ms'{link} }}");
            run(&format!("duration = '20s'\n{link}\n{track}")).stalled_s.unwrap()
        };
        assert_eq!(stalled(""), 0.0, "{track}");
        let dark = stalled(", outage = ['10s', '13s']");
        assert!((2.5..5.0).contains(&dark), "{track}: {dark}");
    }
}

#[test]
fn a_flow_that_is_off_at_times_shows_its_rate_while_on() {
    let scenario = "duration = '20s'\nlink.capacity = '20Mbit'\n\
        cross = { kind = 'udp', rate = '600kbit', stop = '5s' }\n\
        track = [{ rate = '200kbit' }, { rate = '200kbit', stop = '8s' }, \
        { rate = '200kbit', stop = '10.01s' }, { rate = '200kbit', pause = ['11s', '16s'] }]";
    let Results { tracks, .. } = run(scenario);
    assert_eq!((tracks[0].kbps_while_on, tracks[1].kbps), (None, 0));
    let (table, _) = lab(scenario, "run", &[]);
    for track in &tracks[1..] {
        let kbps = track.kbps_while_on.unwrap();
        assert!(kbps.abs_diff(tracks[0].kbps) <= 4, "{track:?}");
        assert!(table.contains(&format!(" {kbps} while on ")), "{table}");
    }
    assert!(table.contains(" 600 while on "), "{table}");
}

#[test]
fn parts_of_a_scenario_that_have_no_effect_are_noted() {
    let scenario = |connections: &str| {
        format!(
            "duration = '1s'\nlink = [{{ capacity = '1Mbit' }}, {{ capacity = '1Mbit' }}]\n\
             track = [{{}}, {{ connection = 'connection 2' }}]\n{connections}"
        )
    };
    for (connections, count, note) in [
        ("connection = [{ group = 'up' }, { group = 'Up' }]", 0, ""),
        ("connection = [{ group = 'up' }, { group = 'upp' }]", 2, "in group \"upp\""),
        ("connection = [{}, {}, { name = 'spare' }]", 1, "\"spare\" sends nothing"),
        ("connection = [{}, { group = 'up' }, { group = 'up' }]", 2, "2\" is not coupled"),
        ("connection = [{ group = 'up', sender = 'none' }, {}]", 1, "1\" is not coupled"),
        ("connection = [{}, {}]\ngrouping = 'measured'", 1, "grouping has no effect"),
        ("connection = [{ links = 'link 1' }, { links = 'link 1' }]", 1, "link \"link 2\""),
    ] {
        let (json, said) = lab(&scenario(connections), "run", &["--json"]);
        assert!(said.matches("note: ").count() == count && said.contains(note), "{said}");
        assert_eq!(serde_json::from_str::<Results>(&json).unwrap().notes.len(), count);
    }
}

#[test]
fn a_rival_that_cannot_run_a_scenario_is_left_out_with_a_note() {
    for (track, left) in [("layers = ['100kbit', '400kbit']", 1), ("kind = 'data'", 2)] {
        let scenario =
            format!("duration = '2s'\nlink.capacity = '1Mbit'\ntrack = [{{}}, {{ {track} }}]");
        let flags = ["--only", "nada,goog_cc,none", "--seeds", "1", "--json", "--report", "r.html"];
        let (json, said) = lab(&scenario, "compare", &flags);
        assert!(rows(&json).len() == left && rows(&json)[0]["contender"] == "nada", "{json}");
        assert!(said.contains("s.toml: goog_cc is left out"), "{said}");
        let files = [("s.toml", scenario.as_bytes())];
        let error = super::lab(&files, &["compare", "s.toml", "--only", "goog_cc"]).unwrap_err();
        assert!(error.contains("none of the senders"), "{error}");
    }
}
