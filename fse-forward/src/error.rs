use crate::role::MAX_LAYERS;

/// Why a call was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The codec is not one that can be forwarded.
    #[error(
        "{0:?} is none of audio/opus, video/VP8, video/VP9, video/AV1, video/H264 and video/H265"
    )]
    Codec(String),
    /// A track has too few or too many encodings.
    #[error("video needs 1 to {MAX_LAYERS} encodings and audio one, not {0}")]
    Encodings(usize),
    /// A cap's frame rate is not above zero.
    #[error("a cap's frame rate must be above 0, not {0}")]
    FrameRate(f64),
    /// A header extension's value has the wrong length.
    #[error("{0:?} cannot have {1} bytes")]
    Extension(crate::Extension, usize),
    /// The subscriber's flow has ended, or its configuration is wrong.
    #[error(transparent)]
    Flow(#[from] fse_interceptor::Error),
}
