//! A netem-shaped link: [`Link`] in virtual time, and [`UdpLink`] between real sockets on loopback.
//! It comes without the simulator in [`fse_net::link`].

pub(crate) use fse_net::link::{
    Capacity, Discipline, Ecn, EcnPolicy, Fate, IP_AND_UDP, Port, Schedule, Trace,
};
pub use fse_net::link::{Link, LinkConfig, QueueLimit, UdpLink, without_candidates};
