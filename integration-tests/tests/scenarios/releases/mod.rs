//! What each release wrote still opens whole, and keeps its meaning.
//!
//! `scripts/check-compat.py` runs the ignored tests.

mod recordings;
mod results;
mod scenarios;

use std::path::PathBuf;
use std::process::Command;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/releases");

/// The commit of each release.
fn releases() -> impl Iterator<Item = &'static str> {
    include_str!("../../../releases/list.txt").split_whitespace()
}

/// The stored files of this kind, of all releases.
fn samples(extension: &str) -> Vec<PathBuf> {
    let paths: Vec<_> = releases()
        .flat_map(|release| std::fs::read_dir(format!("{FOLDER}/{release}")).unwrap())
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|it| it == extension))
        .collect();
    assert!(!paths.is_empty(), "no .{extension} file is stored");
    paths
}

#[track_caller]
fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
