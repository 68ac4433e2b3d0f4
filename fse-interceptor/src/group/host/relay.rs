//! The thread that keeps this process's copy of a host's exchange in step with the others.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use super::directory::Directory;
use super::message::{self, MAX_LEN, VERSION};
use super::replica::Replica;
use crate::Error;
use crate::api::lock;
use crate::group::exchange::{EXPIRY, Exchange};

const MAX_NAME_LEN: usize = 40;
const MAX_PEERS: usize = 128;
/// How often the others are told of this process's connections. They count its bytes as sent at
/// that moment, so it must be well under the span over which they measure a rate.
const SEND_PERIOD: Duration = Duration::from_millis(10);
/// How often the directory is read, and the others hear from a process that is not sending.
const SCAN_PERIOD: Duration = Duration::from_millis(250);
/// A member that keeps sending bad bytes is logged only this often.
const LOG_PERIOD: Duration = Duration::from_secs(10);

/// Another process.
struct Peer {
    /// Each has its own, since what a stopped process leaves unread counts against the socket that
    /// sent it.
    socket: UnixDatagram,
    heard: Option<Instant>,
    replica: Replica,
}

struct Relay {
    name: String,
    directory: Directory,
    id: u64,
    socket: UnixDatagram,
    peers: BTreeMap<u64, Peer>,
    fault: Arc<Mutex<Option<Error>>>,
    logged: Option<Instant>,
    /// The bytes that the other processes have sent.
    theirs: u64,
}

/// Joins the group of this name, until the exchange is dropped. Later errors are left in `fault`.
pub(crate) fn start(
    name: &str,
    exchange: Weak<Mutex<Exchange>>,
    fault: Arc<Mutex<Option<Error>>>,
) -> Result<(), Error> {
    let refused = |reason: String| Error::HostGroup { name: name.to_owned(), reason };
    let failed = |error: io::Error| refused(error.to_string());
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if !(1..=MAX_NAME_LEN).contains(&name.len()) || !name.chars().all(is_plain) {
        return Err(refused(format!("a name is 1 to {MAX_NAME_LEN} letters, digits and -_.")));
    }
    let directory = Directory::new(name);
    let mut others = directory.list().map_err(failed)?.into_iter();
    if let Some((version, _)) = others.find(|&it| it.0 != VERSION && directory.connect(it).is_ok())
    {
        return Err(refused(message::other_version(version)));
    }
    // Process ids repeat, and differ between containers.
    let id = RandomState::new().hash_one(std::process::id());
    let socket = directory.bind(id).map_err(failed)?;
    let (name, peers) = (name.to_owned(), BTreeMap::new());
    let relay = Relay { name, directory, id, socket, peers, fault, logged: None, theirs: 0 };
    let thread = std::thread::Builder::new().name("fse-host-group".to_owned());
    thread.spawn(move || relay.run(&exchange)).map(drop).map_err(failed)
}

impl Relay {
    fn run(mut self, exchange: &Weak<Mutex<Exchange>>) {
        let (mut buffer, mut next_scan) = (vec![0; MAX_LEN], Instant::now());
        while let Some(exchange) = exchange.upgrade() {
            let now = Instant::now();
            let scanning = now >= next_scan;
            if scanning {
                next_scan = now + SCAN_PERIOD;
                self.scan().unwrap_or_else(|error| self.report(error.to_string()));
            }
            self.send(now, &exchange, scanning);
            let has_own = lock(&exchange).members.values().any(|member| !member.remote);
            let in_use = has_own && !self.peers.is_empty();
            let until = if in_use { now + SEND_PERIOD } else { next_scan };
            self.receive_until(until, &exchange, &mut buffer);
        }
    }

    fn scan(&mut self) -> io::Result<()> {
        let entries = self.directory.list()?;
        // Something that tidies `/tmp` has removed the socket.
        if !entries.contains(&(VERSION, self.id)) {
            self.socket = self.directory.bind(self.id)?;
        }
        entries.into_iter().filter(|it| it.0 == VERSION).for_each(|(_, id)| self.meet(id));
        Ok(())
    }

    fn meet(&mut self, id: u64) {
        if id != self.id
            && !self.peers.contains_key(&id)
            && self.peers.len() < MAX_PEERS
            && let Ok(socket) = self.directory.connect((VERSION, id))
        {
            self.peers.insert(id, Peer { socket, heard: None, replica: Replica::default() });
        }
    }

    /// Tells the peers of this process, and forgets those that are gone or silent. A silent one is
    /// told only when `scanning`.
    fn send(&mut self, now: Instant, exchange: &Mutex<Exchange>, scanning: bool) {
        let snapshot = lock(exchange).snapshot(now, self.theirs);
        let datagram = match message::encode(self.id, snapshot) {
            Ok(datagram) => datagram,
            Err(reason) => return self.report(reason),
        };
        let mut failure = None;
        self.peers.retain(|_, peer| {
            let silent = peer.heard.is_none_or(|heard| now - heard > EXPIRY);
            let sent = if scanning || !silent { peer.socket.send(&datagram) } else { Ok(0) };
            let gone = sent.is_err_and(|error| match error.kind() {
                ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset => true,
                ErrorKind::NotConnected => true,
                ErrorKind::WouldBlock | ErrorKind::Interrupted => false,
                _ => {
                    failure = Some(error);
                    false
                }
            });
            if gone || silent {
                lock(exchange).forget(std::mem::take(&mut peer.replica));
            }
            !gone
        });
        if let Some(error) = failure {
            self.report(format!("sending {} bytes to a member failed: {error}", datagram.len()));
        }
    }

    fn receive_until(&mut self, until: Instant, exchange: &Mutex<Exchange>, buffer: &mut [u8]) {
        let left = || until.checked_duration_since(Instant::now()).filter(|it| !it.is_zero());
        while let Some(left) = left() {
            let received = self.socket.set_read_timeout(Some(left));
            match received.and_then(|()| self.socket.recv(buffer)) {
                Ok(len) => self.take(&buffer[..len], exchange),
                Err(error) => match error.kind() {
                    ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted => {}
                    _ => {
                        self.report(error.to_string());
                        std::thread::sleep(left);
                    }
                },
            }
        }
    }

    fn take(&mut self, datagram: &[u8], exchange: &Mutex<Exchange>) {
        let (sender, snapshot) = match message::decode(datagram) {
            Ok(message) => message,
            Err(reason) => return self.report(reason),
        };
        self.meet(sender);
        let Some(peer) = self.peers.get_mut(&sender) else { return };
        let now = *peer.heard.insert(Instant::now());
        let count = snapshot.members.len();
        match lock(exchange).merge(now, &mut peer.replica, snapshot) {
            Some(sent) => self.theirs = self.theirs.wrapping_add(sent),
            None => {
                self.report(format!("there is no room for another process's {count} connections"))
            }
        }
    }

    fn report(&mut self, reason: String) {
        let error = Error::HostGroup { name: self.name.clone(), reason };
        if self.logged.is_none_or(|logged| logged.elapsed() > LOG_PERIOD) {
            self.logged = Some(Instant::now());
            tracing::warn!(%error, "the group carries on without that");
        }
        *lock(&self.fault) = Some(error);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.directory.remove((VERSION, self.id));
    }
}
