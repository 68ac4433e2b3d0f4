use std::sync::{Arc, Mutex};

use crate::group::Exchange;

/// PeerConnections that share one FSE, so that priorities hold among all their flows.
///
/// Connections join by [`Builder::group`](crate::Builder::group) or
/// [`Control::set_group`](crate::Control::set_group), from any thread and either webrtc-rs version.
/// They take the group's lock when feedback arrives or shares are recalculated, not for each
/// packet. A group holds up to 128 connections; a further one runs by itself, with a warning.
///
/// ```
/// # use fse_interceptor::{Builder, Group};
/// let uplink = Group::new();
/// let for_each_peer = Builder::new().group(&uplink);
/// ```
#[derive(Clone, Debug)]
pub struct Group(pub(crate) Arc<Mutex<Exchange>>);

impl Group {
    /// For connections that are known to share a bottleneck, such as a mesh call on one uplink.
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Exchange::new(false))))
    }

    /// For connections that may or may not share a bottleneck. Each runs by itself until its
    /// feedback shows that it shares one with others (RFC 8382), and again when it no longer does.
    pub fn by_measurement() -> Self {
        Self(Arc::new(Mutex::new(Exchange::new(true))))
    }
}

impl Default for Group {
    fn default() -> Self {
        Self::new()
    }
}

/// A group equals its clones.
impl PartialEq for Group {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}
