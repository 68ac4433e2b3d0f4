//! What a WHIP or WHEP program needs besides its media: a [`Server`] with tokens, limits and a
//! shaped link, and a [`Peer`].
//!
//! | Route | |
//! |---|---|
//! | `POST /whep`, `POST /whip` | Takes an SDP offer. The answer's `Location` is the session's URL |
//! | `HEAD` on either | 200, with the type `application/sdp` |
//! | `OPTIONS` | Answers a preflight, for the origins that [`Access`] allows |
//! | `DELETE` on the session's URL | Ends it. A `GET` gives 204 while it runs |
//! | `POST` on that URL plus `/control` | JSON for [`Session::controls`] |
//! | `POST` on that URL plus `/link` | Sets any of `capacity_kbps`, `delay_ms` and `loss_pct`, and returns all |
//! | `GET /metrics` | With [`Server::metrics`] |

mod access;
pub(crate) mod conform;
mod cors;
mod offer;
mod outlet;
mod peer;
mod rejection;
mod server;
mod session;
mod shape;
pub(crate) mod stack;

pub use access::Access;
pub use fse_forward::Packet;
pub use offer::Offer;
pub(crate) use offer::extension_maps;
pub use outlet::Outlet;
#[cfg(feature = "webrtc-017")]
pub(crate) use peer::{MAX_WAITING, PATIENCE};
pub use peer::{Peer, PeerConfig};
pub use server::Server;
pub use session::Session;
pub use shape::Shape;
