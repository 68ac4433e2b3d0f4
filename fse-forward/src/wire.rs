//! Conversions from and to the stacks' RTP packets, which have the same shape on both lines.

use bytes::Bytes;

use crate::{Extension, Negotiated, Packet, red};

/// The limits of RFC 8285's one-byte form, and of its two-byte form.
const SHORT_FORM: (u8, usize) = (14, 16);
const MAX_LEN: usize = 255;

impl Packet {
    /// Fills in what the header's extensions and a RED payload hold.
    fn read<'a>(
        mut self,
        payload_type: u8,
        find: impl Fn(u8) -> Option<&'a Bytes>,
        peer: Negotiated,
    ) -> Self {
        self.dependency_descriptor = peer.descriptor.and_then(&find).cloned();
        for (&extension, id) in Extension::ALL.iter().zip(peer.ids) {
            // A value of the wrong length stays behind.
            let _ = id.and_then(&find).map(|value| self.set_extension(extension, value));
        }
        if peer.red == Some(payload_type) {
            (self.redundancy, self.payload) = red::unwrap(&self.payload).unwrap_or_default();
        }
        self
    }

    /// The payload type, the header extensions and the payload.
    fn write(mut self, payload_type: u8, peer: Negotiated) -> (u8, Vec<(u8, Bytes)>, Bytes) {
        let value =
            |(&it, id): (_, Option<u8>)| Some((id?, Bytes::copy_from_slice(self.extension(it)?)));
        let mut extensions: Vec<_> =
            Extension::ALL.iter().zip(peer.ids).filter_map(value).collect();
        let descriptor = self.dependency_descriptor.take_if(|it| (1..=MAX_LEN).contains(&it.len()));
        let descriptor = peer.descriptor.zip(descriptor);
        let payload = self.untouched.filter(|_| descriptor.is_some()).unwrap_or(self.payload);
        extensions.extend(descriptor);
        match peer.red.filter(|_| !self.redundancy.is_empty()) {
            Some(red) => (red, extensions, red::wrap(payload_type, &self.redundancy, &payload)),
            None => (payload_type, extensions, payload),
        }
    }
}

macro_rules! conversions {
    ($line:literal, $from:ident, $into:ident, $($rtp:ident)::+) => {
        impl Packet {
            #[doc = concat!("Takes a publisher's packet of webrtc ", $line, ", given what was [`Negotiated`] with it.")]
            ///
            /// RED is unwrapped. Header extensions that are not [forwarded](Extension) stay behind.
            pub fn $from(packet: $($rtp)::+::packet::Packet, publisher: impl Into<Negotiated>) -> Self {
                let (header, payload) = (&packet.header, packet.payload);
                let find = |id| header.extensions.iter().find(|it| it.id == id).map(|it| &it.payload);
                Self::new(header.sequence_number, header.timestamp, header.marker, payload)
                    .read(header.payload_type, find, publisher.into())
            }

            #[doc = concat!("The packet to write to an outgoing track of webrtc ", $line, ", given what was [`Negotiated`] with its viewer.")]
            ///
            /// `payload_type` is the codec's. A packet with redundancy gets RED's instead.
            pub fn $into(self, ssrc: u32, payload_type: u8, viewer: impl Into<Negotiated>) -> $($rtp)::+::packet::Packet {
                use $($rtp)::+::header::{self, Header};

                let Self { sequence_number, timestamp, marker, .. } = self;
                let (payload_type, extensions, payload) = self.write(payload_type, viewer.into());
                let mut header = Header { version: 2, ssrc, payload_type, sequence_number, timestamp, marker, ..Header::default() };
                if !extensions.is_empty() {
                    // The stack's `set_extension` miscounts the padding, and never widens for an id.
                    let is_short = extensions.iter().all(|(id, value)| *id <= SHORT_FORM.0 && value.len() <= SHORT_FORM.1);
                    header.extension = true;
                    header.extension_profile = if is_short { header::EXTENSION_PROFILE_ONE_BYTE } else { header::EXTENSION_PROFILE_TWO_BYTE };
                    header.extensions = extensions.into_iter().map(|(id, payload)| header::Extension { id, payload }).collect();
                    header.extensions_padding = header.get_extension_payload_len().wrapping_neg() % 4;
                }
                $($rtp)::+::packet::Packet { header, payload }
            }
        }
    };
}

#[cfg(feature = "webrtc-021")]
conversions!("0.21", from_rtp, into_rtp, rtc::rtp);
#[cfg(feature = "webrtc-017")]
conversions!("0.17", from_rtp_017, into_rtp_017, rtp_017);
