//! Reads an IVF file: a header of 32 bytes, and one of 12 bytes before each frame.
//!
//! The stack's own reader cannot tell a file's end from a cut, and trusts each frame's length.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, Bytes};
use tokio::fs::File;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};

const MAX_FRAME_LEN: usize = 16 << 20;

pub(crate) struct Film {
    file: BufReader<File>,
    /// The seconds in one step of the timestamps, and the first frame's timestamp.
    step: f64,
    first: Option<i64>,
}

impl Film {
    pub(crate) async fn open(path: &Path) -> Result<Self> {
        let (mut file, mut header) = (BufReader::new(File::open(path).await?), [0; 32]);
        let is_ivf = file.read_exact(&mut header).await.is_ok() && header.starts_with(b"DKIF");
        ensure!(is_ivf, "it is not an IVF file");
        let codec = header[8..12].escape_ascii();
        ensure!(header[8..12] == *b"VP80", "its codec is {codec}, and only VP80 can be played");
        let mut time_base = &header[16..];
        let (steps, seconds) = (time_base.get_u32_le(), time_base.get_u32_le());
        ensure!(steps > 0 && seconds > 0, "its time base is {seconds}/{steps}");
        Ok(Self { file, step: f64::from(seconds) / f64::from(steps), first: None })
    }

    /// Reads a whole file, and returns how many frames it has.
    pub(crate) async fn check(path: &Path) -> Result<u64> {
        let (mut film, mut frames) = (Self::open(path).await?, 0);
        while film.next().await.with_context(|| format!("frame {}", frames + 1))?.is_some() {
            frames += 1;
        }
        ensure!(frames > 0, "it has no frames");
        Ok(frames)
    }

    /// The next frame, and its time from the first.
    pub(crate) async fn next(&mut self) -> Result<Option<(Duration, Bytes)>> {
        if self.file.fill_buf().await?.is_empty() {
            return Ok(None);
        }
        let cut = "the file is cut short";
        let len = self.file.read_u32_le().await.context(cut)? as usize;
        let timestamp = self.file.read_i64_le().await.context(cut)?;
        ensure!(len <= MAX_FRAME_LEN, "a length of {len} bytes is more than a frame can have");
        let mut frame = vec![0; len];
        self.file.read_exact(&mut frame).await.context(cut)?;
        let steps = timestamp.saturating_sub(*self.first.get_or_insert(timestamp));
        let time = Duration::try_from_secs_f64(steps as f64 * self.step);
        Ok(Some((time.context("its timestamp is out of range")?, frame.into())))
    }
}
