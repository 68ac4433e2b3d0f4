//! Reads a text file however it was saved.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::UTF_8;

use crate::Error;

/// The text, with every line ending in a line feed. `limit` is in megabytes.
pub(super) fn read(path: &Path, limit: u64) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let what = || Error::io(format!("reading {}", path.display()));
    File::open(path)
        .map_err(what())?
        .take(limit * 1_000_000 + 1)
        .read_to_end(&mut bytes)
        .map_err(what())?;
    if bytes.len() as u64 > limit * 1_000_000 {
        return Err(Error::Invalid(format!(
            "{} is larger than the limit of {limit} MB",
            path.display()
        )));
    }
    let (text, encoding, damaged) = UTF_8.decode(&bytes);
    let text = normalise(&text);
    // UTF-16 without a byte-order mark can be valid UTF-8, but is full of zeros.
    let is_bad = |c| c == '\0' || (damaged && c == char::REPLACEMENT_CHARACTER);
    match text.lines().position(|line| line.contains(is_bad)) {
        Some(line) => Err(Error::file(
            path.display().to_string(),
            line + 1,
            format!("this line is not valid {} text: save the file as UTF-8", encoding.name()),
        )),
        None => Ok(text),
    }
}

pub(super) fn normalise(text: &str) -> String {
    text.trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}
