use bytes::Bytes;

/// The header extension that tells the layers of any codec. H.264 and AV1 are forwarded without
/// their temporal and spatial layers told apart, unless it is negotiated with the publisher.
/// Negotiate it with viewers too: Chromium needs it to decode AV1's spatial layers.
pub const DEPENDENCY_DESCRIPTOR_URI: &str =
    "https://aomediacodec.github.io/av1-rtp-spec/#dependency-descriptor-rtp-header-extension";

/// The fields of an RTP packet that do not depend on the negotiation.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Packet {
    /// The RTP sequence number.
    pub sequence_number: u16,
    /// The frame's capture time.
    pub timestamp: u32,
    /// Set on a frame's last packet.
    pub marker: bool,
    /// Empty for padding.
    pub payload: Bytes,
    /// The contents of the [dependency descriptor](DEPENDENCY_DESCRIPTOR_URI). Subscribers get it
    /// only for AV1.
    pub dependency_descriptor: Option<Bytes>,
}

impl Packet {
    /// A packet from your own encoder, or one to forward.
    pub fn new(sequence_number: u16, timestamp: u32, marker: bool, payload: Bytes) -> Self {
        Self { sequence_number, timestamp, marker, payload, dependency_descriptor: None }
    }

    /// Takes a publisher's packet. `descriptor_id` is the id that was negotiated for the
    /// [dependency descriptor](DEPENDENCY_DESCRIPTOR_URI). Other header extensions stay behind,
    /// since their ids were agreed with the publisher.
    #[cfg(feature = "webrtc-021")]
    pub fn from_rtp(packet: rtc::rtp::Packet, descriptor_id: Option<u8>) -> Self {
        let rtc::rtp::Packet { header, payload } = packet;
        Self {
            dependency_descriptor: descriptor_id.and_then(|id| header.get_extension(id)),
            ..Self::new(header.sequence_number, header.timestamp, header.marker, payload)
        }
    }

    /// The packet to write to an outgoing track. `descriptor_id` is the viewer's id for the
    /// [dependency descriptor](DEPENDENCY_DESCRIPTOR_URI).
    #[cfg(feature = "webrtc-021")]
    pub fn into_rtp(
        self,
        ssrc: u32,
        payload_type: u8,
        descriptor_id: Option<u8>,
    ) -> rtc::rtp::Packet {
        use rtc::rtp::header::{EXTENSION_PROFILE_ONE_BYTE, EXTENSION_PROFILE_TWO_BYTE, Extension};

        let Self { sequence_number, timestamp, marker, payload, dependency_descriptor } = self;
        let mut header = rtc::rtp::Header {
            version: 2,
            ssrc,
            payload_type,
            sequence_number,
            timestamp,
            marker,
            ..Default::default()
        };
        if let (Some(id @ 1..), Some(payload)) = (descriptor_id, dependency_descriptor)
            && (1..=255).contains(&payload.len())
        {
            // The stack's `set_extension` miscounts the padding, and never widens for an id.
            let is_short = id <= 14 && payload.len() <= 16;
            header.extension_profile =
                if is_short { EXTENSION_PROFILE_ONE_BYTE } else { EXTENSION_PROFILE_TWO_BYTE };
            (header.extension, header.extensions) = (true, vec![Extension { id, payload }]);
            header.extensions_padding = header.get_extension_payload_len().wrapping_neg() % 4;
        }
        rtc::rtp::Packet { header, payload }
    }
}
