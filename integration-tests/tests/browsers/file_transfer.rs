//! The `file-transfer` example. It needs no browser.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::programs::{Process, example};

#[test]
fn the_whole_file_arrives() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, vec![7; 150_001]).unwrap();
    let mut run = Process::start(example("file-transfer").arg(file.path()).stdout(Stdio::piped()));
    // It prints a line a second, so this gives up after two minutes.
    let last = BufReader::new(run.0.stdout.as_mut().unwrap()).lines().take(120).last();
    assert_eq!(last.unwrap().unwrap(), "sent 150001 bytes, received 150001");
}
