//! What a packet's form on the wire depends on.

/// The header extension that tells the layers and key frames of any codec, even if the payload is
/// encrypted. H.264 and AV1 are forwarded without their temporal and spatial layers told apart,
/// unless it is negotiated with the publisher. Negotiate it with viewers too: Chromium needs it for
/// AV1's spatial layers, and for encrypted payloads.
pub const DEPENDENCY_DESCRIPTOR_URI: &str =
    "https://aomediacodec.github.io/av1-rtp-spec/#dependency-descriptor-rtp-header-extension";

/// A header extension that passes from a publisher to its viewers as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Extension {
    /// How loud an audio packet is (RFC 6464). The [`ActiveSpeaker`](crate::ActiveSpeaker) is found by it.
    AudioLevel,
    /// How the camera is turned (3GPP TS 26.114).
    VideoOrientation,
    /// The least and most that a receiver should buffer.
    PlayoutDelay,
    /// When a frame was captured, by the clock of the machine that did so.
    AbsoluteCaptureTime,
}

impl Extension {
    /// Every one.
    pub const ALL: &[Self] =
        &[Self::AudioLevel, Self::VideoOrientation, Self::PlayoutDelay, Self::AbsoluteCaptureTime];

    /// Its name in SDP.
    pub fn uri(self) -> &'static str {
        match self {
            Self::AudioLevel => "urn:ietf:params:rtp-hdrext:ssrc-audio-level",
            Self::VideoOrientation => "urn:3gpp:video-orientation",
            Self::PlayoutDelay => "http://www.webrtc.org/experiments/rtp-hdrext/playout-delay",
            Self::AbsoluteCaptureTime => {
                "http://www.webrtc.org/experiments/rtp-hdrext/abs-capture-time"
            }
        }
    }

    pub(crate) fn lengths(self) -> &'static [usize] {
        match self {
            Self::AudioLevel | Self::VideoOrientation => &[1],
            Self::PlayoutDelay => &[3],
            Self::AbsoluteCaptureTime => &[8, 16],
        }
    }
}

/// The numbers that one peer has agreed on for one track: the ids of its header extensions, and
/// RED's payload type. What it lacks is left out of that peer's packets.
///
/// An `Option<u8>` converts into one that has only the dependency descriptor's id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Negotiated {
    pub(crate) descriptor: Option<u8>,
    pub(crate) ids: [Option<u8>; Extension::ALL.len()],
    pub(crate) red: Option<u8>,
}

impl Negotiated {
    /// Nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes an `a=extmap` line's URI and id. One that is not forwarded is ignored.
    pub fn extension(mut self, uri: &str, id: u8) -> Self {
        let id = Some(id).filter(|&id| id > 0);
        match Extension::ALL.iter().find(|it| it.uri() == uri) {
            Some(&extension) => self.ids[extension as usize] = id,
            None if uri == DEPENDENCY_DESCRIPTOR_URI => self.descriptor = id,
            None => {}
        }
        self
    }

    /// The payload type of `audio/red`.
    pub fn red(self, payload_type: u8) -> Self {
        Self { red: Some(payload_type), ..self }
    }

    /// Whether it has the [dependency descriptor](DEPENDENCY_DESCRIPTOR_URI).
    pub fn has_descriptor(&self) -> bool {
        self.descriptor.is_some()
    }
}

impl From<Option<u8>> for Negotiated {
    fn from(descriptor_id: Option<u8>) -> Self {
        Self::new().extension(DEPENDENCY_DESCRIPTOR_URI, descriptor_id.unwrap_or(0))
    }
}
