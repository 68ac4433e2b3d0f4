//! The link between real sockets.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use fse_core::DataSize;
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{Link, LinkConfig};
use crate::Error;

#[doc(hidden)]
pub const IP_AND_UDP: u64 = 28;
/// UDP's length field has 16 bits.
const MAX_DATAGRAM: usize = 1 << 16;

/// A socket on loopback that stands between a known target and the first other peer to call.
#[derive(Debug)]
#[doc(hidden)]
pub struct Port {
    socket: UdpSocket,
    #[doc(hidden)]
    pub address: SocketAddr,
    target: SocketAddr,
    caller: OnceLock<SocketAddr>,
}

impl Port {
    #[doc(hidden)]
    pub async fn bind(target: SocketAddr) -> Result<Arc<Self>, Error> {
        if !target.ip().is_loopback() {
            return Err(Error::Invalid(format!(
                "the link relays only on loopback, not to {target}"
            )));
        }
        let socket = UdpSocket::bind((target.ip(), 0))
            .await
            .map_err(Error::io("binding the link's socket"))?;
        let address = socket.local_addr().map_err(Error::io("reading the link's address"))?;
        Ok(Arc::new(Self { socket, address, target, caller: OnceLock::new() }))
    }

    /// A port in front of the first UDP candidate in `sdp`, and the description with that port
    /// as its only candidate.
    #[doc(hidden)]
    pub async fn in_front_of(sdp: &str) -> Result<(Arc<Self>, String), Error> {
        let address = |line: &str| {
            let fields: Vec<_> = line.strip_prefix("a=candidate:")?.split_whitespace().collect();
            let [_, _, protocol, _, ip, port, ..] = fields[..] else { return None };
            let address = SocketAddr::new(ip.parse().ok()?, port.parse().ok()?);
            (protocol.eq_ignore_ascii_case("udp") && address.ip().is_loopback()).then_some(address)
        };
        let (line, target) = (sdp.lines().find_map(|line| Some((line, address(line)?))))
            .ok_or_else(|| {
                Error::Invalid("the description has no UDP candidate on loopback".to_owned())
            })?;
        let port = Self::bind(target).await?;
        let ours = format!(
            "a=candidate:1 1 udp 2130706431 {} {} typ host",
            port.address.ip(),
            port.address.port()
        );
        let lines =
            sdp.lines().filter(|other| *other == line || !other.starts_with("a=candidate:"));
        Ok((
            port,
            lines.flat_map(|other| [if other == line { &ours } else { other }, "\r\n"]).collect(),
        ))
    }

    /// A datagram, and whether it is bound for the target. Safe to cancel.
    #[doc(hidden)]
    pub async fn receive(&self) -> (Bytes, bool) {
        let mut buffer = Vec::with_capacity(MAX_DATAGRAM);
        loop {
            buffer.clear();
            // An error here reports an earlier send to a port that has closed.
            let Ok((_, from)) = self.socket.recv_buf_from(&mut buffer).await else { continue };
            if from == self.target || from == *self.caller.get_or_init(|| from) {
                return (Bytes::copy_from_slice(&buffer), from != self.target);
            }
        }
    }

    #[doc(hidden)]
    pub async fn send(&self, datagram: &[u8], to_target: bool) {
        let to = if to_target { Some(&self.target) } else { self.caller.get() };
        if let Some(to) = to
            && let Err(error) = self.socket.send_to(datagram, to).await
        {
            tracing::debug!(%error, "the link could not deliver");
        }
    }
}

/// A shaped UDP relay on loopback. It needs no privileges, and stops when dropped.
///
/// The first peer that sends to [`address`](Self::address) is linked with the target. Both see
/// the relay's address as the other's.
#[derive(Debug)]
pub struct UdpLink {
    address: SocketAddr,
    configs: watch::Sender<[LinkConfig; 2]>,
    _task: JoinSet<()>,
}

impl UdpLink {
    /// Starts a relay in front of `target`, on the current tokio runtime.
    pub async fn start(
        target: SocketAddr,
        to_target: LinkConfig,
        from_target: LinkConfig,
        seed: u64,
    ) -> Result<Self, Error> {
        Self::on(Port::bind(target).await?, [from_target, to_target], seed)
    }

    /// Starts a relay in front of the peer that wrote this SDP answer, and returns the answer to
    /// give to the offerer. Pass the offer through [`without_candidates`] first, or the peers
    /// will find a way around.
    pub async fn for_answer(
        answer: &str,
        to_answerer: LinkConfig,
        from_answerer: LinkConfig,
        seed: u64,
    ) -> Result<(Self, String), Error> {
        let (port, answer) = Port::in_front_of(answer).await?;
        Ok((Self::on(port, [from_answerer, to_answerer], seed)?, answer))
    }

    fn on(port: Arc<Port>, configs: [LinkConfig; 2], seed: u64) -> Result<Self, Error> {
        let links = [Link::new(configs[0].clone(), seed)?, Link::new(configs[1].clone(), !seed)?];
        let (address, (configs, changes)) = (port.address, watch::channel(configs));
        let mut task = JoinSet::new();
        task.spawn(relay(port, links, changes));
        Ok(Self { address, configs, _task: task })
    }

    /// Where to send.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Changes the link's shape while it runs.
    pub fn reconfigure(&self, to_target: LinkConfig, from_target: LinkConfig) -> Result<(), Error> {
        to_target.validate().and(from_target.validate())?;
        self.configs.send_modify(|configs| *configs = [from_target, to_target]);
        Ok(())
    }
}

/// `links` is indexed by whether a datagram is bound for the target.
async fn relay(
    port: Arc<Port>,
    mut links: [Link<Bytes>; 2],
    mut changes: watch::Receiver<[LinkConfig; 2]>,
) {
    let start = Instant::now();
    loop {
        let next = links
            .iter()
            .filter_map(Link::next_event)
            .min()
            .and_then(|next| start.checked_add(next));
        tokio::select! {
            (datagram, to_target) = port.receive() => {
                let size = DataSize::bytes(datagram.len() as u64 + IP_AND_UDP);
                links[usize::from(to_target)].send(start.elapsed(), size, datagram);
            }
            Ok(()) = changes.changed() => {
                for (link, config) in links.iter_mut().zip(changes.borrow().clone()) {
                    let checked = link.reconfigure(config);
                    debug_assert!(checked.is_ok());
                }
            }
            () = tokio::time::sleep_until(next.unwrap_or(start)), if next.is_some() => {}
        }
        for (link, to_target) in links.iter_mut().zip([false, true]) {
            while let Some(datagram) = link.receive(start.elapsed()) {
                port.send(&datagram, to_target).await;
            }
        }
    }
}

/// An SDP description without its ICE candidates.
pub fn without_candidates(sdp: &str) -> String {
    // The stack's parser trims values, and also ends a line at a lone carriage return.
    let is_candidate = |line: &&str| {
        let name = line.strip_prefix("a=").unwrap_or_default().trim_start();
        name.starts_with("candidate") || name.starts_with("end-of-candidates")
    };
    sdp.split(['\r', '\n'])
        .map(str::trim_start)
        .filter(|line| !line.is_empty() && !is_candidate(line))
        .flat_map(|line| [line, "\r\n"])
        .collect()
}
