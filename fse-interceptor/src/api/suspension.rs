/// Why a flow may send nothing at present. It resumes by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::FromRepr)]
#[non_exhaustive]
#[repr(u8)]
pub enum Suspension {
    /// The link has no room for its minimum or its lowest layer, beside the flows that come first.
    NoRoom = 1,
    /// A circuit breaker has tripped (RFC 8083).
    CircuitBreaker,
}
