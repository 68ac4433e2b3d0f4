//! A packet's place among its track's layers, whatever its codec.

pub(crate) const MAX_LAYERS: usize = 4;
pub(crate) const MAX_TEMPORAL_LAYERS: usize = 4;
/// A set of layers, as bits from the lowest up.
pub(crate) type LayerSet = u8;
pub(crate) const ALL_LAYERS: LayerSet = (1 << MAX_LAYERS) - 1;

/// A packet's place among its track's layers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Role {
    pub(crate) layer: usize,
    pub(crate) temporal: usize,
    /// The layers that cannot be decoded without its frame.
    pub(crate) needed_by: LayerSet,
    /// It may be the first packet of its frame, and is known to be the last. With SVC, each layer
    /// of a picture is a frame.
    pub(crate) starts: bool,
    pub(crate) ends: bool,
    /// A decoder can start with this packet.
    pub(crate) key: bool,
    pub(crate) opening: Option<Opening>,
    pub(crate) ids: PictureIds,
}

impl Default for Role {
    /// What is assumed of a packet that says nothing: everybody needs it.
    fn default() -> Self {
        Self {
            layer: 0,
            temporal: 0,
            needed_by: ALL_LAYERS,
            starts: false,
            ends: false,
            key: false,
            opening: None,
            ids: PictureIds::default(),
        }
    }
}

/// From this frame on, a receiver that has the temporal layers up to `from` can decode those up to
/// `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Opening {
    pub(crate) from: usize,
    pub(crate) to: usize,
}

/// Where a VP8 or VP9 payload has the counters that must run on across a switch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PictureIds {
    /// The picture id's place. It has 15 bits if the top bit there is set, and otherwise 7.
    pub(crate) picture: Option<usize>,
    /// The place of TL0PICIDX.
    pub(crate) base: Option<usize>,
}

impl PictureIds {
    /// The picture id and TL0PICIDX, or zero for one that is absent.
    pub(crate) fn read(self, payload: &[u8]) -> (u16, u8) {
        let picture = match self.picture.and_then(|at| payload.get(at..)) {
            Some(&[high @ 0x80..=0xFF, low, ..]) => u16::from_be_bytes([high & 0x7F, low]),
            Some(&[short, ..]) => short.into(),
            _ => 0,
        };
        (picture, self.base.and_then(|at| payload.get(at).copied()).unwrap_or(0))
    }

    pub(crate) fn write(self, payload: &mut [u8], (picture, base): (u16, u8)) {
        match self.picture.and_then(|at| payload.get_mut(at..)) {
            Some([high @ 0x80..=0xFF, low, ..]) => [*high, *low] = (picture | 0x8000).to_be_bytes(),
            Some([short, ..]) => *short = picture as u8 & 0x7F,
            _ => {}
        }
        if let Some(byte) = self.base.and_then(|at| payload.get_mut(at)) {
            *byte = base;
        }
    }
}
