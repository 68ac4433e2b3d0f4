//! The little that an SFU must know of each payload format.
//!
//! The stack's depacketizers do not say where the picture ids are, refuse short packets that are
//! valid, and know no dependency descriptor. So these read the headers themselves.

mod bits;
mod dependency;
mod h264;
mod h265;
mod nal;
mod reader;
mod vp8;
mod vp9;

use std::str::FromStr;

use crate::Error;
pub(crate) use dependency::{Described, Reading, Renumbering};
pub(crate) use reader::Reader;

/// A codec that can be forwarded. It parses from its MIME type, in any letter case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Codec {
    /// `audio/opus`
    Opus,
    /// `video/VP8`
    Vp8,
    /// `video/VP9`
    Vp9,
    /// `video/AV1`
    Av1,
    /// `video/H264`, in packetization mode 0 or 1
    H264,
    /// `video/H265`, without decoding order numbers: `sprop-max-don-diff` is 0
    H265,
}

impl Codec {
    /// Every codec.
    pub const ALL: &[Self] = &[Self::Opus, Self::Vp8, Self::Vp9, Self::Av1, Self::H264, Self::H265];

    /// Its MIME type, such as `video/VP8`.
    pub fn mime_type(self) -> &'static str {
        match self {
            Self::Opus => "audio/opus",
            Self::Vp8 => "video/VP8",
            Self::Vp9 => "video/VP9",
            Self::Av1 => "video/AV1",
            Self::H264 => "video/H264",
            Self::H265 => "video/H265",
        }
    }

    /// Whether it carries audio, which has no layers and no key frames.
    pub fn is_audio(self) -> bool {
        self == Self::Opus
    }

    /// The ticks of its RTP timestamps in a second.
    pub fn clock_rate(self) -> u32 {
        if self.is_audio() { 48_000 } else { 90_000 }
    }
}

impl FromStr for Codec {
    type Err = Error;

    fn from_str(mime_type: &str) -> Result<Self, Error> {
        let found = Self::ALL.iter().find(|it| it.mime_type().eq_ignore_ascii_case(mime_type));
        found.copied().ok_or_else(|| Error::Codec(mime_type.to_owned()))
    }
}
