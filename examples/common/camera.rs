//! Pictures in real time, from Y4M or a generated scene.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fse_interceptor::VideoFormat;
use tokio::sync::{oneshot, watch};

use crate::pattern::{self, Pattern};
use crate::y4m::Y4m;

/// A pipe is read no faster than its frame rate, in case a file is being converted into it. A live
/// writer must never wait for that, so its frames may be this early and its clock this fast.
const PIPE_SLACK: Duration = Duration::from_millis(250);
const PIPE_SPEED: f64 = 1.001;

pub struct Picture {
    pub captured: Instant,
    /// I420: the luma, and then the two colour planes at half its width and height.
    pub planes: Vec<u8>,
}

/// Each clone gets the newest picture. One that falls behind misses some.
#[derive(Clone)]
pub struct Camera {
    pub format: VideoFormat,
    pictures: watch::Receiver<Option<Arc<Picture>>>,
}

impl Camera {
    /// A scene whose colours depend on `number`.
    pub fn pattern(number: usize) -> Result<Self> {
        let format = VideoFormat::new(pattern::WIDTH as u32, pattern::HEIGHT as u32, 30.0)?;
        let (pattern, start) = (Pattern::new(number), Instant::now());
        Ok(Self::start(format, false, move || Ok(Some(pattern.draw(start.elapsed())))).0)
    }

    /// Loops a Y4M file, or reads a pipe or `-` to its end. The future tells of that end.
    pub fn open(path: &Path) -> Result<(Self, impl Future<Output = Result<()>> + use<>)> {
        let is_file = path != "-" && path.is_file();
        let (path, name) = (path.to_owned(), format!("--video {}", path.display()));
        let open = move || {
            let reader: Box<dyn BufRead + Send> = match path == Path::new("-") {
                true => Box::new(BufReader::new(std::io::stdin())),
                false => Box::new(BufReader::new(File::open(&path)?)),
            };
            let mut film = Y4m::new(reader)?;
            anyhow::Ok((Some(film.next()?.context("it has no whole frame")?), film))
        };
        let (mut first, mut film) = open().context(name.clone())?;
        let format = film.format;
        let (camera, ended) = Self::start(format, !is_file, move || {
            let next = if first.is_some() { first.take() } else { film.next()? };
            if next.is_some() || !is_file {
                return Ok(next);
            }
            (first, film) = open()?;
            anyhow::ensure!(film.format == format, "its format has changed to {}", film.format);
            Ok(first.take())
        });
        Ok((camera, async { ended.await?.context(name) }))
    }

    /// Calls `next` on a thread of its own, for as long as a camera is left.
    fn start(
        format: VideoFormat,
        is_pipe: bool,
        mut next: impl FnMut() -> Result<Option<Vec<u8>>> + Send + 'static,
    ) -> (Self, oneshot::Receiver<Result<()>>) {
        let ((sender, pictures), (end, ended)) = (watch::channel(None), oneshot::channel());
        let (slack, speed) =
            if is_pipe { (PIPE_SLACK, PIPE_SPEED) } else { (format.interval() / 2, 1.0) };
        let mut run = move || {
            let mut due = Instant::now() - slack;
            while let Some(planes) = next()?.filter(|_| !sender.is_closed()) {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let captured = Instant::now();
                due = due.max(captured - slack) + format.interval().div_f64(speed);
                sender.send_replace(Some(Arc::new(Picture { captured, planes })));
            }
            Ok(())
        };
        std::thread::spawn(move || end.send(run()));
        (Self { format, pictures }, ended)
    }

    /// Waits for a picture that this clone has not had. `None` once the video has ended.
    pub async fn next(&mut self) -> Option<Arc<Picture>> {
        self.pictures.changed().await.ok()?;
        self.pictures.borrow_and_update().clone()
    }
}
