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

// Without a stack's packets, nothing goes to or comes from the wire.
#![cfg_attr(not(any(feature = "webrtc-017", feature = "webrtc-021")), allow(dead_code))]

mod arrival;
mod cap;
mod clock;
mod codec;
mod error;
mod negotiated;
mod order;
mod packet;
mod publisher;
mod red;
mod requests;
mod role;
mod selection;
mod source;
mod speaker;
mod splice;
mod status;
mod subscriber;
mod survey;
mod voice;
#[cfg(any(feature = "webrtc-017", feature = "webrtc-021"))]
mod wire;

pub use arrival::Arrival;
pub use cap::Cap;
pub use clock::Clock;
pub use codec::Codec;
pub use error::Error;
pub use negotiated::{DEPENDENCY_DESCRIPTOR_URI, Extension, Negotiated};
pub use packet::Packet;
pub use publisher::Publisher;
pub use source::Source;
pub use speaker::ActiveSpeaker;
pub use status::Status;
pub use subscriber::Subscriber;
