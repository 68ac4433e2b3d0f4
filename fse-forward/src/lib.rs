//! What an SFU needs between a publisher's packets and a subscriber's track, sans-IO.
//!
//! A [`Publisher`] reads each incoming packet once, and makes an [`Arrival`] of it. Each
//! [`Subscriber`] turns the arrivals into one unbroken RTP stream, of the layers that its
//! [`Flow`](fse_interceptor::Flow) has room for. They may run on different threads.
//!
//! ```
//! # use std::time::Instant;
//! # use fse_forward::{Packet, Publisher, Subscriber};
//! # fn send(_: &Subscriber, _: Packet) {}
//! # fn send_pli(_: usize) {}
//! fn on_packet(publisher: &mut Publisher, encoding: usize, packet: Packet, all: &mut [Subscriber]) {
//!     let now = Instant::now();
//!     let Some(arrival) = publisher.receive(now, encoding, packet) else { return };
//!     for subscriber in all {
//!         if let Some(packet) = subscriber.forward(now, &arrival) {
//!             send(subscriber, packet);
//!         }
//!     }
//!     while let Some(encoding) = publisher.poll_key_frame_request(now) {
//!         send_pli(encoding);
//!     }
//! }
//! ```
//!
//! A *layer* is one size of the picture: a simulcast encoding, or a spatial layer of SVC. Each may
//! have up to four *temporal layers*, which add frames.

mod arrival;
mod cap;
mod codec;
mod error;
mod order;
mod packet;
mod publisher;
mod requests;
mod selection;
mod source;
mod splice;
mod subscriber;
mod survey;

pub use arrival::Arrival;
pub use cap::Cap;
pub use codec::Codec;
pub use error::Error;
pub use packet::{DEPENDENCY_DESCRIPTOR_URI, Packet};
pub use publisher::Publisher;
pub use source::Source;
pub use subscriber::Subscriber;
