use bytes::Bytes;

use crate::{Error, Extension};

/// The longest value of any [`Extension`].
const MAX_VALUE_LEN: usize = 16;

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
    /// The contents of the [dependency descriptor](crate::DEPENDENCY_DESCRIPTOR_URI).
    pub dependency_descriptor: Option<Bytes>,
    /// The audio packets just before this one, oldest first, each with how far its timestamp lies
    /// behind. They travel as RED (RFC 2198).
    pub redundancy: Vec<(u16, Bytes)>,
    /// Each extension's length, which is zero if it is absent, and its value.
    pub(crate) extensions: [(u8, [u8; MAX_VALUE_LEN]); Extension::ALL.len()],
    /// The payload as it came, if its picture ids have been changed. A viewer that gets the
    /// dependency descriptor needs none, and they may have been ciphertext.
    pub(crate) untouched: Option<Bytes>,
}

impl Packet {
    /// A packet from your own encoder, or one to forward.
    pub fn new(sequence_number: u16, timestamp: u32, marker: bool, payload: Bytes) -> Self {
        let (dependency_descriptor, redundancy, extensions, untouched) = Default::default();
        Self {
            sequence_number,
            timestamp,
            marker,
            payload,
            dependency_descriptor,
            redundancy,
            extensions,
            untouched,
        }
    }

    /// The value of a header extension.
    pub fn extension(&self, extension: Extension) -> Option<&[u8]> {
        let (len, value) = &self.extensions[extension as usize];
        (*len > 0).then(|| &value[..usize::from(*len)])
    }

    /// Adds or replaces a header extension. It fails if the value has the wrong length.
    pub fn set_extension(&mut self, extension: Extension, value: &[u8]) -> Result<(), Error> {
        if !extension.lengths().contains(&value.len()) {
            return Err(Error::Extension(extension, value.len()));
        }
        let (len, place) = &mut self.extensions[extension as usize];
        place[..value.len()].copy_from_slice(value);
        *len = value.len() as u8;
        Ok(())
    }
}
