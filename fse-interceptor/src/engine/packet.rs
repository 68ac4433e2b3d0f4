//! What the engine needs to know of streams and packets, whichever stack they come from.

use bytes::Bytes;
use fse_core::DataSize;

use crate::recording::format::Shape;

/// IPv4, UDP and the longer of the usual SRTP tags.
pub(crate) const TRANSPORT_OVERHEAD: usize = 20 + 8 + 16;
/// A longer jump in RTP sequence numbers is a restart of the stream.
pub(crate) const MAX_GAP: i32 = 1024;

/// An SSRC and its payload type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stream {
    pub(crate) ssrc: u32,
    pub(crate) payload_type: u8,
}

/// One outgoing track, as negotiated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Track {
    pub(crate) media: Stream,
    pub(crate) rtx: Option<Stream>,
    pub(crate) fec: Option<Stream>,
    pub(crate) audio: bool,
    /// The ticks of its timestamps in a second.
    pub(crate) clock_rate: u32,
    /// The ids of the transport-cc and playout-delay header extensions.
    pub(crate) extension: Option<u8>,
    pub(crate) playout: Option<u8>,
    pub(crate) names: NameIds,
    /// The peer may send NACKs that only the engine's own copies can answer, so it keeps them even
    /// on a clean path.
    pub(crate) needs_copies: bool,
}

/// The ids of the header extensions that name a simulcast stream (RFC 8852).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct NameIds {
    pub(crate) mid: Option<u8>,
    pub(crate) rid: Option<u8>,
    pub(crate) repaired_rid: Option<u8>,
}

impl Track {
    pub(crate) fn ssrcs(&self) -> impl Iterator<Item = u32> + use<> {
        [Some(self.media), self.rtx, self.fec].into_iter().flatten().map(|stream| stream.ssrc)
    }
}

pub(crate) trait RtpPacket: Clone + Default {
    /// A padding packet that is `len` bytes long once it has its transport-wide sequence number.
    fn padding(stream: Stream, timestamp: u32, len: usize) -> Self;
    /// A FlexFEC packet for these, whatever numbers its header names. `None` if the stack has no FEC.
    fn parity(stream: Stream, packets: Vec<Self>) -> Option<Self>;
    fn ssrc(&self) -> u32;
    fn payload_type(&self) -> u8;
    fn sequence(&self) -> u16;
    fn set_sequence(&mut self, sequence: u16);
    fn timestamp(&self) -> u32;
    fn marker(&self) -> bool;
    fn payload(&self) -> &[u8];
    fn set_payload(&mut self, payload: Vec<u8>);
    /// Whether the two headers have the same extensions in the same places, up to the one `last`.
    fn has_layout_of(&self, other: &Self, last: Option<u8>) -> bool;
    /// Describes the header for a recording, and gives `extension` each one's id and length.
    fn shape(&self, extension: impl FnMut(u8, usize)) -> Shape;
    /// Header and payload.
    fn len(&self) -> usize;
    /// Writes the transport-wide sequence number. Returns false if the header's extension profile
    /// cannot carry it.
    fn set_transport_number(&mut self, extension: u8, number: u16) -> bool;
    fn extension(&self, id: u8) -> Option<&[u8]>;
    /// Adds or replaces a header extension. Returns false if the header's profile cannot carry it.
    fn set_extension(&mut self, id: u8, payload: Bytes) -> bool;
    fn remove_extension(&mut self, id: u8);
    /// Turns a media packet into an RTX packet (RFC 4588).
    fn wrap(&mut self, rtx: Stream);

    /// The original's sequence number in an RTX packet (RFC 4588, section 4).
    fn original_sequence(&self) -> Option<u16> {
        Some(u16::from_be_bytes(*self.payload().first_chunk()?))
    }

    fn set_original_sequence(&mut self, number: u16) {
        if self.original_sequence().is_some_and(|old| old != number) {
            self.set_payload([&number.to_be_bytes(), &self.payload()[2..]].concat());
        }
    }

    fn wire_size(&self) -> DataSize {
        DataSize::bytes((self.len() + TRANSPORT_OVERHEAD) as u64)
    }
}

/// How far `a` is ahead of `b` in a 16-bit sequence space; negative if it is behind.
pub(crate) fn ahead(a: u16, b: u16) -> i32 {
    i32::from(a.wrapping_sub(b) as i16)
}
