//! The `client` and `sfu` examples, with real browsers. The tests that need one are ignored unless
//! asked for: `cargo test --workspace --test browsers -- --ignored`.

mod browser;
mod client;
mod http;
mod programs;
mod sfu;
