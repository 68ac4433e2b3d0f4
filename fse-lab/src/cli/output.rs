//! The files that commands write. Each replaces only an earlier output of its own kind.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use same_file::Handle;
use tempfile::NamedTempFile;

/// A kind of output. Its files are known by their first bytes, which every release must keep.
#[derive(Clone, Copy)]
pub(super) struct Kind {
    name: &'static str,
    pub(super) start: &'static str,
}

pub(super) const REPORT: Kind = Kind {
    name: "report",
    start: "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
            <meta name=\"viewport\" content=\"width=device-width\"><title>",
};
pub(super) const SERIES: Kind = Kind { name: "time series", start: "\"time_s\",\"capacity_kbps:" };
pub(super) const RECORDING: Kind = Kind { name: "recording", start: "FSE-REC\n" };
pub(super) const SCENARIO: Kind = Kind {
    name: "scenario",
    start: "format = 1\ndescription = \"Made from a flight recording, by fse-lab replay.\"",
};

pub(super) struct Output {
    path: PathBuf,
    kind: Kind,
}

/// Where an output's bytes go.
enum Target {
    Stdout,
    /// A pipe or a device.
    Stream,
    /// A regular file, which may not exist yet, by its path without symbolic links.
    File(PathBuf),
}

/// Checks all the outputs that a command was given, so that it fails before a long run.
pub(super) fn outputs<const N: usize>(
    wanted: [(Option<PathBuf>, Kind); N],
    inputs: &[PathBuf],
) -> Result<[Option<Output>; N]> {
    let outputs = wanted.map(|(path, kind)| path.map(|path| Output { path, kind }));
    let mut taken = Vec::<PathBuf>::new();
    for output in outputs.iter().flatten() {
        let mut check = || {
            if let Some(input) = inputs.iter().find(|input| is_same_file(input, &output.path)) {
                bail!("it is the input {}", input.display());
            }
            if let Target::File(file) = output.target()? {
                let is_taken = |other: &PathBuf| *other == file || is_same_file(other, &file);
                ensure!(!taken.iter().any(is_taken), "another output goes to the same file");
                beside(&file)?;
                taken.push(file);
            }
            Ok(())
        };
        check().with_context(|| output.failure())?;
    }
    Ok(outputs)
}

impl Output {
    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// An earlier file stays whole until the new one is.
    pub(super) fn write(&self, mut content: impl Read) -> Result<()> {
        let mut write = || {
            match self.target()? {
                Target::Stdout => io::copy(&mut content, &mut io::stdout())?,
                Target::Stream => io::copy(&mut content, &mut File::create(&self.path)?)?,
                Target::File(file) => {
                    let mut new = beside(&file)?;
                    io::copy(&mut content, new.as_file_mut())?;
                    new.as_file().sync_all()?;
                    new.persist(file)?;
                    return Ok(());
                }
            };
            anyhow::Ok(())
        };
        write().with_context(|| self.failure())
    }

    fn failure(&self) -> String {
        format!("cannot write {}", self.path.display())
    }

    /// Fails if the path holds anything but an earlier output of this kind.
    fn target(&self) -> Result<Target> {
        match fs::metadata(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error.into()),
            Ok(found) if found.is_dir() => bail!("it is a folder"),
            Ok(found) if !found.is_file() => return Ok(Target::Stream),
            // Replacing the file behind standard output would lose what is printed.
            Ok(_) if Handle::stdout().ok() == Some(Handle::from_path(&self.path)?) => {
                return Ok(Target::Stdout);
            }
            Ok(_) => {
                // A rename would replace even a read-only file, so ask for the right to write.
                let file = File::options().read(true).write(true).open(&self.path)?;
                let (Kind { name, start }, mut found) = (self.kind, Vec::new());
                file.take(start.len() as u64).read_to_end(&mut found)?;
                ensure!(
                    found.is_empty() || found == start.as_bytes(),
                    "it exists, and is not a {name} from fse-lab: name another file, or delete it"
                );
            }
        }
        resolve(&self.path).map(Target::File)
    }
}

/// Only regular files are compared, since that opens them, and opening a pipe can block.
fn is_same_file(a: &Path, b: &Path) -> bool {
    a.is_file() && b.is_file() && same_file::is_same_file(a, b).unwrap_or(false)
}

/// As `canonicalize`, but the file, or the target of its link, need not exist.
fn resolve(path: &Path) -> Result<PathBuf> {
    let name = path.file_name().filter(|name| {
        // `Path` overlooks the slash in `folder/`.
        path.as_os_str().as_encoded_bytes().ends_with(name.as_encoded_bytes())
    });
    let folder = path.parent().and_then(|folder| Path::new(".").join(folder).canonicalize().ok());
    let (folder, name) = folder.zip(name).context("it must be a file in a folder that exists")?;
    match path.read_link() {
        Ok(target) => resolve(&folder.join(target)),
        Err(_) => Ok(folder.join(name)),
    }
}

/// A temporary file that can be renamed to `file`, with the permissions that it has or would get.
fn beside(file: &Path) -> io::Result<NamedTempFile> {
    let folder = file.parent().unwrap_or(file);
    let new = tempfile::Builder::new().make_in(folder, |path| File::create_new(path))?;
    if let Ok(old) = file.metadata() {
        new.as_file().set_permissions(old.permissions())?;
    }
    Ok(new)
}
