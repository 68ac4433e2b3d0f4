//! What is known of one packet.

use fse_interceptor::CaptureClock;

use crate::Packet;
use crate::codec::Described;
use crate::role::{LayerSet, Role};

/// A publisher's packet, read once for all subscribers. Clones share the payload.
#[derive(Clone, Debug)]
pub struct Arrival {
    pub(crate) source: u64,
    /// Counts its source's arrivals from 1.
    pub(crate) serial: u64,
    pub(crate) stream: StreamId,
    /// The sequence number, extended so that it does not wrap.
    pub(crate) index: i64,
    /// A later packet of its stream came first.
    pub(crate) late: bool,
    pub(crate) role: Role,
    /// The layers that the publisher says it is sending.
    pub(crate) active: LayerSet,
    /// The layers that have lately had frames.
    pub(crate) sent: LayerSet,
    /// Its stream's clock, once a sender report has shown it.
    pub(crate) clock: Option<CaptureClock>,
    pub(crate) described: Option<Described>,
    pub(crate) packet: Packet,
}

/// One run of sequence numbers: an encoding, from one restart to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StreamId {
    pub(crate) encoding: usize,
    pub(crate) restarts: u64,
}
