//! Reads YUV4MPEG2: a line of fields, and then each frame's line and its three planes.

use std::io::{BufRead, ErrorKind, Read};

use anyhow::{Context, Result, bail, ensure};
use fse_interceptor::VideoFormat;

const MAX_LINE: u64 = 1024;
/// The names of 4:2:0 with 8 bits, which differ only in where the colour samples lie.
const I420: [&str; 4] = ["420", "420jpeg", "420mpeg2", "420paldv"];

pub(crate) struct Y4m<R> {
    reader: R,
    /// With even sides, as encoders want. An odd last row or column is cut off.
    pub(crate) format: VideoFormat,
    stored: (usize, usize),
}

fn read_line(reader: &mut impl BufRead) -> Result<String> {
    let mut line = Vec::new();
    reader.take(MAX_LINE).read_until(b'\n', &mut line)?;
    Ok(String::from_utf8_lossy(&line).into_owned())
}

impl<R: BufRead> Y4m<R> {
    pub(crate) fn new(mut reader: R) -> Result<Self> {
        let header = read_line(&mut reader)?;
        ensure!(!header.is_empty(), "it is empty");
        let Some(fields) = header.strip_prefix("YUV4MPEG2 ") else {
            bail!(
                "it is not Y4M; convert it by `ffmpeg -i FILE -pix_fmt yuv420p -f yuv4mpegpipe -`"
            );
        };
        let field = |name| fields.split_whitespace().find_map(|it| it.strip_prefix(name));
        let colours = field('C').unwrap_or(I420[0]);
        ensure!(
            I420.contains(&colours),
            "its colour format is C{}, and only 4:2:0 with 8 bits can be encoded; give ffmpeg `-pix_fmt yuv420p`",
            colours.escape_debug()
        );
        let number = |text: Option<&str>, name| {
            let text = text.with_context(|| format!("its header has no {name}"))?;
            text.parse::<u32>().with_context(|| format!("its {name} is {text:?}"))
        };
        let (width, height) = (number(field('W'), "width")?, number(field('H'), "height")?);
        let (frames, seconds) = field('F').and_then(|it| it.split_once(':')).unzip();
        let rate =
            f64::from(number(frames, "frame rate")?) / f64::from(number(seconds, "frame rate")?);
        let format = VideoFormat::new(width & !1, height & !1, rate)?;
        Ok(Self { reader, format, stored: (width as usize, height as usize) })
    }

    /// The next frame's planes, one after the other. A frame that is cut short is the end.
    pub(crate) fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let line = read_line(&mut self.reader)?;
        if "FRAME".starts_with(&line) {
            return Ok(None);
        }
        ensure!(line.starts_with("FRAME"), "a frame is not of the size that the header gives");
        let ((width, height), mut planes) = (self.stored, Vec::new());
        for shrink in [1, 2, 2] {
            let mut plane = vec![0; width.div_ceil(shrink) * height.div_ceil(shrink)];
            match self.reader.read_exact(&mut plane) {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
                read => read?,
            }
            for row in plane.chunks(width.div_ceil(shrink)).take(height / 2 * 2 / shrink) {
                planes.extend_from_slice(&row[..width / 2 * 2 / shrink]);
            }
        }
        Ok(Some(planes))
    }
}
