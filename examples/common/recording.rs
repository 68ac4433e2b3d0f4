//! `--record`: a folder with a flight recording of each session.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, ensure};
use fse_interceptor::Control;
use tempfile::TempPath;

/// The most bytes of recordings in a folder, with those of earlier runs.
const MAX_SIZE: u64 = 1_000_000_000;
/// A smaller file counts as this many bytes, which bounds the number of files too.
const MIN_FILE_SIZE: u64 = 100_000;
const FULL: &str = "the folder has reached its limit of 1 GB of recordings";

type Writer = JoinHandle<io::Result<()>>;

#[derive(Clone)]
pub(crate) struct Folder {
    path: PathBuf,
    /// The bytes of its recordings: measured as each one starts, and counted as they are written.
    size: Arc<AtomicU64>,
}

impl Folder {
    pub(crate) fn open(path: &str) -> Result<Self> {
        tempfile::tempfile_in(path)
            .map_err(|error| anyhow::anyhow!("no file can be written in it: {}", error.kind()))?;
        Ok(Self { path: path.into(), size: Arc::default() })
    }

    /// Starts to record a connection. If that fails, it warns, and the call goes on unrecorded.
    pub(crate) fn record(&self, control: &Control) -> Recording {
        let started = self.start(control).with_context(|| self.path.display().to_string());
        Recording(started.inspect_err(|error| eprintln!("a call is not recorded: {error:#}")).ok())
    }

    fn start(&self, control: &Control) -> Result<(TempPath, Writer)> {
        let files = self.path.read_dir()?.flatten();
        let recordings = files.filter(|file| file.path().extension().is_some_and(|it| it == "fse"));
        let size =
            recordings.flat_map(|file| file.metadata()).map(|it| it.len().max(MIN_FILE_SIZE));
        let size = size.fold(0, u64::saturating_add);
        self.size.store(size, Relaxed);
        ensure!(size < MAX_SIZE, FULL);
        // Only its owner can read a temporary file.
        let name = format!("{}.fse", UNIX_EPOCH.elapsed()?.as_micros());
        let file = tempfile::Builder::new().prefix(&name).rand_bytes(0).tempfile_in(&self.path)?;
        let (file, path) = file.into_parts();
        Ok((path, control.record_to(Bounded { file, folder_size: self.size.clone() })?))
    }
}

/// A recording starts with its connection, before the offer can be judged. Dropping this deletes it.
#[derive(Default)]
#[must_use]
pub struct Recording(Option<(TempPath, Writer)>);

impl Recording {
    /// Keeps the file, since the connection has become a session. Returns the thread that writes
    /// it, which ends after the connection has closed.
    pub fn keep(self) -> Option<Writer> {
        let (mut path, writer) = self.0?;
        path.disable_cleanup(true);
        Some(writer)
    }
}

/// Fails once the folder is full. The recorder then warns and stops, and the file opens up to there.
struct Bounded {
    file: File,
    folder_size: Arc<AtomicU64>,
}

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = bytes.len() as u64;
        match self.folder_size.fetch_add(len, Relaxed).saturating_add(len) {
            ..=MAX_SIZE => self.file.write(bytes),
            _ => Err(io::Error::other(FULL)),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
