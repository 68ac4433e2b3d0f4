//! Where each track's pictures come from, and whether its viewers share an encoder.

use std::path::PathBuf;
use std::pin::Pin;
use std::time::Duration;

use anyhow::{Result, ensure};
use examples::{Audience, Camera, TrackSpec};
use fse_interceptor::{EncoderAdapter, FlowConfig};

use crate::{encoder, h264};

#[derive(clap::Args)]
pub(crate) struct VideoFlags {
    /// Film this Y4M in place of the generated scene: a file, which loops, or a named pipe or -
    #[arg(long, value_name = "FILE")]
    video: Option<PathBuf>,
    /// How late a frame may be, such as 50ms. With 100ms or less, the viewer buffers nothing
    #[arg(long, value_name = "TIME", value_parser = deadline)]
    deadline: Option<Duration>,
    /// Give all viewers of a track the same encoder
    #[arg(long, conflicts_with = "whip")]
    shared_encoder: bool,
}

fn deadline(text: &str) -> Result<Duration> {
    let deadline = fse_net::unstable::time(text).map_err(anyhow::Error::msg)?;
    ensure!((10..=5000).contains(&deadline.as_millis()), "it must be between 10ms and 5s");
    Ok(deadline)
}

/// Resolves once the video from `--video` has ended.
pub(crate) type Ended = Pin<Box<dyn Future<Output = Result<()>>>>;

pub(crate) struct Video {
    film: Option<Camera>,
    deadline: Option<Duration>,
    /// One for each track, if its viewers share an encoder.
    shared: Vec<Audience>,
}

impl Video {
    pub(crate) fn start(flags: VideoFlags, tracks: usize) -> Result<(Self, Ended)> {
        let (film, ended) = flags.video.as_deref().map(Camera::open).transpose()?.unzip();
        film.iter().try_for_each(|film| h264::check(film.format))?;
        let mut video = Self { film, deadline: flags.deadline, shared: Vec::new() };
        if flags.shared_encoder {
            video.shared = (0..tracks).map(|track| video.audience(track)).collect::<Result<_>>()?;
        }
        Ok(match ended {
            Some(ended) => (video, Box::pin(ended)),
            None => (video, Box::pin(std::future::pending())),
        })
    }

    pub(crate) fn camera(&self, track: usize) -> Result<Camera> {
        self.film.clone().map_or_else(|| Camera::pattern(track), Ok)
    }

    /// The audience of the track's shared encoder, or else of a new one.
    pub(crate) fn audience(&self, track: usize) -> Result<Audience> {
        if let Some(shared) = self.shared.get(track) {
            return Ok(shared.clone());
        }
        let camera = self.camera(track)?;
        let adapter = EncoderAdapter::new(camera.format);
        Ok(encoder::start(camera, adapter))
    }

    pub(crate) fn config(&self, track: &TrackSpec) -> FlowConfig {
        self.deadline.into_iter().fold(track.config(), FlowConfig::deadline)
    }
}
