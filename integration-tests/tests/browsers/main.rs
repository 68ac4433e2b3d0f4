//! The examples, as processes. The tests that need a real browser are ignored unless
//! asked for: `cargo test --workspace --test browsers -- --ignored`.

mod access;
mod browser;
mod client;
mod file_transfer;
mod http;
mod layers;
mod lossy;
mod pages;
mod play;
mod programs;
mod recordings;
mod room;
mod sfu;
mod small_sfu;
mod video;
mod whip;
