//! Scenarios from files, built-in names and text.

use std::path::Path;
use std::str::FromStr;

use super::{Scenario, builtin, parse, text};
use crate::Error;

pub(crate) const MAX_MEGABYTES: u64 = 1;

impl Scenario {
    /// Reads a file. Paths in it are relative to its folder.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        parse::parse(
            &path.display().to_string(),
            &text::read(path, MAX_MEGABYTES)?,
            path.parent().unwrap_or(path),
        )
    }

    /// A built-in scenario, as `fse-lab list` names them.
    pub fn built_in(name: &str) -> Result<Self, Error> {
        parse::parse(&name.to_lowercase(), &builtin::text(name)?, Path::new(""))
    }
}

/// Reads TOML text. Paths in it are relative to the current folder.
impl FromStr for Scenario {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse::parse("scenario", &text::normalise(text), Path::new(""))
    }
}
