//! What the two lines of webrtc-rs have in common, as far as an SFU goes.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use fse_forward::{Codec, DEPENDENCY_DESCRIPTOR_URI, Extension, Negotiated, Packet};
use tokio::sync::mpsc;

use super::section::Section;
use crate::Error;

/// How often timers are looked at.
pub(super) const TICK: Duration = Duration::from_millis(100);

/// A codec as it is registered.
#[derive(Clone, Debug)]
pub(super) struct Format {
    pub(super) mime_type: &'static str,
    pub(super) clock_rate: u32,
    pub(super) channels: u16,
    pub(super) parameters: String,
    pub(super) payload_type: u8,
}

impl Format {
    pub(super) fn of(codec: Codec) -> Self {
        let parameters = match codec {
            Codec::Opus => "minptime=10;useinbandfec=1",
            Codec::H264 => "level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f",
            Codec::Vp9 => "profile-id=0",
            Codec::Av1 => "profile=0",
            _ => "",
        };
        let place = Codec::ALL.iter().take_while(|&&it| it != codec).count() as u8;
        Self {
            mime_type: codec.mime_type(),
            clock_rate: codec.clock_rate(),
            channels: if codec.is_audio() { 2 } else { 0 },
            parameters: parameters.to_owned(),
            payload_type: 96 + 2 * place,
        }
    }

    /// Every codec, with RED for audio and perhaps RTX for video.
    pub(super) fn all(rtx: bool) -> impl Iterator<Item = Self> {
        Codec::ALL.iter().flat_map(move |&codec| {
            let own = Self::of(codec);
            let number = own.payload_type;
            let (mime_type, parameters) = match codec.is_audio() {
                true => ("audio/red", format!("{number}/{number}")),
                false => ("video/rtx", format!("apt={number}")),
            };
            let repair = Self { mime_type, parameters, payload_type: number + 1, ..own };
            [own].into_iter().chain((rtx || codec.is_audio()).then_some(repair))
        })
    }

    pub(super) fn is_audio(&self) -> bool {
        self.channels > 0
    }
}

/// The header extensions to register, each with whether it is for audio.
pub(super) fn extensions() -> impl Iterator<Item = (&'static str, bool)> {
    let audio = [Extension::AudioLevel, Extension::AbsoluteCaptureTime].map(|it| (it.uri(), true));
    let video = Extension::ALL.iter().filter(|&&it| it != Extension::AudioLevel).map(|it| it.uri());
    let names = [
        "urn:ietf:params:rtp-hdrext:sdes:mid",
        "urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id",
        "urn:ietf:params:rtp-hdrext:sdes:repaired-rtp-stream-id",
    ];
    video.chain(names).chain([DEPENDENCY_DESCRIPTOR_URI]).map(|uri| (uri, false)).chain(audio)
}

/// What has come from a publisher, in one section of its offer and on one of its encodings.
pub(super) struct Event {
    pub(super) section: usize,
    pub(super) encoding: usize,
    pub(super) ssrc: u32,
    pub(super) what: What,
}

pub(super) enum What {
    /// With its payload type.
    Packet(u8, Packet),
    /// A sender report's NTP time and RTP timestamp.
    Report(u64, u32),
}

/// An outgoing track.
#[async_trait]
pub(super) trait Sink: Send + Sync {
    fn ssrc(&self) -> u32;
    async fn write(
        &self,
        packet: Packet,
        payload_type: u8,
        viewer: Negotiated,
    ) -> Result<(), Error>;
}

/// A PeerConnection, which closes when it is dropped.
#[async_trait]
pub(super) trait Line: Send + Sync {
    /// Also makes the outgoing `tracks`, each of a MediaStream and with its first codec.
    async fn answer(
        &self,
        offer: String,
        tracks: &[(String, Codec)],
    ) -> Result<(String, Vec<Box<dyn Sink>>), Error>;
    /// Passes on what the peer sends, for as long as it is polled.
    async fn receive(&self, sections: Arc<[Section]>, events: mpsc::Sender<Event>);
    async fn request_key_frame(&self, ssrc: u32);
    /// Waits for up to 20 s, and returns whether media can flow.
    async fn connected(&self) -> bool;
    async fn ended(&self);
}
