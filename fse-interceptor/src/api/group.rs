use std::sync::{Arc, Mutex};

use crate::group::Exchange;

/// PeerConnections that share one FSE, so that priorities hold among all their flows.
///
/// Connections join by [`Builder::group`](crate::Builder::group) or
/// [`Control::set_group`](crate::Control::set_group), from any thread and either webrtc-rs version.
/// They take the group's lock when feedback arrives or shares are recalculated, not for each
/// packet. A group holds up to 128 connections; a further one runs by itself, with a warning, until
/// there is room. One that has sent nothing for a minute does not count.
///
/// ```
/// # use fse_interceptor::{Builder, Group};
/// let uplink = Group::new();
/// let for_each_peer = Builder::new().group(&uplink);
/// ```
#[derive(Clone, Debug)]
pub struct Group {
    pub(crate) exchange: Arc<Mutex<Exchange>>,
    #[cfg(all(unix, feature = "host-group"))]
    fault: Arc<Mutex<Option<crate::Error>>>,
}

impl Group {
    /// For connections that are known to share a bottleneck, such as a mesh call on one uplink.
    pub fn new() -> Self {
        Self::of(Exchange::new(false))
    }

    /// For connections that may or may not share a bottleneck. Each runs by itself until its
    /// feedback shows that it shares one with others (RFC 8382), and again when it no longer does.
    pub fn by_measurement() -> Self {
        Self::of(Exchange::new(true))
    }

    /// A group that hands out what a recording says that it did.
    #[cfg(feature = "webrtc-021")]
    pub(crate) fn scripted() -> Self {
        let mut exchange = Exchange::new(false);
        exchange.script = Some(Default::default());
        Self::of(exchange)
    }

    fn of(exchange: Exchange) -> Self {
        Self {
            exchange: Arc::new(Mutex::new(exchange)),
            #[cfg(all(unix, feature = "host-group"))]
            fault: Arc::default(),
        }
    }
}

#[cfg(all(unix, feature = "host-group"))]
impl Group {
    /// As [`new`](Self::new), but shared with every process of this user that gives the same name:
    /// 1 to 40 letters, digits and `-_.`. A process sees up to 128 of the others'
    /// connections, and each may send 1024 flows.
    ///
    /// A process that is killed or stopped gives up its share in about a second, and none ever
    /// waits for another. Within a process, one name gives one group, with one thread and socket.
    /// They last until the group's last clone and connection are gone.
    ///
    /// It fails if a member speaks another version of the protocol, or if another user could enter
    /// the directory where the members meet, `/tmp/fse-groups-UID`.
    pub fn on_host(name: &str) -> Result<Self, crate::Error> {
        use std::collections::BTreeMap;
        use std::sync::Weak;

        type Parts = (Weak<Mutex<Exchange>>, Weak<Mutex<Option<crate::Error>>>);
        static JOINED: Mutex<BTreeMap<String, Parts>> = Mutex::new(BTreeMap::new());
        let mut joined = super::lock(&JOINED);
        joined.retain(|_, (exchange, _)| exchange.strong_count() > 0);
        let parts = joined.get(name).and_then(|it| it.0.upgrade().zip(it.1.upgrade()));
        if let Some((exchange, fault)) = parts {
            return Ok(Self { exchange, fault });
        }
        let group = Self::new();
        crate::group::host::start(name, Arc::downgrade(&group.exchange), group.fault.clone())?;
        joined.insert(
            name.to_owned(),
            (Arc::downgrade(&group.exchange), Arc::downgrade(&group.fault)),
        );
        Ok(group)
    }

    /// The latest fault in a host's group since the last call, such as bad bytes from a member.
    /// The group has ignored that and carried on, and has also logged a warning.
    pub fn take_error(&self) -> Option<crate::Error> {
        super::lock(&self.fault).take()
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
        Arc::ptr_eq(&self.exchange, &other.exchange)
    }
}
