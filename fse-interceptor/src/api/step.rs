/// A choice among a flow's [`Layers`](crate::Layers). Steps are ordered by layer first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Step {
    /// A simulcast or spatial layer, counting from the lowest.
    pub layer: usize,
    /// The highest of its temporal layers, counting from the base. `usize::MAX` is all of them.
    pub temporal: usize,
}

impl Step {
    /// A layer with all its temporal layers.
    pub const fn whole(layer: usize) -> Self {
        Self { layer, temporal: usize::MAX }
    }

    /// For one atomic, in which `usize::MAX` stands for none.
    pub(super) fn pack(self) -> usize {
        self.layer << 8 | self.temporal.min(0xFF)
    }

    pub(super) fn unpack(packed: usize) -> Self {
        let temporal = Some(packed & 0xFF).filter(|&it| it != 0xFF).unwrap_or(usize::MAX);
        Self { layer: packed >> 8, temporal }
    }
}
