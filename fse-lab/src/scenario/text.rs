//! Reads a text file however it was saved.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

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
    // These files start with ASCII, so a zero byte there shows UTF-16 without a mark.
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = normalise(&text);
    match text.lines().position(|line| damaged && line.contains(char::REPLACEMENT_CHARACTER)) {
        Some(line) => Err(Error::File {
            file: path.display().to_string(),
            line: line + 1,
            message: format!("this line is not valid {}: save the file as UTF-8", encoding.name()),
        }),
        None => Ok(text),
    }
}

pub(super) fn normalise(text: &str) -> String {
    text.trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}
