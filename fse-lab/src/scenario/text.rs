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
        Some(line) => Err(Error::file(
            path.display().to_string(),
            line + 1,
            format!("this line is not valid {}: save the file as UTF-8", encoding.name()),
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

/// Replaces no-break and other Unicode spaces with plain ones, except in strings and comments.
/// Text pasted from a web page has them, and TOML allows only spaces and tabs between its tokens.
pub(super) fn plain_spaces(toml: &str) -> String {
    let (mut plain, mut rest) = (String::with_capacity(toml.len()), toml);
    while let Some(first) = rest.chars().next() {
        let len = match first {
            '#' => rest.find('\n').unwrap_or(rest.len()),
            '"' | '\'' => string_len(rest.as_bytes()),
            _ => first.len_utf8(),
        };
        plain += if first.is_whitespace() && !first.is_ascii() { " " } else { &rest[..len] };
        rest = &rest[len..];
    }
    plain
}

/// The length of the TOML string at the start of `text`, with its quotes.
fn string_len(text: &[u8]) -> usize {
    let quote = text[0];
    let delimiter = if text.starts_with(&[quote; 3]) { 3 } else { 1 };
    let mut at = delimiter;
    while at < text.len() {
        let quotes = text[at..].iter().take_while(|&&byte| byte == quote).count();
        if quotes >= delimiter {
            // A multi-line string may have quotes of its own just before the closing three.
            return at + quotes;
        }
        at += if quote == b'"' && text[at] == b'\\' { 2 } else { 1 };
    }
    text.len()
}
